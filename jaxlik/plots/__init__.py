"""Arrays in, Matplotlib axes out. Matplotlib is imported only when something is drawn."""
