"""A map that answers the mouse, through Matplotlib's own events."""

import sys
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from matplotlib.backend_bases import MouseButton
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from jaxlik.core.status import Status
from jaxlik.errors import ModelError
from jaxlik.plots import maps, style
from jaxlik.plots.map_layers import Picture, name_of_maximum

NEEDS_BACK_END = (
    "Matplotlib's back end cannot take clicks, so this figure is not live. In Jupyter, run "
    "pip install ipympl (jaxlik's extra of that name), restart, and begin with %matplotlib widget. "
    "For a desktop window, run pip install PyQt6."
)
_HINT = (
    "Point at a start to see its outcome. Click for its path. Zoom or scroll to map a window anew."
)
_SCROLL = 0.7
"""One notch of the wheel leaves this share of the window."""
_IN_A_BROWSER = ("ipympl", "nbagg", "webagg")

Window = tuple[tuple[float, float], ...]


class Source(Protocol):
    """What the figure asks of a map."""

    def picture(self, window: Mapping[str, tuple[float, float]] | None) -> Picture:
        """The map itself, or as much of that window as lies within the constraints."""

    def path(self, x: float, y: float) -> tuple[np.ndarray, str]:
        """The places that the solver passes from there, and how it ends."""


def is_live(canvas: Any) -> bool:
    """Whether it is in a window or a browser, and so gets events."""
    module = type(canvas).__module__
    return bool(canvas.required_interactive_framework) or any(n in module for n in _IN_A_BROWSER)


class LiveFigure(Figure):
    """Zooming sets one limit and then the other. So the map is made anew just before a drawing."""

    explorer: "Explorer | None" = None

    def draw(self, renderer: Any) -> None:
        if self.explorer is not None:
            self.explorer.refresh()
        super().draw(renderer)


def _never_show_a_still() -> None:
    """A notebook shows each new figure anyway, and would add a still copy of one that is returned."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is not None:
        shell.display_formatter.ipython_display_formatter.for_type(LiveFigure, lambda _: None)


class Explorer:
    """Makes the figure, and handles its events for as long as it lives."""

    def __init__(self, source: Source) -> None:
        import matplotlib.pyplot as plt

        self.source = source
        figure: Any = plt.figure(figsize=(8.2, 5.6), FigureClass=LiveFigure)
        self.figure = figure
        self.ax = self.figure.add_axes((0.09, 0.16, 0.6, 0.74))
        self.message = self.figure.text(0.02, 0.025, _HINT, fontsize=9)
        outline = [withStroke(linewidth=3, foreground="white")]
        self.path_line = self.ax.plot([], [], "k.-", lw=1.2, ms=5, zorder=6, path_effects=outline)[
            0
        ]
        self.painted: list[Any] = []
        self.dragging = False
        self._paint(source.picture(None))
        self.home = self.window = self._window()
        for name, handler in {
            "motion_notify_event": self._on_move,
            "button_press_event": self._on_press,
            "button_release_event": self._on_release,
            "scroll_event": self._on_scroll,
        }.items():
            self.figure.canvas.mpl_connect(name, handler)
        self.figure.explorer = self
        self.figure.canvas.capture_scroll = True  # Or a browser scrolls the page as well.
        _never_show_a_still()

    def _window(self) -> Window:
        return self.ax.get_xlim(), self.ax.get_ylim()

    def _paint(self, picture: Picture) -> None:
        for artist in self.painted:
            if artist in self.ax.get_children():  # Contours take their labels with them.
                artist.remove()
        before = set(self.ax.get_children())
        maps.attraction(self.ax, picture)
        self.painted = [each for each in self.ax.get_children() if each not in before]
        self.picture = picture

    def _say(self, text: str) -> None:
        if style.plain(text) != self.message.get_text():
            self.message.set_text(style.plain(text))
            self.figure.canvas.draw_idle()

    def refresh(self) -> None:
        """Map the window, if it has changed and is no longer being dragged."""
        window = self._window()
        if self.dragging or window == self.window:
            return
        self.window, scales = window, (self.ax.get_xscale(), self.ax.get_yscale())
        limits = {name: (min(w), max(w)) for name, w in zip(self.picture.axes, window, strict=True)}
        try:
            self._paint(self.source.picture(None if window == self.home else limits))
        except ModelError as error:
            self.message.set_text(style.plain(error))
        self.ax.set(xscale=scales[0], yscale=scales[1])
        self.ax.set(xlim=window[0], ylim=window[1])

    def _on_move(self, event: Any) -> None:
        if event.inaxes is self.ax and not self.dragging:
            self._say(_outcome_at(self.picture, (event.xdata, event.ydata)))

    def _on_press(self, event: Any) -> None:
        if self.figure.canvas.widgetlock.locked():  # The toolbar is zooming or panning.
            self.dragging = True
        elif event.inaxes is self.ax and event.button == MouseButton.LEFT:
            try:
                places, ending = self.source.path(event.xdata, event.ydata)
            except ModelError as error:
                places, ending = np.empty((0, 2)), str(error)
            self.path_line.set_data(*places.T)
            self.message.set_text(style.plain(ending))
            self.figure.canvas.draw_idle()

    def _on_release(self, _: Any) -> None:
        self.dragging = False

    def _on_scroll(self, event: Any) -> None:
        if event.inaxes is not self.ax:
            return
        if self.figure.canvas.toolbar is not None:  # So that its Home and Back lead here.
            self.figure.canvas.toolbar.push_current()
        corners, pointer = self.ax.bbox.get_points(), np.array([event.x, event.y])
        share = _SCROLL ** np.sign(event.step)
        xlim, ylim = self.ax.transData.inverted().transform(pointer + share * (corners - pointer)).T
        self.ax.set(xlim=xlim, ylim=ylim)
        self.figure.canvas.draw_idle()


def _outcome_at(picture: Picture, place: tuple[float, float]) -> str:
    """In words, for the nearest start."""
    axes = picture.axes
    at = tuple(
        int(abs(values - x).argmin()) for values, x in zip(axes.values(), place, strict=True)
    )
    start = ", ".join(f"{name} = {axes[name][i]:.5g}" for name, i in zip(axes, at, strict=True))
    rank, status = int(picture.rank[at]), Status(picture.status[at])
    end = name_of_maximum(picture, rank) if rank >= 0 else f"{status.name}, no maximum"
    how = f"{picture.n_steps[at]} steps" if picture.evaluated[at] else "filled in"
    return f"{start}: {end} ({how})"
