"""Finding a start, and the best maximum."""

INTERFACE = {
    "attractors": "Attractors",
    "ranking": "SAME_HEIGHT best_run outranks",
    "rivals": "proper_rivals",
    "search": "DEFAULT Found Search",
    "starts": "Given first_starts read_start",
}
"""What jaxlik's other packages may use, by module."""
