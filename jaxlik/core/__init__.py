"""What every other layer stands on: models, constraints, observations and problems."""

INTERFACE = {
    "arrays": (
        "Array EPS Params TINY all_finite computed_once is_traced largest_leaf "
        "namespace select signature size_class"
    ),
    "constraints": "Constraint Interval Ordered Positive Real Simplex Stacked",
    "counted": "Counted CountedLikelihood",
    "counting": "COST EVALUATIONS E_STEP GRADIENT HESSIAN VALUE counting mark",
    "differentiation": (
        "CHORD_STEPS Derivatives allows_forward_mode derivatives_of jacobian_of value_and_gradient"
    ),
    "frame": "Frame GeneralFrame check_fixed impose",
    "layout": "Layout",
    "likelihood": "GroupMeasures Likelihood ToParams redrawn_counts repeated total_at",
    "linalg": "apply diagonal eigh inverse_sqrt newton_step norm row_norms solve whiten",
    "matrices": "Correlation PositiveDefinite Stationary",
    "missing": "MissingData drawn_shares",
    "model": "Model bind check_model draw_sample layout_for replica_of",
    "observations": "Observations bounds_of covariates_in is_truncated last_seen window_of",
    "problem": "Problem guarded raw_total scored_terms",
    "resampling": "take_rows",
    "setup": "Setup",
    "status": "Cause FEWER_GROUPS ON_AN_EDGE RUNNING Status is_supremum",
    "tracing": "explained",
    "user_data": "row_count",
    "user_likelihood": "UserLikelihood",
}
"""What jaxlik's other packages may use, by module."""
