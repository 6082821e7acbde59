"""Files in and out: users' tables, and the archive format of saved results."""

INTERFACE = {
    "archive": "damaged read write",
    "reader": "read_observations",
    "saved": "LIVE Saved describe name_of solver_name_in",
    "tables": "Displayed as_text beside by_label failures frame status_names write_csv",
}
"""What jaxlik's other packages may use, by module."""
