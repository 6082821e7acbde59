"""One fit: finding it, and the inference that follows from it."""

INTERFACE = {
    "fit": "assemble report warn_unless_converged",
    "result": "Fit estimate_of reached_top",
}
"""What jaxlik's other packages may use, by module."""
