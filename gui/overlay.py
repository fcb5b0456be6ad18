"""All that lies inside a plot's axes, painted by one opaque widget.

A frame then repaints that widget alone. pyqtgraph keeps the axes and the mouse, and paints only when a range
changes: a pass through its scene costs several times more than the data does.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QImage, QPainter, QPainterPath, QPaintEvent, QPen, QPolygonF, QTransform
from PySide6.QtWidgets import QWidget

from gui.theme import THEMES, Theme
from hwif.arrays import Real

Form: TypeAlias = Literal[
    "line", "dashes", "trail", "area", "dots", "disc", "ring", "diamond", "square", "text"
]

NOWHERE = np.empty((0, 2))
_JOINED = ("line", "dashes", "trail", "area")
_CORNERS = {"diamond": ((0, -1), (0.8, 0), (0, 1), (-0.8, 0)), "square": ((-1, -1), (1, -1), (1, 1), (-1, 1))}
_DENSE = 1.5
_RING_PIXELS, _RIM_PIXELS = 1.8, 1.4
# Smoothing a line of many more segments than this, in one piece, takes seconds.
_PIECE_SEGMENTS = 200
_SMOOTH = QPainter.RenderHint.Antialiasing


@dataclass(eq=False)
class Stroke:
    """Lines and dashes are a pixel wide and rough: long noisy ones draw many times slower otherwise."""

    role: str
    form: Form
    size: float = 1.0
    alpha: int = 255
    rim: bool = False
    """A black edge, for a mark that lies on a map. A ring has one on either side."""
    words: str = ""
    anchor: tuple[float, float] = (0.5, 0.5)
    """Where a text's point lies, in parts of its width and height."""
    points: Real = field(default_factory=lambda: NOWHERE)
    """(point, 2). NaN is not drawn, and breaks a line. Replace the array to change it."""
    slide: float = 0.0
    """It is drawn this far to the left of its points."""
    hidden: bool = False
    """The operator has hidden it, by a click in the key. It should then not set an axis's range."""
    _shaped: Real | None = None
    _shape: Any = None
    _pen_down: bool = False
    _pen: tuple[Theme, QPen] | None = None

    def extend(self, points: Iterable[tuple[float, float]]) -> None:
        """Draw a few more after `points`, until that is replaced. It costs far less than replacing it."""
        shape = self._outline()
        for across, up in points:
            known = math.isfinite(up)
            if known and self.form in _JOINED:
                (shape.lineTo if self._pen_down else shape.moveTo)(across, up)
            elif known:
                shape.append(QPointF(across, up))
            self._pen_down = known

    def copy(self) -> "Stroke":
        """As it is now, but for what `extend` has added."""
        return replace(self, points=self.points.copy(), _shaped=None, _shape=None, _pen=None)

    def draw(self, painter: QPainter, to_pixels: QTransform, theme: Theme, fine: bool = False) -> None:
        """A `fine` line is smooth, and widens with the painter's scale. That is too slow for a screen."""
        if self.hidden or (shape := self._outline()).isEmpty():
            return
        if self.slide:
            to_pixels = QTransform.fromTranslate(-self.slide, 0) * to_pixels
        if not self._pen or self._pen[0] is not theme:
            self._pen = theme, self._new_pen(shade(theme, self.role, self.alpha))
        form, pen, pixels = self.form, self._pen[1], to_pixels.map(shape)
        if form == "area":
            painter.setRenderHint(_SMOOTH, False)
            painter.fillPath(pixels, shade(theme, self.role, self.alpha // 3))
        painter.setRenderHint(_SMOOTH, form not in ("line", "dashes"))
        if form in _JOINED and fine:
            self._draw_fine(painter, pixels, pen)
            return
        if form in _JOINED:
            painter.strokePath(pixels, pen)
            if pen.isCosmetic() and (density := painter.device().devicePixelRatioF()) >= _DENSE:
                # One such pixel is too faint, and a wider pen is slow.
                painter.strokePath(pixels.translated(1 / density, 1 / density), pen)
            return
        painter.setPen(pen)
        if form == "dots":
            painter.drawPoints(pixels)
            return
        painter.setBrush(Qt.BrushStyle.NoBrush if form == "ring" else shade(theme, self.role, self.alpha))
        edged = form == "ring" and self.rim
        for each in (QPen(QColor("black"), _RING_PIXELS + 2 * _RIM_PIXELS), pen) if edged else (pen,):
            painter.setPen(each)
            for index in range(pixels.size()):
                self._mark(painter, pixels.at(index))

    def _draw_fine(self, painter: QPainter, pixels: QPainterPath, pen: QPen) -> None:
        pen = QPen(pen)
        pen.setCosmetic(False)
        pen.setJoinStyle(Qt.PenJoinStyle.BevelJoin)
        painter.setRenderHint(_SMOOTH)
        if self.form != "line" or not isinstance(painter.device(), QImage):
            painter.strokePath(pixels, pen)
            return
        pen.setCapStyle(Qt.PenCapStyle.FlatCap)
        piece = QPainterPath()
        for index in range(pixels.elementCount()):
            point = pixels.elementAt(index)
            (piece.moveTo if point.isMoveTo() else piece.lineTo)(QPointF(point.x, point.y))
            if index % _PIECE_SEGMENTS == _PIECE_SEGMENTS - 1:
                painter.strokePath(piece, pen)
                piece = QPainterPath(piece.currentPosition())
        painter.strokePath(piece, pen)

    def _mark(self, painter: QPainter, centre: QPointF) -> None:
        radius = self.size / 2
        if self.form == "text":
            font = painter.fontMetrics()
            left, top = self.anchor[0] * font.horizontalAdvance(self.words), self.anchor[1] * font.height()
            painter.drawText(centre + QPointF(-left, font.ascent() - top), self.words)
        elif self.form in _CORNERS:
            painter.drawPolygon([centre + QPointF(radius * x, radius * y) for x, y in _CORNERS[self.form]])
        else:
            painter.drawEllipse(centre, radius, radius)

    def _new_pen(self, colour: QColor) -> QPen:
        if self.form in ("disc", *_CORNERS):
            return QPen(QColor("black"), 1.6) if self.rim else QPen(Qt.PenStyle.NoPen)
        pen = QPen(colour, _RING_PIXELS if self.form == "ring" else self.size)
        pen.setCosmetic(self.form in _JOINED and self.size == 1)
        if self.form == "dashes":
            pen.setStyle(Qt.PenStyle.DashLine)
        elif self.form == "dots":
            pen.setCapStyle(Qt.PenCapStyle.RoundCap)
        return pen

    def _outline(self) -> Any:
        """`points` as Qt wants them, in the plot's units."""
        points = self.points
        if points is not self._shaped:
            self._shaped, self._pen_down = points, False
            self._shape = QPainterPath() if self.form in _JOINED else QPolygonF()
            if len(points) and (known := np.isfinite(points[:, 0] + points[:, 1])).any():
                self._pen_down = bool(known[-1])
                if self.form in _JOINED:
                    # Given as flags, many gaps cost no more than none.
                    onward: Any = "all" if known.all() else np.append(known[1:], False)[known]
                    self._shape = pg.arrayToQPath(*points[known].T, connect=onward, finiteCheck=False)
                else:
                    self._shape = QPolygonF([QPointF(*point) for point in points[known].tolist()])
        return self._shape


class Overlay(QWidget):
    """Covers a view. Later strokes lie on top. Call `update` when their points have changed."""

    def __init__(self, view: Any, parent: QWidget) -> None:
        super().__init__(parent)
        self.strokes: list[Stroke] = []
        self.theme = THEMES["dark"]
        self.image: tuple[QImage, QRectF] | None = None
        """It lies under the strokes, over that part of the plot."""
        self.smooth = False
        self.grid_axes: tuple[Any, ...] = ()
        """The axes whose ticks reach across the plot."""
        self.fresh = False
        """Set this when there is new data, for `frames`."""
        self.frames = 0
        """The paints that had new data."""
        self.paints = 0
        self._view = view
        self._layout: tuple[QTransform, list[QLineF]] | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        for signal in (view.geometryChanged, view.sigStateChanged):
            signal.connect(self._fit)

    def paintEvent(self, event: QPaintEvent) -> None:
        self.paints += 1
        self.frames += self.fresh
        self.fresh = False
        to_pixels, grid = self._layout = self._layout or self._lay_out()
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), shade(self.theme, "surface"))
            if grid:
                painter.setPen(QPen(shade(self.theme, "grid"), 0))
                painter.drawLines(grid)
            if self.image:
                painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, self.smooth)
                painter.setTransform(to_pixels)
                painter.drawImage(self.image[1], self.image[0])
                painter.resetTransform()
            for stroke in self.strokes:
                stroke.draw(painter, to_pixels, self.theme)

    def _fit(self) -> None:
        self._layout = None
        self.setGeometry(self._view.geometry().toRect())
        self.update()

    def _lay_out(self) -> tuple[QTransform, list[QLineF]]:
        origin = self._view.pos() - QPointF(self.pos())
        to_pixels = self._view.childTransform() * QTransform.fromTranslate(origin.x(), origin.y())
        wide, high, grid = self._view.width(), self._view.height(), []
        for axis in self.grid_axes:
            level = axis.orientation == "left"
            for _, ticks in axis.tickValues(*axis.range, high if level else wide):
                for at in (to_pixels.map(QPointF(tick, tick)) for tick in ticks):
                    grid.append(QLineF(0, at.y(), wide, at.y()) if level else QLineF(at.x(), 0, at.x(), high))
        return to_pixels, grid


def shade(theme: Theme, role: str, alpha: int = 255) -> QColor:
    """The colour of a role. A colour's own name stands for itself, in every theme."""
    colour = QColor(theme.get(role, role))
    colour.setAlpha(alpha)
    return colour
