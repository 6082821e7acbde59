"""Finding a start, and the best maximum."""

INTERFACE = {
    "ranking": "SAME_HEIGHT best_run outranks",
    "search": "DEFAULT Found Search",
    "starts": "first_starts",
}
"""What jaxlik's other packages may use, by module."""
