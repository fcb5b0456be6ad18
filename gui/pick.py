"""Choosing a track by a click on it."""

from PySide6.QtCore import QEvent, QLineF, QObject, QPointF, Qt
from PySide6.QtGui import QMouseEvent

from gui.models.store import Store
from gui.plot import Plot

_REACH_PIXELS = 24


class Pick(QObject):
    """Make it after the plot's `Drag`, so that it sees a press first. It leaves the press to others."""

    def __init__(self, store: Store, plot: Plot, axes: tuple[int, int]) -> None:
        super().__init__(plot)
        self._store, self._plot, self._axes = store, plot, list(axes)
        plot.canvas.viewport().installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Choose the track nearest to a press of the left button."""
        pressed = event.type() == QEvent.Type.MouseButtonPress
        if pressed and isinstance(event, QMouseEvent) and event.button() == Qt.MouseButton.LeftButton:
            self._choose(self._plot.canvas.mapToScene(event.position().toPoint()))
        return False

    def _choose(self, where: QPointF) -> None:
        places = {
            t.id: self._plot.view.mapViewToScene(QPointF(*t.position_m[self._axes]))
            for t in self._store.tracks
        }
        away = {track: QLineF(place, where).length() for track, place in places.items()}
        if away and min(away.values()) < _REACH_PIXELS:
            self._store.choose(min(away, key=away.__getitem__))
