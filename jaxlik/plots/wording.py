"""Put a user's own labels and title on a finished plot."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxlik.core.markup import Labels, check_labels, split_mathematics
from jaxlik.errors import ModelError
from jaxlik.plots.style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Drawn = TypeVar("_Drawn", "Axes", np.ndarray)
_AFTER_A_NAME = (" (", ", ", " = ")
"""What may follow a name at the start of a line, as in "Newton (not converged)"."""


def as_markup(text: str) -> str:
    """For Matplotlib: mathematics between dollar signs, if it can set it, and otherwise plain text."""
    from matplotlib.mathtext import MathTextParser

    parts = split_mathematics(text)
    try:
        for part in (part for part, is_math in parts if is_math):
            MathTextParser("path").parse(f"${part}$")
    except ValueError:
        return plain(text)
    return "".join(f"${part}$" if is_math else plain(part) for part, is_math in parts)


def _relabelled(text: str, shown: dict[str, str]) -> str:
    def of_line(line: str) -> str:
        for name, markup in shown.items():
            if line == name or line.startswith(tuple(name + each for each in _AFTER_A_NAME)):
                return markup + line.removeprefix(name)
            if line.endswith(f" of {name}"):
                return line.removesuffix(name) + markup
        return line

    return shown.get(text) or "\n".join(map(of_line, text.split("\n")))


def reworded(drawn: _Drawn, labels: Labels | None, title: str | None) -> _Drawn:
    """The same axes. Of several with titles of their own, the figure gets the new one."""
    shown = {plain(name): as_markup(text) for name, text in check_labels(labels).items()}
    axes = list(np.asarray(drawn, object).ravel())
    for ax in axes if shown else ():
        _relabel(ax, shown)
    if title is not None:
        if not isinstance(title, str):
            raise ModelError(f"title must be text, not {title!r}.")
        if sum(bool(ax.get_title()) for ax in axes) > 1:
            axes[0].figure.suptitle(as_markup(title), wrap=True)
        else:
            axes[0].title.set_text(as_markup(title))
    return drawn


def _relabel(ax: "Axes", shown: dict[str, str]) -> None:
    from matplotlib.ticker import FixedLocator

    legends = [each for each in (ax.get_legend(), *ax.figure.legends) if each is not None]
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label]
    for text in texts + [text for legend in legends for text in legend.get_texts()]:
        text.set_text(_relabelled(text.get_text(), shown))
    for axis in (ax.xaxis, ax.yaxis):
        names = [text.get_text() for text in axis.get_ticklabels()]
        if isinstance(axis.get_major_locator(), FixedLocator) and shown.keys() & set(names):
            axis.set_ticklabels([shown.get(name, name) for name in names])
