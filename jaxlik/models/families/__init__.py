"""Families of distributions, under censoring and regression."""
