"""A plot with the console's manners: themed, read out under the cursor, and never robbed of its zoom."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QPoint, QPointF, Qt, Signal
from PySide6.QtGui import QFont, QHideEvent
from PySide6.QtWidgets import QGraphicsItem, QVBoxLayout, QWidget

from gui.labels import Label
from gui.overlay import Form, Overlay, Stroke
from gui.theme import Theme

Span: TypeAlias = tuple[float, float]


class _View(pg.ViewBox):  # type: ignore[misc]
    """Says which axis the mouse has moved: 0 across, 1 up, or None for both."""

    moved = Signal(object)
    inside_axis: int | None = None
    """The axis that the mouse moves from inside the plot. On an axis's numbers it moves that one."""

    def wheelEvent(self, event: Any, axis: int | None = None) -> None:
        axis = self.inside_axis if axis is None else axis
        super().wheelEvent(event, axis)
        self.moved.emit(axis)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        axis = self.inside_axis if axis is None else axis
        super().mouseDragEvent(event, axis)
        self.moved.emit(axis)


class Plot(QWidget):
    """Axis titles are markup to pyqtgraph, so they must be the console's own words."""

    time_moved = Signal(object)
    """After `follow_time`: the span to which the user has zoomed or panned, or None for a reset."""

    def __init__(self, describe: Callable[[float, float], str]) -> None:
        super().__init__()
        self.canvas = pg.PlotWidget(enableMenu=False, viewBox=_View(enableMenu=False))
        self.item = self.canvas.getPlotItem()
        self.view = self.item.getViewBox()
        self.overlay = Overlay(self.view, self)
        self.zoomed = False
        self.readout = Label(name="readout", parent=self)
        self.bar: Any = None
        """The colour bar, if there is one."""
        self._describe = describe
        self._home: tuple[Span | None, Span] | None = None
        self._time: Span | None = None
        self._time_shown: list[float] = []
        self._cursor: QPointF | None = None
        self._axes: list[Any] = []

        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.canvas)
        self.setMinimumSize(180, 110)
        self.readout.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.readout.setWordWrap(True)
        self.readout.hide()
        self.overlay.setFont(small_font())
        self.overlay.raise_()
        self.item.hideButtons()
        self.item.layout.setContentsMargins(2, 6, 10, 2)
        self.view.disableAutoRange()
        # A number that overhangs the end of an axis is otherwise left behind when the plot shrinks.
        self.view.geometryChanged.connect(self.canvas.viewport().update)
        for side in ("left", "bottom"):
            self.adopt_axis(self.item.getAxis(side))
        # Were it to follow its numbers, the picture would shift.
        self.item.getAxis("left").setWidth(50)
        self.view.moved.connect(self._taken_over)
        self.canvas.scene().sigMouseMoved.connect(self._point_at)
        self.canvas.scene().sigMouseClicked.connect(self._clicked)

    def label(self, across: str, up: str) -> None:
        self.item.setLabel("bottom", across)
        self.item.setLabel("left", up)

    def frame(self, across: Span | None, up: Span) -> None:
        """Say what the whole picture spans. The view follows only until the user zooms or pans."""
        if (across, up) != self._home:
            self._home = (across, up)
            if not self.zoomed:
                self._go_home()

    def follow_time(self) -> None:
        """Leave the axis across to `show_time`. Inside the plot the mouse then moves only that one."""
        self.view.inside_axis = 0

    def frame_up(self, up: Span) -> None:
        """As `frame`, for a plot that follows time."""
        self.frame(None, up)

    def show_time(self, span: Span) -> Span:
        """Returns what is shown, which the view's limits may have narrowed."""
        if span != self._time or self.view.viewRange()[0] != self._time_shown:
            self.view.setRange(xRange=span, padding=0)
            self._time, self._time_shown = span, self.view.viewRange()[0]
        return self._time_shown[0], self._time_shown[1]

    def reset_zoom(self) -> None:
        self.zoomed = False
        self._go_home()
        if self.view.inside_axis == 0:
            self.time_moved.emit(None)

    def _go_home(self) -> None:
        if self._home:
            self.view.setRange(xRange=self._home[0], yRange=self._home[1], padding=0)

    def stroke(
        self, role: str, form: Form, size: float = 1, *, alpha: int = 255, rim: bool = False
    ) -> Stroke:
        """A line or marks, above those made before. Give it its points in a panel's `redraw`."""
        self.overlay.strokes.append(Stroke(role, form, size, alpha, rim))
        return self.overlay.strokes[-1]

    def text(self, role: str, words: str, anchor: tuple[float, float]) -> Stroke:
        self.overlay.strokes.append(Stroke(role, "text", words=words, anchor=anchor))
        return self.overlay.strokes[-1]

    def adopt_axis(self, axis: Any) -> None:
        axis.enableAutoSIPrefix(False)
        axis.setStyle(tickFont=small_font(), tickLength=3, hideOverlappingLabels=False)
        axis.tickSpacing = partial(_tick_spacing, 36 if axis.orientation == "bottom" else 26)
        axis.label.setFont(small_font())
        # Axes seldom change, and their text is dearer to draw than the data.
        for part in (axis, axis.label):
            part.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self._axes.append(axis)

    def grid(self) -> None:
        self.overlay.grid_axes = tuple(self._axes[:2])

    def restyle(self, theme: Theme) -> None:
        self.canvas.setBackground(theme["surface"])
        self.overlay.theme = theme
        self.overlay.update()
        for axis in self._axes:
            axis.setPen(theme["faint"])
            axis.setTextPen(theme["muted"])

    def read_out(self) -> None:
        """Show the values under the cursor, which change even while it rests."""
        if self._cursor is None or not self.view.sceneBoundingRect().contains(self._cursor):
            self.readout.hide()
            return
        point = self.view.mapSceneToView(self._cursor)
        # A line of the description is kept in one piece, where there are several.
        parts = self._describe(point.x(), point.y()).split("\n")
        text = parts[0] if len(parts) == 1 else "   ".join(part.replace(" ", "\u00a0") for part in parts)
        self.readout.setText(text)
        # It lies over the axis's title, and never over the data. What does not fit hangs below the panel.
        if self.readout.parentWidget() is not (window := self.window()):
            self.readout.setParent(window)
        height = self.readout.heightForWidth(self.width())
        top = max(self.height() - height, self.overlay.geometry().bottom() + 2)
        corner = self.mapTo(window, QPoint(0, top))
        self.readout.setGeometry(corner.x(), corner.y(), self.width(), height)
        self.readout.show()
        self.readout.raise_()

    def leaveEvent(self, event: QEvent) -> None:
        self._point_at(None)

    def hideEvent(self, event: QHideEvent) -> None:
        self._point_at(None)

    def _point_at(self, position: QPointF | None) -> None:
        self._cursor = position
        self.read_out()

    def _taken_over(self, axis: int | None) -> None:
        if axis == self.view.inside_axis == 0:
            self.time_moved.emit(tuple(self.view.viewRange()[0]))
        else:
            self.zoomed = True

    def _clicked(self, event: Any) -> None:
        if event.double():
            self.reset_zoom()


