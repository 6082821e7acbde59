"""Show a live figure in a notebook, once in the cell that made it and again in any later one."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxlik.progress import notebook_shell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def current_cell() -> int | None:
    """The number of the cell that is running; `None` outside a notebook."""
    return getattr(notebook_shell(), "execution_count", None)


def display(figure: "Figure") -> None:
    """Its canvas if that is a widget, and otherwise a still picture."""
    from IPython import display as cells

    if hasattr(figure.canvas, "_repr_mimebundle_"):
        cells.display(figure.canvas)
        return
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    cells.display(cells.Image(picture.getvalue()))


def display_by(kind: type, function: Callable[..., None]) -> None:
    """Have the notebook call this for such objects, in place of its own way for figures."""
    notebook_shell().display_formatter.ipython_display_formatter.for_type(kind, function)
