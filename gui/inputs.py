"""Keys, wheels and typed numbers, made safe beside a transmitter."""

import re
from collections.abc import Callable

from PySide6.QtCore import QEvent, QLocale, QObject, Qt, QTimer, Signal
from PySide6.QtGui import QKeyEvent, QValidator, QWheelEvent
from PySide6.QtWidgets import QApplication, QComboBox, QDoubleSpinBox, QWidget

# Three digits after the mark could be thousands, so they are not taken.
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d{0,2}|[.,]\d{1,2})")
_KEY_EVENTS = frozenset({QEvent.Type.ShortcutOverride, QEvent.Type.KeyPress, QEvent.Type.KeyRelease})


class NumberBox(QDoubleSpinBox):
    """A point and a comma are both the decimal mark, whatever the locale. The wheel and PageUp do nothing."""

    misread = Signal(str)
    """What was entered is no number in range, and the value stays as it was."""

    def __init__(self) -> None:
        super().__init__()
        self.setLocale(QLocale.c())
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def validate(self, text: str, position: int) -> tuple[QValidator.State, str, int]:
        # Never Invalid: Qt would drop that key and take the rest, which makes 15 of 1,5.
        state = QValidator.State.Intermediate if self._read(text) is None else QValidator.State.Acceptable
        return state, text, position

    def valueFromText(self, text: str) -> float:
        value = self._read(text)
        return self.value() if value is None else value

    def fixup(self, text: str) -> str:
        self.misread.emit(text.removesuffix(self.suffix()))
        return text

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            # Drops what was typed, which leaving the box would otherwise commit.
            self.setValue(self.value())
        if event.key() in (Qt.Key.Key_Escape, Qt.Key.Key_PageUp, Qt.Key.Key_PageDown):
            event.ignore()
        else:
            super().keyPressEvent(event)

    def stepBy(self, steps: int) -> None:
        # With Ctrl held, Qt takes ten steps at once.
        super().stepBy(max(-1, min(steps, 1)))

    def wheelEvent(self, event: QWheelEvent) -> None:
        # Also with the focus, which stays long after a value was typed.
        event.ignore()

    def _read(self, text: str) -> float | None:
        text = text.removesuffix(self.suffix()).strip().removesuffix(self.suffix().strip())
        text = text.strip().replace("−", "-")
        if not _NUMBER.fullmatch(text):
            return None
        value = float(text.replace(",", "."))
        return value if self.minimum() <= value <= self.maximum() else None


class Choice(QComboBox):
    """A drop-down list that a passing wheel leaves alone."""

    def __init__(self) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def wheelEvent(self, event: QWheelEvent) -> None:
        event.ignore()


class Escape(QObject):
    """Calls `pressed` for Esc anywhere in `window`. Menus and dialogs swallow a shortcut, but not this.

    They still get the key, and so close as usual.
    """

    def __init__(self, window: QWidget, pressed: Callable[[], None]) -> None:
        super().__init__(window)
        self._window, self._pressed = window, pressed
        self._down = False
        if application := QApplication.instance():
            application.installEventFilter(self)

    def release(self) -> None:
        if application := QApplication.instance():
            application.removeEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if not (isinstance(event, QKeyEvent) and event.type() in _KEY_EVENTS):
            return False
        if event.key() != Qt.Key.Key_Escape or not (isinstance(watched, QWidget) and self._ours(watched)):
            return False
        if event.type() == QEvent.Type.ShortcutOverride:
            # So that it comes as a key press, and not as the action's shortcut too.
            event.accept()
            return True
        if event.type() == QEvent.Type.KeyRelease:
            self._down = False
        elif not (self._down or event.isAutoRepeat()):
            # One press passes here once for each widget up to the window.
            self._down = True
            QTimer.singleShot(0, self, self._lift)
            self._pressed()
        return False

    def _lift(self) -> None:
        self._down = False

    def _ours(self, widget: QWidget) -> bool:
        while (parent := widget.parentWidget()) is not None:
            widget = parent
        # A file dialog's list of completions has no parent.
        return widget is self._window or widget.windowType() == Qt.WindowType.Popup
