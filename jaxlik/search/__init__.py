"""Finding a start, and the best maximum."""

INTERFACE = {
    "attractors": "Attractors chance_of_new near_misses unfinished",
    "ranking": "SAME_HEIGHT best_run is_spurious outranks",
    "rivals": "proper_rivals",
    "search": "DEFAULT Found Search",
    "starts": "Given first_starts read_start scattered",
}
"""What jaxlik's other packages may use, by module."""
