"""Likelihoods made of cells, one for each group and row."""
