"""A `Model`, and the `Likelihood` that it becomes once it has data."""
