"""What an end point is, whatever the solver claims."""

INTERFACE = {
    "judge": "judge",
    "strict": "Examination ONLY_EVALUATE Walk allowance_for covariance_factor examine",
}
"""What jaxlik's other packages may use, by module."""
