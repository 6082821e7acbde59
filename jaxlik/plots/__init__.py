"""Arrays in, Matplotlib axes out. Matplotlib is imported only when something is drawn."""

INTERFACE = {
    "explorer": "Explorer NEEDS_BACK_END is_live",
    "fits": "paths power_law profile region",
    "landscapes": "tree",
    "lives": "Curve Falls Picture probability survival",
    "maps": "Picture attraction side_by_side",
    "studies": (
        "convergence criteria data_profile histogram outcomes performance_profile "
        "shares success_by_distance success_grid trends"
    ),
}
"""What jaxlik's other packages may use, by module."""
