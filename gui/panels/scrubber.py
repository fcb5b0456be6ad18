"""The timeline's track: where the recording is, how much is indexed, and its bookmarks."""

from PySide6.QtCore import QEvent, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QHelpEvent, QMouseEvent, QPainter, QPaintEvent, QPalette, QPolygonF
from PySide6.QtWidgets import QSizePolicy, QToolTip, QWidget

from gui.labels import tip
from gui.theme import THEMES
from twin.station import Bookmark, Timeline

_MARGIN = 9
# A click this near a bookmark, in pixels, is meant for it.
_REACH = 5


def clock(seconds: float) -> str:
    """As the charts and the events give a time."""
    return f"{seconds:z.2f} s"


class Scrubber(QWidget):
    """Gives `sought` as it is clicked or dragged."""

    sought = Signal(float)

    def __init__(self) -> None:
        super().__init__()
        self.setAccessibleName("Position in the recording")
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.setMinimumSize(120, 24)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self._timeline = Timeline(0.0, 0.0, 0.0)
        self._at = 0
        self._held: float | None = None

    def show_at(self, timeline: Timeline, position_s: float) -> None:
        before, self._timeline = (self._timeline, self._at), timeline
        self._at = round(self.x_of(position_s))
        if before != (timeline, self._at):
            self.update()

    def x_of(self, elapsed_s: float) -> float:
        start_s, end_s = self._timeline.start_s, self._timeline.end_s
        share = (elapsed_s - start_s) / (end_s - start_s) if end_s > start_s else 0.0
        return _MARGIN + min(max(share, 0.0), 1.0) * (self.width() - 2 * _MARGIN)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            x = event.position().x()
            self._hold(bookmark.elapsed_s if (bookmark := self._bookmark_at(x)) else self._time_at(x))

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._held is not None:
            self._hold(self._time_at(event.position().x()))

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        self._held = None
        self.update()

    def event(self, event: QEvent) -> bool:
        if not (isinstance(event, QHelpEvent) and event.type() == QEvent.Type.ToolTip):
            return super().event(event)
        words = clock(elapsed_s := self._time_at(event.pos().x()))
        if bookmark := self._bookmark_at(event.pos().x()):
            words = f"{clock(bookmark.elapsed_s)}  {bookmark.note}"
        elif elapsed_s > self._timeline.indexed_s:
            words += " is not indexed yet, so going there takes a while."
        QToolTip.showText(event.globalPos(), tip(words), self)
        return True

    def paintEvent(self, event: QPaintEvent) -> None:
        dark = self.palette().color(QPalette.ColorRole.WindowText).lightness() > 127
        theme, timeline, y = THEMES["dark" if dark else "light"], self._timeline, self.height() / 2 + 2
        at = self._at if self._held is None else self.x_of(self._held)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(Qt.PenStyle.NoPen)
            for role, right, half in (
                ("line", self.x_of(timeline.end_s), 1.0),
                ("faint", self.x_of(timeline.indexed_s), 2.5),
                ("track", min(at, self.x_of(timeline.indexed_s)), 2.5),
            ):
                painter.setBrush(QColor(theme[role]))
                painter.drawRoundedRect(QRectF(_MARGIN, y - half, right - _MARGIN, 2 * half), half, half)
            painter.setBrush(QColor(theme["text"]))
            painter.drawEllipse(QPointF(at, y), 6, 6)
            painter.setBrush(QColor(theme["truth"]))
            for x in (self.x_of(bookmark.elapsed_s) for bookmark in timeline.bookmarks):
                painter.drawPolygon(
                    QPolygonF([QPointF(x - 5, y - 12), QPointF(x + 5, y - 12), QPointF(x, y - 3)])
                )

    def _hold(self, elapsed_s: float) -> None:
        self._held = elapsed_s
        self.update()
        self.sought.emit(elapsed_s)

    def _time_at(self, x: float) -> float:
        share = min(max((x - _MARGIN) / (self.width() - 2 * _MARGIN), 0.0), 1.0)
        return self._timeline.start_s + share * (self._timeline.end_s - self._timeline.start_s)

    def _bookmark_at(self, x: float) -> Bookmark | None:
        near = min(self._timeline.bookmarks, key=lambda b: abs(self.x_of(b.elapsed_s) - x), default=None)
        return near if near and abs(self.x_of(near.elapsed_s) - x) <= _REACH else None
