"""Survival, quantiles, means and residuals of the built-in models and of families."""
