"""Plots against time. They zoom and pan together, and a click on one goes to that moment of a recording."""

import math
from typing import Any, ClassVar

from PySide6.QtCore import Qt, QTimer
from PySide6.QtWidgets import QApplication, QWidget

from gui.link import Link
from gui.models.time_axis import TimeAxis
from gui.panels.base import PlotPanel
from gui.plot import Span

# A few blocks.
_NARROWEST_S = 0.02


class TimedPanel(PlotPanel):
    """Live, now stays at the right edge, so a zoom holds while the data runs through it."""

    width_s: ClassVar[float]
    """What it shows until the operator zooms."""
    history_s: ClassVar[float]
    """How far back its data reaches."""

    def __init__(self, link: Link, title: str) -> None:
        super().__init__(link, title)
        self._times = TimeAxis()
        self._limits: Span | None = None
        self._clicked_s = math.nan
        # The first click of a double click, which resets the zoom, must not seek.
        self._click = QTimer(self, singleShot=True)
        self._click.timeout.connect(lambda: self.link.go_to(self._clicked_s))
        self.plot.follow_time()
        self.plot.time_moved.connect(self._share)
        self.plot.canvas.scene().sigMouseClicked.connect(self._clicked)
        self.place_time()

    @property
    def now_at(self) -> float:
        """Where now lies on the axis."""
        return self.store.latest.status.elapsed_s if self._times.recorded else 0.0

    def place_time(self) -> Span:
        """Move the axis to where it should be, and return its span. Call this before drawing."""
        latest = self.store.latest
        timeline = latest.timeline if latest.status.source == "recording" else None
        start_s = float(math.floor(timeline.start_s)) if timeline else None
        width_s, limits = self.width_s, (-self.history_s, 0.0)
        if timeline and start_s is not None:
            # A short recording fills the plot.
            width_s = min(width_s, max(math.ceil(timeline.end_s) - start_s, 1.0))
            limits = start_s, math.ceil(timeline.end_s) + width_s
        span = self._times.span(width_s, latest.status.elapsed_s, start_s, latest.status.jumps)
        if limits != self._limits:
            self._limits = limits
            self.plot.view.setLimits(xMin=limits[0], xMax=limits[1], minXRange=_NARROWEST_S)
            self.plot.item.setLabel(
                "bottom", "Time in the recording (s)" if timeline else "Time before now (s)"
            )
        return self.plot.show_time(span)

    def zoom(self, since_s: float, until_s: float) -> None:
        """Show that stretch of the axis, in every plot against time."""
        self._share((since_s, until_s))

    def _share(self, span: Span | None) -> None:
        # A hidden panel may not yet know that the source has changed, which would drop the span.
        self.place_time()
        self._times.chosen = span
        top: QWidget = self
        while (parent := top.parentWidget()) is not None:
            top = parent
        for panel in {self, *top.findChildren(TimedPanel)}:
            panel._times = self._times
            panel.place_time()
            panel.invalidate()
            if panel.on_show:
                panel.redraw()

    def _clicked(self, event: Any) -> None:
        self._click.stop()
        inside = self.plot.view.sceneBoundingRect().contains(event.scenePos())
        if inside and event.button() == Qt.MouseButton.LeftButton and not event.double():
            at = self.plot.view.mapSceneToView(event.scenePos()).x()
            latest = self.store.latest
            self._clicked_s = latest.status.elapsed_s + at - self.now_at
            if timeline := latest.timeline:
                self._clicked_s = min(max(self._clicked_s, timeline.start_s), timeline.end_s)
            self._click.start(QApplication.doubleClickInterval())
