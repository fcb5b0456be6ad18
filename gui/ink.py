"""Lines and marks that change with every frame, all painted by one item.

pyqtgraph's own curves and scatters work out their bounds in Python at each change, which cost more than the
drawing did.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QColor, QPainter, QPen
from PySide6.QtWidgets import QGraphicsRectItem, QStyleOptionGraphicsItem, QWidget

from gui.theme import Theme
from hwif.arrays import Real

Form: TypeAlias = Literal["line", "dashes", "trail", "dots", "disc", "ring", "diamond", "square"]

_FAR_PIXELS = 1e6
_CORNERS = {
    "diamond": np.array([(0, -1), (0.8, 0), (0, 1), (-0.8, 0)]),
    "square": np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]),
}


@dataclass(eq=False)
class Stroke:
    """Lines and dashes are a pixel wide and rough: long noisy ones draw many times slower otherwise."""

    role: str
    form: Form
    size: float = 1.0
    alpha: int = 255
    rim: bool = False
    """A black edge, for a mark that lies on a map."""
    points: Real = field(default_factory=lambda: np.empty((0, 2)))
    """(point, 2). NaN is not drawn, and breaks a line."""


class Ink(QGraphicsRectItem):
    """Covers a view. Later strokes lie on top. Call `update` when their points have changed."""

    def __init__(self, view: Any) -> None:
        super().__init__(view)
        self.strokes: list[Stroke] = []
        self.theme: Theme = {}
        self.paints = 0
        self._view = view
        self.setZValue(1)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        view.sigResized.connect(self._fit)
        view.sigTransformChanged.connect(self._fit)

    def paint(
        self, painter: QPainter, option: QStyleOptionGraphicsItem, widget: QWidget | None = None
    ) -> None:
        self.paints += 1
        matrix = self._view.childTransform()
        scale, shift = (matrix.m11(), matrix.m22()), (matrix.dx(), matrix.dy())
        for stroke in self.strokes:
            if len(stroke.points):
                pixels = (stroke.points * scale + shift).clip(-_FAR_PIXELS, _FAR_PIXELS)
                _draw(painter, stroke, pixels, shade(self.theme, stroke.role, stroke.alpha))

    def _fit(self) -> None:
        self.setRect(self._view.rect())
        self.update()


def shade(theme: Theme, role: str, alpha: int = 255) -> QColor:
    """The colour of a role. A colour's own name stands for itself, in every theme."""
    colour = QColor(theme.get(role, role))
    colour.setAlpha(alpha)
    return colour


def _draw(painter: QPainter, stroke: Stroke, pixels: Real, colour: QColor) -> None:
    form, radius = stroke.form, stroke.size / 2
    known = np.isfinite(pixels[:, 0] + pixels[:, 1])
    if not known.any():
        return
    pen = QPen(colour, stroke.size, Qt.PenStyle.DashLine if form == "dashes" else Qt.PenStyle.SolidLine)
    pen.setCosmetic(form in ("line", "dashes"))
    painter.setRenderHint(QPainter.RenderHint.Antialiasing, not pen.isCosmetic())
    if form in ("line", "dashes", "trail"):
        # Given as flags, many gaps cost no more than none.
        onward = np.append(known[1:], False)[known]
        painter.strokePath(pg.arrayToQPath(*pixels[known].T, connect=onward, finiteCheck=False), pen)
    elif form == "dots":
        pen.setCapStyle(Qt.PenCapStyle.RoundCap)
        painter.setPen(pen)
        painter.drawPoints(_polygon(pixels[known]))
    else:
        edge = QPen(colour if form == "ring" else QColor("black"), 1.6)
        painter.setPen(edge if form == "ring" or stroke.rim else Qt.PenStyle.NoPen)
        painter.setBrush(Qt.BrushStyle.NoBrush if form == "ring" else colour)
        for centre in pixels[known]:
            if form in _CORNERS:
                painter.drawPolygon(_polygon(centre + radius * _CORNERS[form]))
            else:
                painter.drawEllipse(QPointF(*centre), radius, radius)


def _polygon(pixels: Real) -> Any:
    polygon = pg.functions.create_qpolygonf(len(pixels))
    pg.functions.ndarray_from_qpolygonf(polygon)[:] = pixels
    return polygon
