"""What follows from an estimate: intervals, predictions and pictures."""

INTERFACE = {
    "bootstrap": "percentiles replicates",
    "estimate": "Estimate",
    "information": "imputed membership missing_fraction sandwich",
    "intervals": "delta_table normal_quantile row_norms wald wald_table",
    "pictures": "default paths probability profile_curve",
    "prediction": "mean quantile survival",
    "profile": "Profile intervals",
}
"""What jaxlik's other packages may use, by module."""
