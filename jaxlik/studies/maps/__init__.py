"""Domains of attraction: where a solver ends from each point of a grid."""
