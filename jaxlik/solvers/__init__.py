"""The solvers: a file for each method, all obeying the protocol of `protocol.py`."""

INTERFACE = {
    "chain": "Chain",
    "eigenvector_following": "EigenvectorFollowing",
    "em.e_step": "draw expect q_derivatives",
    "foreign.external": "HostProblem HostSolver is_described_by_repr needs_of optimize",
    "foreign.optax_solver": "Optax",
    "increments": "Increment MOST_NOISE",
    "nelder_mead": "NelderMead",
    "protocol": (
        "Solver State check_solver random_error_of report_of stages_of traits_of "
        "user_code_in with_settings"
    ),
    "reseeding": "Reseeding SAME_RIVAL",
    "resident": "Resident as_resident",
    "second_order": "SecondOrder takes_half_steps",
    "steepest_path": "SteepestPath",
    "trust_region": "TrustRegion",
}
"""What jaxlik's other packages may use, by module."""
