"""Experiments made of many runs: maps, comparisons and simulations."""

INTERFACE = {
    "box": "Box",
}
"""What jaxlik's other packages may use, by module."""
