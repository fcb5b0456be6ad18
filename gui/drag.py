"""Carrying the twin's targets and its UE about with the mouse."""

import numpy as np
from PySide6.QtCore import QEvent, QObject, QPointF, Qt
from PySide6.QtGui import QMouseEvent

from gui.link import Link
from gui.plot import Plot
from hwif.arrays import Real

_REACH_PIXELS = 12
_LEAST_Y_M = 0.1


class Drag(QObject):
    """A press on a body takes the mouse from the plot, which would pan. The third coordinate stays."""

    def __init__(self, link: Link, plot: Plot, axes: tuple[int, int]) -> None:
        super().__init__(plot)
        self.enabled = False
        self._link, self._plot, self._axes = link, plot, axes
        self._held: tuple[int | str, Real] | None = None
        self._unsent: tuple[int | str, list[float]] | None = None
        self._sending = False
        self._ghost = plot.stroke("text", "ring", 22, alpha=170)
        plot.canvas.viewport().installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if not isinstance(event, QMouseEvent):
            return False
        where = self._plot.canvas.mapToScene(event.position().toPoint())
        left = event.button() == Qt.MouseButton.LeftButton
        if self._held:
            if event.type() == QEvent.Type.MouseMove:
                self._carry(*self._held, where)
            elif left:
                self._held, self._ghost.points = None, np.empty((0, 2))
            self._plot.overlay.update()
            return True
        near = self._nearest(where)
        self._plot.setCursor(Qt.CursorShape.OpenHandCursor if near else Qt.CursorShape.ArrowCursor)
        if left and event.type() == QEvent.Type.MouseButtonPress:
            self._held = near
        return self._held is not None

    def _nearest(self, where: QPointF) -> tuple[int | str, Real] | None:
        if not (self.enabled and (truth := self._link.store.latest.truth)):
            return None
        bodies: list[tuple[int | str, Real]] = [("ue", truth.ue_m), *enumerate(truth.targets_m)]
        found, least = None, float(_REACH_PIXELS)
        for body, place_m in bodies:
            offset = self._plot.view.mapViewToScene(QPointF(*place_m[list(self._axes)])) - where
            if (away := np.hypot(offset.x(), offset.y())) < least:
                found, least = (body, place_m.copy()), away
        return found

    def _carry(self, body: int | str, place_m: Real, where: QPointF) -> None:
        point = self._plot.view.mapSceneToView(where)
        place_m[list(self._axes)] = point.x(), point.y()
        place_m[1] = max(place_m[1], _LEAST_Y_M)
        self._ghost.points = place_m[None, self._axes]
        self._unsent = body, place_m.round(3).tolist()
        if not self._sending:
            self._send_next()

    def _send_next(self, _refusal: str = "") -> None:
        """One at a time, and only the newest, so that a busy controller gathers no queue."""
        move, self._unsent = self._unsent, None
        self._sending = move is not None
        if move:
            self._link.send(lambda station: station.move(*move), self._send_next)
