"""The event log, newest first."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from PySide6.QtCore import QModelIndex, QPersistentModelIndex, QRect, QSize, Qt
from PySide6.QtGui import QColor, QFontMetrics, QPainter, QResizeEvent
from PySide6.QtWidgets import QListWidget, QListWidgetItem, QStyledItemDelegate, QStyleOptionViewItem

from gui.labels import tip
from gui.link import Link
from gui.models.store import KEEP_EVENTS
from gui.panels.base import DataPanel
from gui.panels.scrubber import clock
from gui.theme import Theme
from twin.station.summary import clock_time
from twin.station.terms import explain

_MOMENT = Qt.ItemDataRole.UserRole
_FOLDED_LINES = 2
_PAD = 2


class _Folded(QStyledItemDelegate):
    """Gives an event two lines at most, unless it is the one that was clicked."""

    def __init__(self, lines: QListWidget) -> None:
        super().__init__(lines)
        self._lines = lines
        self.opened = ""
        """Its text, so that it stays unfolded when a seek lists the events anew."""

    def sizeHint(self, option: QStyleOptionViewItem, index: QModelIndex | QPersistentModelIndex) -> QSize:
        return QSize(self._width, len(self._rows(index)) * self._lines.fontMetrics().lineSpacing() + _PAD)

    def paint(
        self, painter: QPainter, option: QStyleOptionViewItem, index: QModelIndex | QPersistentModelIndex
    ) -> None:
        area, step = option.rect, self._lines.fontMetrics().lineSpacing()
        if self.opened == index.data():
            painter.fillRect(area, self._lines.palette().window())
        painter.setPen(index.data(Qt.ItemDataRole.ForegroundRole).color())
        for number, row in enumerate(self._rows(index)):
            place = QRect(area.x() + _PAD, area.y() + number * step + _PAD // 2, area.width(), step)
            painter.drawText(place, Qt.AlignmentFlag.AlignLeft, row)

    @property
    def _width(self) -> int:
        return max(self._lines.width() - self._lines.verticalScrollBar().sizeHint().width() - 4 * _PAD, 40)

    def _rows(self, index: QModelIndex | QPersistentModelIndex) -> list[str]:
        most = None if self.opened == index.data() else _FOLDED_LINES
        return _wrapped(index.data(), self._lines.fontMetrics(), self._width, most)


def _wrapped(text: str, metrics: QFontMetrics, width: int, most: int | None) -> list[str]:
    rows: list[str] = []
    while metrics.horizontalAdvance(text) > width and len(rows) + 1 != most:
        fits = max(len(metrics.elidedText(text, Qt.TextElideMode.ElideRight, width)) - 1, 1)
        # A path may have no space to break at.
        end = space if (space := text.rfind(" ", 0, fits + 1)) > 0 else fits
        rows.append(text[:end])
        text = text[end:].lstrip()
    return [*rows, metrics.elidedText(text, Qt.TextElideMode.ElideRight, width)]


class EventsPanel(DataPanel):
    """The event log, newest first. A click unfolds a long event, and goes to that of a recording."""

    period_s = 0.2

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Events")
        self.lines = QListWidget()
        self._folded = _Folded(self.lines)
        self.lines.setItemDelegate(self._folded)
        self.lines.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.lines.itemClicked.connect(self._clicked)
        self.lines.setSpacing(1)
        self.lines.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.lines.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.body.addWidget(self.lines)
        self._listed = self._resets = 0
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
        if self._resets != self.store.event_resets:
            self._resets = self.store.event_resets
            self._forget()
        if not (new := self.store.event_count - self._listed):
            return
        self._listed = self.store.event_count
        for event in list(self.store.events)[-new:]:
            when = clock(event.elapsed_s) if event.recorded else clock_time(event)
            line = QListWidgetItem(f"{when}  {'⚠ ' if event.warning else ''}{event.text}")
            hint = (
                "Click to go there." if event.recorded else f"At {event.elapsed_s:.1f} s on the charts' clock"
            )
            line.setToolTip("".join(map(tip, [event.text, *explain(event.text), hint])))
            line.setData(_MOMENT, event.elapsed_s if event.recorded else None)
            line.setForeground(QColor(self.theme["warn" if event.warning else "muted"]))
            self.lines.insertItem(0, line)
        while self.lines.count() > KEEP_EVENTS:
            self.lines.takeItem(KEEP_EVENTS)

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        self._forget()

    def resizeEvent(self, event: QResizeEvent) -> None:
        # The rows' heights follow the width, also while the panel is hidden.
        self.lines.doItemsLayout()

    def _forget(self) -> None:
        self.lines.clear()
        self._listed = 0

    def _clicked(self, line: QListWidgetItem) -> None:
        self._folded.opened = "" if self._folded.opened == line.text() else line.text()
        self.lines.doItemsLayout()
        if (elapsed_s := line.data(_MOMENT)) is not None:
            self.link.go_to(elapsed_s)
