"""What every other layer stands on: models, constraints, observations and problems."""

INTERFACE = {
    "arrays": (
        "Array EPS Params TINY all_finite computed_once first_row is_traced "
        "largest_leaf namespace select signature size_class"
    ),
    "constraints": "Constraint Interval Ordered Positive Real Simplex",
    "counting": "COST EVALUATIONS E_STEP HESSIAN counting mark",
    "differentiation": (
        "Derivatives allows_forward_mode derivatives_of jacobian_of value_and_gradient"
    ),
    "frame": "Frame GeneralFrame check_fixed impose",
    "layout": "Layout",
    "likelihood": "GroupMeasures Likelihood ToParams total_at",
    "limits": "check_memory check_parameters check_simulation check_study",
    "linalg": "apply diagonal eigh inverse_sqrt newton_step row_norms solve whiten",
    "missing": "MissingData drawn_shares",
    "model": "Model bind check_model draw_sample layout_for",
    "observations": "Columns Observations columns_of covariate_columns folded numeric_column",
    "problem": "Problem guarded raw_total",
    "setup": "Setup",
    "status": "Cause RUNNING Status is_supremum",
    "tracing": "explained",
    "user_data": "row_count take_rows",
    "user_likelihood": "UserLikelihood",
}
"""What jaxlik's other packages may use, by module."""
