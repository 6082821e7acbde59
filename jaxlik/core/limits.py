"""The largest jobs that are accepted. Larger ones are refused before any work is done."""

from jaxlik.errors import ModelError

MAX_PARAMETERS = 2000
MAX_RESULT_BYTES = 8e9


def check_parameters(count: int) -> None:
    if count > MAX_PARAMETERS:
        need = 20 * 8 * count**2  # The verdict holds about twenty matrices of this size.
        raise ModelError(
            f"This model has {count:,} parameters, and the limit is {MAX_PARAMETERS:,}: its dense "
            f"Hessians would need about {need / 1e9:,.1f} GB. Fit a smaller model."
        )


def check_study(runs: int, parameters: int, covariance: bool = False) -> None:
    """Refuse a study whose starts and results would not fit in memory."""
    check_parameters(parameters)
    per_run = 64 + 40 * parameters + 8 * parameters**2 * covariance
    if runs * per_run > MAX_RESULT_BYTES:
        raise ModelError(
            f"{runs:,} runs of {parameters} parameters would need about "
            f"{runs * per_run / 1e9:,.1f} GB of memory. The limit is {MAX_RESULT_BYTES / 1e9:g} GB, "
            f"or {int(MAX_RESULT_BYTES / per_run):,} runs of this model: split the study."
        )
