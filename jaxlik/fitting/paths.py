"""The picture of the ways that some fits took."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxlik.core.markup import Labels
from jaxlik.errors import ModelError
from jaxlik.fitting.result import Fit
from jaxlik.inference.pictures import fit_pictures
from jaxlik.io.saved import solver_name_in
from jaxlik.plots.contours import Contours
from jaxlik.plots.wording import reworded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_paths(
    fits: Fit | Mapping[str, Fit],
    x: str | None = None,
    y: str | None = None,
    ax: "Axes | None" = None,
    *,
    contours: Contours = True,
    labels: Labels | None = None,
    title: str | None = None,
) -> "Axes":
    """Draw the traces of fits, by name, over the log-likelihood's contours in two labels.

    A path that runs far off stays in view, in a margin with a logarithmic scale.

    Args:
        fits: One fit or a dict of them, made with `trace=True`.
        x: The label on the horizontal axis; by default the first.
        y: The label on the vertical axis; by default the next.
        ax: Where to draw; by default, on a new figure.
        contours: Whether to draw them; or at most how many; or how far below the maximum each lies.
        labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
        title: In place of the default.

    Returns:
        The axes.

    Raises:
        ModelError: If a fit has no trace, or a label is unknown.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> fit = jl.fit(model, data, {"scale": 8, "shape": 2}, trace=True)
        >>> jl.plot_paths(fit).get_xlabel()
        'scale'
    """
    named = {solver_name_in(fits.metadata): fits} if isinstance(fits, Fit) else dict(fits)
    if not named or any(each.trace is None for each in named.values()):
        raise ModelError("plot_paths needs fits that were made with trace=True.")
    best = max(named.values(), key=lambda each: (each.converged, each.loglik))
    traces = {name: (each.trace, each.converged) for name, each in named.items()}
    drawn = fit_pictures.paths(best._estimate("A plot"), traces, x, y, ax, contours)
    return reworded(drawn, labels, title)
