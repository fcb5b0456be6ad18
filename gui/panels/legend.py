"""The key above a plot. A click on an entry hides its trace, and another brings it back."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from PySide6.QtCore import QEvent, QRect, QSize, Qt, Signal
from PySide6.QtGui import QFont, QFontMetrics, QMouseEvent, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import QSizePolicy, QWidget

from gui.labels import tip
from gui.models.store import HUES
from gui.overlay import Stroke, shade
from gui.plot import small_font
from gui.theme import THEMES, Theme
from twin.station.terms import explain

Entry: TypeAlias = tuple[str, str, str] | tuple[str, str, str, Sequence[Stroke]]
"""A sign, its colour's role, the words for it, and perhaps the strokes that it stands for."""

_SIGN_PIXELS, _GAP_PIXELS = 15, 8
_LINES = {"━": Qt.PenStyle.SolidLine, "┅": Qt.PenStyle.DotLine}


class Item(NamedTuple):
    """An entry with its strokes. One without any is only a remark."""

    sign: str
    role: str
    words: str
    strokes: Sequence[Stroke]

    @property
    def hidden(self) -> bool:
        return bool(self.strokes) and all(stroke.hidden for stroke in self.strokes)


def resolve(entry: Entry, strokes: Sequence[Stroke]) -> Item:
    """An entry that names no strokes stands for those in its colour, and "track" for every track's."""
    if len(entry) == 4:
        return Item(*entry)
    sign, role, words = entry
    roles = HUES if role == "track" else (role,)
    return Item(sign, role, words, [stroke for stroke in strokes if sign and stroke.role in roles])


def places(items: Sequence[Item], width: int) -> list[QRect]:
    """Where each item lies, in rows of that width."""
    metrics, found = QFontMetrics(small_font()), []
    left = top = 0
    for item in items:
        wide = min(_SIGN_PIXELS * bool(item.sign) + metrics.horizontalAdvance(item.words) + 2, width)
        if left and left + wide > width:
            left, top = 0, top + metrics.height()
        found.append(QRect(left, top, wide, metrics.height()))
        left += wide + _GAP_PIXELS
    return found


def paint(painter: QPainter, items: Sequence[Item], width: int, theme: Theme) -> None:
    font = small_font()
    for item, place in zip(items, places(items, width), strict=True):
        _paint_sign(painter, item, place, theme)
        place.setLeft(place.left() + _SIGN_PIXELS * bool(item.sign))
        font.setStrikeOut(item.hidden)
        painter.setFont(font)
        painter.setPen(shade(theme, "faint" if item.hidden else "muted"))
        words = QFontMetrics(font).elidedText(item.words, Qt.TextElideMode.ElideRight, place.width())
        painter.drawText(place, Qt.AlignmentFlag.AlignVCenter | Qt.TextFlag.TextDontClip, words)


def _paint_sign(painter: QPainter, item: Item, place: QRect, theme: Theme) -> None:
    colour = shade(theme, "faint" if item.hidden else item.role)
    box = QRect(place.left(), place.top(), _SIGN_PIXELS - 3, place.height())
    if item.sign in _LINES:
        # Drawn, since few fonts have these signs.
        painter.setPen(QPen(colour, 2, _LINES[item.sign], Qt.PenCapStyle.FlatCap))
        painter.drawLine(box.left(), box.center().y() + 1, box.right() + 1, box.center().y() + 1)
        return
    font = small_font()
    font.setWeight(QFont.Weight.Bold)
    painter.setFont(font)
    painter.setPen(colour)
    painter.drawText(box, Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextDontClip, item.sign)


class Legend(QWidget):
    """Its words are plain text. The window is laid out again only when it needs another row."""

    toggled = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.items: Sequence[Item] = ()
        self._theme = THEMES["dark"]
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.setSizePolicy(policy)
        self.setMouseTracking(True)

    def write(self, items: Sequence[Item], theme: Theme) -> None:
        self.items, self._theme = [item for item in items if item.words], theme
        self.setAccessibleName(", ".join(item.words for item in self.items))
        traces = any(item.strokes for item in self.items)
        hint = "Click an entry to hide its trace, or to show it again." if traces else ""
        self.setToolTip("".join(map(tip, [*explain(self.accessibleName()), hint])))
        if self.heightForWidth(self.width()) != self.height():
            self.updateGeometry()
        self.update()

    def place_of(self, words: str) -> QRect:
        """Of the first entry that begins with `words`."""
        pairs = zip(self.items, places(self.items, self.width()), strict=True)
        return next(place for item, place in pairs if item.words.startswith(words))

    def heightForWidth(self, width: int) -> int:
        found = places(self.items, width)
        return found[-1].bottom() + 1 if found else QFontMetrics(small_font()).height()

    def minimumSizeHint(self) -> QSize:
        return QSize(0, QFontMetrics(small_font()).height())

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            paint(painter, self.items, self.width(), self._theme)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if event.button() != Qt.MouseButton.LeftButton or not (item := self._under(event)):
            event.ignore()
            return
        hidden = not item.hidden
        for stroke in item.strokes:
            stroke.hidden = hidden
        self.update()
        self.toggled.emit()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self.setCursor(
            Qt.CursorShape.PointingHandCursor if self._under(event) else Qt.CursorShape.ArrowCursor
        )

    def leaveEvent(self, event: QEvent) -> None:
        self.unsetCursor()

    def _under(self, event: QMouseEvent) -> Item | None:
        pairs = zip(self.items, places(self.items, self.width()), strict=True)
        at = event.position().toPoint()
        return next((item for item, place in pairs if item.strokes and place.contains(at)), None)
