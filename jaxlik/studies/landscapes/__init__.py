"""The maxima of a likelihood, and the saddles that join them."""
