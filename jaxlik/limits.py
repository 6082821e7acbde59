"""The largest requests that are accepted. Larger ones are refused before any work is done."""

from jaxlik.errors import DataError, ModelError

MAX_PARAMETERS = 10_000
MAX_BYTES = 8e9
MAX_FILE_BYTES = 256_000_000
_MATRICES = 12
"""A fit holds about this many copies of its Hessian."""
_COPIES_OF_DESIGN = 4
"""Building and standardising a design matrix holds about this many arrays of its size."""
_BYTES_PER_SIMULATED_VALUE = 64
"""Its bounds and count, and the arrays that drawing it passes through."""


def check_parameters(count: int, origin: str = "This model has") -> None:
    """Refuse a model too large for dense Hessians. `origin` opens the message."""
    if count > MAX_PARAMETERS:
        need = _MATRICES * 8 * count**2
        raise ModelError(
            f"{origin} {count:,} parameters, and the limit is {MAX_PARAMETERS:,}: its dense "
            f"Hessians would need about {need / 1e9:,.1f} GB. If there is a parameter for each "
            "subject or group, remove those from params: integrate them out with integrate(), or "
            "maximise over them inside loglik."
        )


def check_memory(what: str, count: int, bytes_each: float, unit: str, remedy: str) -> None:
    """Refuse `what`, which is `count` things of one size, if it would not fit in memory."""
    if count * bytes_each > MAX_BYTES:
        raise ModelError(
            f"{what} would need about {count * bytes_each / 1e9:,.1f} GB of memory. The limit is "
            f"{MAX_BYTES / 1e9:g} GB, or {int(MAX_BYTES / bytes_each):,} {unit}: {remedy}."
        )


def check_file(size: int, most: int = MAX_FILE_BYTES) -> None:
    """Refuse to read a file of this many bytes."""
    if size > most:
        raise DataError(
            f"The file holds {size / 1e6:,.0f} MB, and the limit is {most / 1e6:.0f} MB. Load it "
            "with pandas or Polars, and pass the columns to Observations."
        )


def check_design(rows: int, columns: int, origin: str = "The formula has") -> None:
    """Refuse a design matrix that is too wide, or too large for memory."""
    check_parameters(columns, origin)
    what = f"A design matrix of {rows:,} rows and {columns:,} columns"
    remedy = "drop some terms, or merge equal rows with count="
    check_memory(what, rows, 8 * _COPIES_OF_DESIGN * columns, "rows", remedy)


def check_study(runs: int, parameters: int, covariance: bool = False) -> None:
    """Refuse a study whose starts and results would not fit in memory."""
    check_parameters(parameters)
    per_run = 64 + 40 * parameters + 8 * parameters**2 * covariance
    what = f"{runs:,} runs of {parameters} parameters"
    check_memory(what, runs, per_run, "runs of this model", "ask for fewer, or split the study")


def check_simulation(values: int) -> None:
    """Refuse to draw more values at once than memory holds."""
    what, remedy = f"Simulating {values:,} values at once", "ask for fewer, or split the work"
    check_memory(what, values, _BYTES_PER_SIMULATED_VALUE, "values", remedy)
