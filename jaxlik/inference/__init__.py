"""What follows from an estimate: intervals, predictions and pictures."""

INTERFACE = {
    "bootstrap": "replicates",
    "confidence": "Limits METHODS Numbers WAYS",
    "estimate": "Estimate",
    "functions": "Function",
    "holding": "hold_boundary",
    "information": "imputed membership missing_fraction sandwich_factor",
    "intervals": "normal_quantile wald wald_table wald_test",
    "life_pictures": "probability survival",
    "pictures": "default joint_region paths profile_curve",
    "prediction_tables": "Request",
    "profile": "Profile report",
    "proportions": "paired_difference wilson",
    "quantities": "Label Labels",
    "residuals": "residuals",
}
"""What jaxlik's other packages may use, by module."""
