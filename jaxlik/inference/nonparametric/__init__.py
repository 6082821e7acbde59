"""The estimate of survival that assumes no family."""
