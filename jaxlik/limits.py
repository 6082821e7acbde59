"""The largest requests that are accepted. Larger ones are refused before any work is done."""

import math
import os
import sys

from jaxlik.errors import DataError, ModelError

MAX_PARAMETERS = 10_000
MAX_BYTES = 8e9
MAX_FILE_BYTES = 256_000_000
MAX_OPERATIONS = 1e16
"""Those of a search. A core takes weeks over them."""
MOST_STEPS = 2**31 - 1
"""A run counts its steps in 32 bits, so a larger budget is cut to this."""
MAX_ENTRIES = 1_000_000
"""Those of one declared parameter. `loglik` and `simulate` take more than a fit does."""
_STEPS_IN_RUN = 100
_FEWEST_COPIES, _MOST_COPIES = 2, 8
"""Of a likelihood's largest array: derivatives hold two, and one for each row of a slice of the Hessian."""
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


def check_entries(count: int) -> None:
    """Refuse to declare a parameter whose labels alone would take long to make."""
    if count > MAX_ENTRIES:
        check_parameters(count, "This asks for at least")


def _machine_bytes() -> float:
    """The memory that this process could have at most."""
    if sys.platform == "win32":
        return math.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return installed if cap == resource.RLIM_INFINITY else min(cap, installed)


def check_fit(parameters: int, largest_array: int) -> None:
    """Refuse a model whose derivatives cannot be taken on this machine."""
    check_parameters(parameters)
    need = 8 * largest_array * min(_FEWEST_COPIES + parameters, _MOST_COPIES)
    if need > (available := _machine_bytes()):
        raise ModelError(
            f"The log-likelihood has an array of {largest_array:,} numbers, so its derivatives would "
            f"need about {need / 1e9:,.1f} GB of memory, and there are {available / 1e9:.1f} GB. Use "
            "fewer groups, causes or nodes, or merge equal rows with count=."
        )


def check_search(starts: int, parameters: int, hessian_operations: float) -> None:
    """Refuse a search from a model's own starts, if it would not fit in memory or would never end."""
    if (operations := starts * _STEPS_IN_RUN * hessian_operations) > MAX_OPERATIONS:
        raise ModelError(
            f"A search from {starts:,} starts of {parameters:,} parameters would take about "
            f"{operations:.0e} operations, and the limit is {MAX_OPERATIONS:.0e}. Fit fewer groups or "
            "causes, or give a start."
        )
    check_study(starts, parameters)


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
