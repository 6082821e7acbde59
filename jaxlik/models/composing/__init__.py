"""Models that wrap others: they add a prior, tie parameters, or join several data sets."""
