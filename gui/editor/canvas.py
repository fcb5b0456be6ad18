"""The floor plan as a picture: its scale, and how each thing is drawn."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen, QPolygonF

from gui.editor.editing import Snapshot
from gui.theme import Theme
from hwif.arrays import Real
from twin.scenario.floor_plan import Shape

_ROLES = {"target": "truth", "person": "truth", "ue": "ue", "room": "muted", "wall": "second"}
_MARGIN_PX, _GRID_PX = 30, 40


@dataclass(frozen=True)
class View:
    """x runs to the right and y upwards, to one scale."""

    origin_px: tuple[float, float]
    px_per_m: float

    @classmethod
    def fitted(cls, now: Snapshot, area: QRectF) -> Self:
        """The room if there is one, and otherwise the search volume; and every thing."""
        parts = [np.zeros((1, 2)), *(shape.outline_m[:, :2] for shape in now.shapes)]
        points_m = np.vstack(parts if now.scenario.room else [*parts, sector(now)])
        low, high = points_m.min(0), points_m.max(0)
        room_px = np.maximum(np.array([area.width(), area.height()]) - 2 * _MARGIN_PX, 1)
        scale = float((room_px / np.maximum(high - low, 1)).min())
        x_m, y_m = (low + high) / 2
        return cls((area.center().x() - scale * x_m, area.center().y() + scale * y_m), scale)

    def pixels(self, points_m: Real) -> Real:
        return np.asarray(points_m[..., :2] * [self.px_per_m, -self.px_per_m] + self.origin_px)

    def at(self, point_m: Iterable[float]) -> QPointF:
        return QPointF(*self.pixels(np.array(list(point_m))))

    def metres(self, at: QPointF) -> Real:
        return np.asarray((np.array([at.x(), at.y()]) - self.origin_px) / [self.px_per_m, -self.px_per_m])


def sector(now: Snapshot) -> Real:
    """(n, xy) round the search volume's ranges and azimuths."""
    sensing = now.scenario.sensing
    phi = np.radians(np.linspace(*sensing.phi_deg, 41))
    arc = np.stack([np.cos(phi), np.sin(phi)], 1)
    return np.vstack([sensing.range_m[0] * arc, sensing.range_m[1] * arc[::-1]])


class Canvas:
    """One painting."""

    def __init__(self, painter: QPainter, view: View, theme: Theme) -> None:
        self._painter, self._view, self._theme = painter, view, theme

    def ground(self, now: Snapshot, area: QRectF) -> None:
        """The grid, the search volume, the room as the controller knows it, and the node."""
        painter, view = self._painter, self._view
        painter.fillRect(area, QColor(self._theme["window"]))
        least_m = _GRID_PX / view.px_per_m
        decade = 10 ** math.floor(math.log10(least_m))
        step_m = next(decade * each for each in (1, 2, 5, 10) if decade * each >= least_m)
        low, high = view.metres(area.bottomLeft()), view.metres(area.topRight())
        for axis in (0, 1):
            for count in range(math.ceil(low[axis] / step_m), math.floor(high[axis] / step_m) + 1):
                ends_m = np.array([low, high])
                ends_m[:, axis] = count * step_m
                self.line(ends_m, "line", 0.5)
                if (at := view.at(ends_m[0])).x() > _MARGIN_PX or (axis and at.y() < area.height() - 16):
                    self.words(at + QPointF(3, -3), f"{count * step_m:g}", "muted")
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        tint = QColor(self._theme["track"])
        tint.setAlpha(22)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(tint)
        painter.drawPolygon(self._polygon(sector(now)))
        if room_m := now.scenario.sensing.room_m:
            xs, ys, _ = np.array(room_m)
            self.line(np.stack([xs[[0, 1, 1, 0, 0]], ys[[0, 0, 1, 1, 0]]], 1), "track", 1, dashed=True)
        node = view.at((0, 0))
        painter.fillRect(QRectF(node.x() - 14, node.y() - 2, 28, 5), QColor(self._theme["text"]))
        self.words(node + QPointF(19, 5), "Node", "text")

    def shape(self, shape: Shape, chosen: bool) -> None:
        painter, role = self._painter, _ROLES.get(shape.kind, "muted")
        solid = shape.kind in ("room", "wall")
        self.line(shape.outline_m, role, (3 if solid else 1.2) + chosen)
        at = self._view.at(shape.outline_m[0])
        for handle_m in shape.handles_m if chosen else ():
            self._pen("text", 1)
            painter.setBrush(QColor(self._theme["surface"]))
            painter.drawRect(
                QRectF(self._view.at(handle_m) - QPointF(4, 4), self._view.at(handle_m) + QPointF(4, 4))
            )
        if solid:
            return
        self._pen(role, 1.5)
        painter.setBrush(QColor(self._theme[role]))
        if shape.kind == "furniture":
            painter.drawRect(QRectF(at.x() - 4, at.y() - 4, 8, 8))
        elif shape.kind == "ue":
            painter.drawPolygon([at + QPointF(x, y) for x, y in ((0, -6), (5, 0), (0, 6), (-5, 0))])
        else:
            painter.drawEllipse(at, 4, 4)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        if shape.kind == "person":
            painter.drawEllipse(at, 9, 6)
        if chosen:
            self._pen("text", 1.2)
            painter.drawEllipse(at, 12, 12)
        if shape.kind != "furniture":
            self.words(at + QPointF(14, -6), shape.name, role)

    def line(self, points_m: Real, role: str, width: float, dashed: bool = False) -> None:
        self._pen(role, width, Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)
        self._painter.drawPolyline(self._polygon(points_m))

    def words(self, at: QPointF, text: str, role: str) -> None:
        self._pen(role, 1)
        self._painter.drawText(at, text)

    def _pen(self, role: str, width: float, style: Qt.PenStyle = Qt.PenStyle.SolidLine) -> None:
        self._painter.setPen(QPen(QColor(self._theme[role]), width, style))

    def _polygon(self, points_m: Real) -> QPolygonF:
        return QPolygonF([QPointF(x, y) for x, y in self._view.pixels(points_m).tolist()])
