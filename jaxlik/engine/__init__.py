"""The one driver for all solvers, and the one verdict on where they end."""
