"""Finding a start, and the best maximum."""
