"""Lives that a family makes up with something else: a cure, or other causes of failure."""
