"""One fit: finding it, and the inference that follows from it."""
