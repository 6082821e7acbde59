"""The picture of the ways that some fits took."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxlik.errors import ModelError
from jaxlik.fitting.result import Fit
from jaxlik.inference.pictures import fit_pictures
from jaxlik.io.saved import solver_name_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_paths(
    fits: Fit | Mapping[str, Fit],
    x: str | None = None,
    y: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the traces of fits, by name, over the log-likelihood's contours in two labels."""
    named = {solver_name_in(fits.metadata): fits} if isinstance(fits, Fit) else dict(fits)
    if not named or any(each.trace is None for each in named.values()):
        raise ModelError("plot_paths needs fits that were made with trace=True.")
    best = max(named.values(), key=lambda each: (each.converged, each.loglik))
    traces = {name: (each.trace, each.converged) for name, each in named.items()}
    return fit_pictures.paths(best._estimate("A plot"), traces, x, y, ax)
