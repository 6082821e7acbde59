"""Compiled code: who owns it, how XLA is asked for it, and where it is kept between processes."""

INTERFACE = {
    "elementary": "bounded_exp log one_less_exp polynomial stored",
    "environment": "cores current_device digest processor software",
    "jaxprs": ("Work all_equations evaluate inner_programs inputs_read opened rewritten work_of"),
    "lapack": "safe_under_vmap",
    "options": "Purpose vectorises_joint_sums",
    "owner": "Owner Programs Shelf",
    "program": "Program check_process lower on_device traced_name",
    "snapshot": "is_built_in snapshot",
    "vectorising": "as_iterate",
}
"""What jaxlik's other packages may use, by module."""
