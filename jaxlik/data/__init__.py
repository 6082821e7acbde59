"""The one boundary at which values from any source become typed columns."""

INTERFACE = {
    "column": "Kind read_column",
    "formula": "Terms",
    "spelling": "parse",
    "table": (
        "Columns columns_of covariate_columns folded numeric_column row_total strata to_rows"
    ),
}
"""What jaxlik's other packages may use, by module."""
