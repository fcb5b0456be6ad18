"""Text that is never taken for markup: names come from files and devices."""

import html
from collections.abc import Sequence

from PySide6.QtCore import Qt
from PySide6.QtGui import QPainter, QPaintEvent
from PySide6.QtWidgets import QLabel, QSizePolicy, QWidget

from twin.station.terms import explain


class Label(QLabel):
    """Plain text. `name` picks its look in the style sheet."""

    def __init__(self, text: str = "", name: str = "", parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setObjectName(name)
        self.setText(text)


class Line(Label):
    """One line that ends in an ellipsis where there is no room, and so never widens the window.

    It keeps its text itself: a QLabel has the whole window laid out again at each change.
    """

    def __init__(self, text: str = "", name: str = "") -> None:
        super().__init__("", name)
        self._text = text
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def text(self) -> str:
        return self._text

    def say(self, text: str, in_full: Sequence[str] = ()) -> None:
        """The tool tip gives `in_full`, or else all of `text` and what its terms mean."""
        text = " ".join(text.split())
        if text != self.text():
            self._text = text
            self.setAccessibleName(text)
            self.setToolTip("".join(map(tip, in_full or [text, *explain(text)])))
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        area = self.contentsRect()
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, area.width())
        with QPainter(self) as painter:
            painter.drawText(area, self.alignment(), text)


def tip(text: str) -> str:
    """`text` for a tool tip, which has no plain mode."""
    return f"<p>{html.escape(text)}</p>" if text else ""