def count_in_logs(axis: Any) -> None:
    """Number an axis of logarithms with the values themselves."""
    axis.tickValues = _log_ticks
    axis.tickStrings = lambda values, *_: [f"{10**value:.7g}" for value in values]


def count_in_wholes(axis: Any) -> None:
    spacing = axis.tickSpacing
    axis.tickSpacing = lambda *span: [(max(step, 1), start) for step, start in spacing(*span)]


def _log_ticks(low: float, high: float, pixels: float) -> list[tuple[float, list[float]]]:
    """Round numbers on an axis of their logarithms, as many as there is room for."""
    room = pixels / max(high - low, 1e-9)
    factors = range(1, 10) if room > 400 else (1, 2, 5) if room > 55 else (1,)
    decades = range(int(np.floor(low)), int(high) + 1, 1 if room > 16 else 3)
    ticks = [decade + float(np.log10(factor)) for decade in decades for factor in factors]
    return [(1.0, [tick for tick in ticks if low <= tick <= high])]


def _tick_spacing(room: float, low: float, high: float, pixels: float) -> list[tuple[float, float]]:
    """One level of round ticks, at least `room` pixels apart. pyqtgraph's own crowd their numbers."""
    least = abs(high - low) * room / max(pixels, 1)
    if not 0 < least < math.inf:
        return []
    decade = 10.0 ** math.floor(math.log10(least))
    return [(next((step * decade for step in (1, 2, 5) if step * decade >= least), 10 * decade), 0)]


def small_font() -> QFont:
    """Of all that is written on and around a plot."""
    font = QFont()
    font.setPixelSize(11)
    return font
