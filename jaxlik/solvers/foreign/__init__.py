"""Other people's optimizers, as solvers."""
