"""Observations and a user's own data, and how their rows are resampled."""
