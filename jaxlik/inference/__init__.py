"""What follows from an estimate: intervals, predictions and pictures."""

INTERFACE = {
    "bootstrap": "percentiles replicates",
    "estimate": "Estimate",
    "functions": "Function two_sided_level",
    "holding": "hold_boundary",
    "information": "imputed membership missing_fraction sandwich_factor",
    "intervals": "normal_quantile wald wald_table wald_test",
    "pictures": "default joint_region paths probability profile_curve",
    "prediction": "mean quantile survival",
    "profile": "Profile intervals report",
    "proportions": "paired_difference wilson",
    "quantities": "Label",
}
"""What jaxlik's other packages may use, by module."""
