"""The event log, newest first."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QListWidget, QListWidgetItem

from gui.link import Link
from gui.models.store import KEEP_EVENTS
from gui.panels.base import DataPanel
from gui.theme import Theme
from twin.station.summary import clock_time


class EventsPanel(DataPanel):
    """The event log, newest first."""

    period_s = 0.2

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Events")
        self.lines = QListWidget()
        self.lines.setWordWrap(True)
        self.lines.setSpacing(1)
        self.lines.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.lines.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.body.addWidget(self.lines)
        self._listed = 0
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        self.addAction("Save events as CSV…").triggered.connect(lambda: self._ask("csv"))

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("time", "elapsed_s", "warning", "text"), [
            (
                datetime.fromtimestamp(event.wall_s).astimezone().isoformat(timespec="milliseconds"),
                round(event.elapsed_s, 6),
                int(event.warning),
                event.text,
            )
            for event in self.store.events
        ]

    def redraw(self) -> None:
        if not (new := self.store.event_count - self._listed):
            return
        self._listed = self.store.event_count
        for event in list(self.store.events)[-new:]:
            line = QListWidgetItem(f"{clock_time(event)}  {'⚠ ' if event.warning else ''}{event.text}")
            line.setToolTip(f"At {event.elapsed_s:.1f} s on the charts' clock")
            line.setForeground(QColor(self.theme["warn" if event.warning else "muted"]))
            self.lines.insertItem(0, line)
        while self.lines.count() > KEEP_EVENTS:
            self.lines.takeItem(KEEP_EVENTS)

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        self.lines.clear()
        self._listed = 0
