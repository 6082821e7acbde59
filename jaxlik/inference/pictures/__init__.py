"""The arrays for each plot of a fit. The drawing is in `jaxlik.plots`."""
