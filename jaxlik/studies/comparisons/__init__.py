"""Several solvers from the same starts, on one problem or on many."""
