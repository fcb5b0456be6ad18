"""The event log, newest first."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QListWidget, QListWidgetItem

from gui.link import Link
from gui.models.store import KEEP_EVENTS
from gui.panels.base import Panel
from gui.theme import Theme


class EventsPanel(Panel):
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

    def redraw(self) -> None:
        if not (new := self.store.event_count - self._listed):
            return
        self._listed = self.store.event_count
        for event in list(self.store.events)[-new:]:
            line = QListWidgetItem(f"{event.elapsed_s:.1f} s  {'⚠ ' if event.warning else ''}{event.text}")
            line.setForeground(QColor(self.theme["warn" if event.warning else "muted"]))
            self.lines.insertItem(0, line)
        while self.lines.count() > KEEP_EVENTS:
            self.lines.takeItem(KEEP_EVENTS)

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        self.lines.clear()
        self._listed = 0
