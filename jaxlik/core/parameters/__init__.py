"""Constraints, the layout of the parameters, and a solver's coordinates."""
