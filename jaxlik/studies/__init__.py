"""Experiments made of many runs: maps, comparisons and simulations."""
