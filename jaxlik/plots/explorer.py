"""A map that answers the mouse, through Matplotlib's own events."""

import contextlib
import time
from collections.abc import Mapping
from typing import Any, Protocol, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import MouseButton, MouseEvent
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from jaxlik.core.status import Status
from jaxlik.errors import ModelError
from jaxlik.plots import maps, notebook, style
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
_SECONDS_FOR_A_NOTCH = 0.2
"""A browser reports each small move of a trackpad as a whole notch, so quicker events count for less."""
_PAUSE_MILLISECONDS = 300
_MAPPING = "Mapping this window..."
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
    """Zooming sets one limit and then the other. So a new window is noticed just before a drawing."""

    explorer: "Explorer | None" = None

    def draw(self, renderer: Any) -> None:
        if self.explorer is not None:
            self.explorer.before_drawing()
        super().draw(renderer)


def _display_again(figure: LiveFigure) -> None:
    """The cell that made the figure has shown it already."""
    if figure.explorer is None or figure.explorer.cell != notebook.current_cell():
        notebook.display(figure)


class Explorer:
    """Makes the figure, and handles its events for as long as it lives."""

    def __init__(self, source: Source) -> None:
        import matplotlib.pyplot as plt

        self.source, self.cell = source, notebook.current_cell()
        with plt.ioff() if self.cell is not None else contextlib.nullcontext():
            self.figure = cast(LiveFigure, plt.figure(figsize=(8.2, 5.6), FigureClass=LiveFigure))
        self.canvas = cast(Any, self.figure.canvas)  # Each back end has attributes of its own.
        self.ax = self.figure.add_axes((0.09, 0.18, 0.6, 0.7))
        self.hover_text = self.figure.text(0.02, 0.055, _HINT, fontsize=9)
        self.path_text = self.figure.text(0.02, 0.02, "", fontsize=9)
        outline = [withStroke(linewidth=3, foreground="white")]
        (self.path_line,) = self.ax.plot(
            [], [], "k.-", lw=1.2, ms=5, zorder=6, path_effects=outline
        )
        self.painted: list[Artist] = []
        self._paint(source.picture(None))
        self.home = self.mapped = self.seen = self._window()
        """The window of the whole map, that of the map now shown, and the last that was drawn."""
        self.drag: MouseEvent | None = None
        """The last event of a pan or a zoom that is under way."""
        self.last_scroll, self.is_scrolled, self.has_history = -np.inf, False, False
        self.timer = self.canvas.new_timer(interval=_PAUSE_MILLISECONDS)
        self.timer.single_shot = True
        self.timer.add_callback(self._on_pause)
        for name, handler in {
            "motion_notify_event": self._on_move,
            "button_press_event": self._on_press,
            "button_release_event": self._on_release,
            "figure_leave_event": self._on_leave,
            "scroll_event": self._on_scroll,
        }.items():
            self.canvas.mpl_connect(name, handler)
        self.figure.explorer = self
        self.canvas.capture_scroll = True  # Or a browser scrolls the page as well.
        if self.cell is not None:
            self._show_in_notebook()

    def _show_in_notebook(self) -> None:
        import matplotlib.pyplot as plt

        notebook.display_by(LiveFigure, _display_again)
        if not is_live(self.canvas):
            self.hover_text.set_text("")
            plt.close(self.figure)
        notebook.display(self.figure)

    def _window(self) -> Window:
        return self.ax.get_xlim(), self.ax.get_ylim()

    def _paint(self, picture: Picture) -> None:
        for artist in self.painted:
            if artist in self.ax.get_children():  # A new legend has replaced the old.
                artist.remove()
        before = set(self.ax.get_children())
        maps.attraction(self.ax, picture)
        self.painted = [each for each in self.ax.get_children() if each not in before]
        self.picture = picture

    def before_drawing(self) -> None:
        """If the window has changed, say so at once, and map it when it has rested for a moment."""
        window = self._window()
        if self.drag is not None or window == self.seen:
            return
        self.seen = window
        if is_live(self.canvas):
            self.hover_text.set_text(_MAPPING)
            self.timer.stop()
            self.timer.start()
        else:
            self._remap()

    def _on_pause(self) -> None:
        if self.drag is None:
            self._remap()
            self.canvas.draw_idle()

    def _remap(self) -> None:
        window, scales = self._window(), (self.ax.get_xscale(), self.ax.get_yscale())
        self._remember_scrolling()
        self.hover_text.set_text(_HINT)
        if window == self.mapped:
            return
        self.mapped = self.seen = window
        limits = {name: (min(w), max(w)) for name, w in zip(self.picture.axes, window, strict=True)}
        try:
            self._paint(self.source.picture(None if window == self.home else limits))
        except ModelError as error:
            self.hover_text.set_text(style.plain(error))
        self.ax.set(xscale=scales[0], yscale=scales[1])
        self.ax.set(xlim=window[0], ylim=window[1])

    def _remember_scrolling(self) -> None:
        """The toolbar records its own views. A scroll's is recorded where it comes to rest."""
        if self.is_scrolled and self.canvas.toolbar is not None:
            self.canvas.toolbar.push_current()
        self.is_scrolled = False

    def _on_move(self, event: MouseEvent) -> None:
        if self.drag is not None:
            self.drag = event
        elif event.inaxes is self.ax and self._window() == self.mapped:
            text = style.plain(_outcome_at(self.picture, _place(event)))
            if text != self.hover_text.get_text():
                self.hover_text.set_text(text)
                self.canvas.draw_idle()

    def _on_press(self, event: MouseEvent) -> None:
        if self.canvas.widgetlock.locked():  # The toolbar is zooming or panning.
            self._remember_scrolling()
            self.drag, self.has_history = event, self.has_history or event.inaxes is self.ax
        elif event.inaxes is self.ax and event.button == MouseButton.LEFT:
            try:
                places, ending = self.source.path(*_place(event))
            except ModelError as error:
                places, ending = np.empty((0, 2)), str(error)
            self.path_line.set_data(*places.T)
            self.path_text.set_text(style.plain(ending))
            self.canvas.draw_idle()

    def _on_release(self, _: MouseEvent) -> None:
        if self.drag is not None:
            self.drag, self.seen = None, self.mapped
            self.canvas.draw_idle()

    def _on_leave(self, _: object) -> None:
        """A browser does not report a button that is released outside the figure."""
        if self.drag is not None:
            name = "button_release_event"
            release = MouseEvent(name, self.canvas, self.drag.x, self.drag.y, MouseButton.LEFT)
            self.canvas.callbacks.process(name, release)

    def _on_scroll(self, event: MouseEvent) -> None:
        if event.inaxes is not self.ax:
            return
        if not self.has_history and self.canvas.toolbar is not None:
            self.canvas.toolbar.push_current()  # So that its Home and Back lead here.
        now = time.monotonic()
        most = min((now - self.last_scroll) / _SECONDS_FOR_A_NOTCH, 1.0)
        self.last_scroll, self.is_scrolled, self.has_history = now, True, True
        corners, pointer = self.ax.bbox.get_points(), np.array([event.x, event.y])
        share = _SCROLL ** np.clip(event.step, -most, most)
        xlim, ylim = self.ax.transData.inverted().transform(pointer + share * (corners - pointer)).T
        self.ax.set(xlim=xlim, ylim=ylim)
        self.canvas.draw_idle()


def _place(event: MouseEvent) -> tuple[float, float]:
    return cast(tuple[float, float], (event.xdata, event.ydata))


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
