"""A form made from the scenario's schema. An empty field is a key that is left out."""

from collections.abc import Callable
from functools import partial
from typing import Any

from PySide6.QtCore import QEvent, QObject, Qt, QTimer, Signal
from PySide6.QtGui import QKeyEvent, QKeySequence
from PySide6.QtWidgets import QFormLayout, QFrame, QLineEdit, QPlainTextEdit, QScrollArea, QWidget

from gui.editor.editing import Editing, Snapshot
from gui.editor.pages import Page
from gui.inputs import Choice
from gui.labels import Label, tip
from gui.theme import set_tone
from twin.errors import InputError
from twin.scenario import Draft
from twin.scenario.draft import value
from twin.scenario.schema import Key

_HOW = {"list": "Put commas between the values.", "rows": "One row a line. Shift+Enter starts a new one."}
# The least and the most that a box of rows shows.
_LINES = (3, 8)
# Room under a refused box for its message.
_MESSAGE_PX = 70


class Field(QObject):
    """One key's box, and the message under it."""

    def __init__(self, key: Key, parent: QWidget, entered: Callable[["Field"], None]) -> None:
        super().__init__(parent)
        self.key = key
        self.message = Label(name="note")
        self.message.setWordWrap(True)
        set_tone(self.message, "bad")
        self.good = self.sent = ""
        """The text of what the scene holds, and that which was last entered."""
        self._entered = entered
        self.box: QLineEdit | QPlainTextEdit | Choice
        if key.kind == "choice":
            self.box = Choice()
            self.box.addItems(["", *map(key.show, key.choices)])
            self.box.activated.connect(self.enter)
        elif key.kind == "rows":
            self.box = QPlainTextEdit()
            self.box.setTabChangesFocus(True)
            self.box.textChanged.connect(self._fit)
            self._fit()
        else:
            self.box = QLineEdit()
        self.box.setMinimumWidth(60)
        self.box.setAccessibleName(key.key)
        self.box.installEventFilter(self)
        bounds = f"{key.bounds[0].upper()}{key.bounds[1:]}." if key.bounds else ""
        hints = (key.key, key.meaning, bounds, _HOW.get(key.kind, ""))
        self.label = Label(next(part for part in key.key.split(".")[::-1] if not part.isdecimal()))
        for widget in (self.label, self.box):
            widget.setToolTip("".join(map(tip, hints)))

    @property
    def text(self) -> str:
        if isinstance(self.box, Choice):
            return self.box.currentText() if self.box.currentIndex() else ""
        return self.box.text() if isinstance(self.box, QLineEdit) else self.box.toPlainText()

    @property
    def value(self) -> Any:
        if isinstance(self.box, Choice):
            return (None, *self.key.choices)[self.box.currentIndex()]
        return self.key.read(self.text)

    def enter(self) -> None:
        if self.text != self.sent:
            self.sent = self.text
            self._entered(self)

    def show(self, now: Snapshot) -> None:
        """What is being typed, or was refused, stays."""
        key, untouched = self.key, self.text == self.good == self.sent
        given = value(now.data, key.key)
        self.good = key.show(given)
        set_tone(self.label, "unset" if given is None else "plain")
        table, _, name = key.key.partition(".")
        default = value(now.scenario, key.key) if given is None else None
        if table == "impairments" and given is None and default is None:
            default = now.scenario.impairments.value(name)
        default = key.default if default is None else default
        words = f"{default:.5g}" if isinstance(default, float) and abs(default) < 1e4 else key.show(default)
        if isinstance(self.box, Choice):
            self.box.setItemText(0, f"(default: {words})" if words else "(default)")
        else:
            self.box.setPlaceholderText("" if default == {} else words)
        if untouched:
            self.revert()

    def revert(self) -> None:
        self.sent = self.good
        self.say("")
        if self.text == self.good:
            return
        if isinstance(self.box, Choice):
            self.box.setCurrentIndex(max(0, self.box.findText(self.good)))
        elif isinstance(self.box, QLineEdit):
            self.box.setText(self.good)
        else:
            self.box.setPlainText(self.good)

    def say(self, fault: str) -> None:
        if fault != self.message.text():
            self.message.setText(fault)
            set_tone(self.box, "bad" if fault else "plain")
            if (body := self.box.parentWidget()) and isinstance(rows := body.layout(), QFormLayout):
                rows.setRowVisible(self.message, bool(fault))

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.FocusOut:
            self.enter()
        if not isinstance(event, QKeyEvent):
            return False
        if event.type() == QEvent.Type.ShortcutOverride:
            # With nothing being typed, undo is the scene's and not the box's.
            keys = QKeySequence.StandardKey
            return self.text == self.sent and (event.matches(keys.Undo) or event.matches(keys.Redo))
        if event.type() == QEvent.Type.KeyPress and event.key() == Qt.Key.Key_Escape:
            self.revert()
        elif event.type() == QEvent.Type.KeyPress and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            if isinstance(self.box, QPlainTextEdit) and event.modifiers() & Qt.KeyboardModifier.ShiftModifier:
                self.box.insertPlainText("\n")
            else:
                self.enter()
            return True
        return False

    def _fit(self) -> None:
        lines = min(max(self.text.count("\n") + 1, _LINES[0]), _LINES[1])
        self.box.setFixedHeight(lines * (self.box.fontMetrics().lineSpacing() + 1) + 12)


class Form(QScrollArea):
    answered = Signal(str)
    """After each entry, with any refusal whose field is no longer on show."""

    def __init__(self, editing: Editing) -> None:
        super().__init__()
        self.fields: dict[str, Field] = {}
        self._editing = editing
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    @property
    def refused(self) -> list[Field]:
        return [field for field in self.fields.values() if field.message.text()]

    def open(self, page: Page) -> None:
        self.flush()
        body = QWidget()
        body.setObjectName("panel")
        rows = QFormLayout(body)
        rows.setContentsMargins(6, 2, 6, 2)
        rows.setVerticalSpacing(3)
        self.fields = {}
        for heading, keys in page:
            rows.addRow(Label(heading, "title"))
            for key in keys:
                field = self.fields[key.key] = Field(key, body, self._enter)
                rows.addRow(field.label, field.box)
                rows.addRow(field.message)
                rows.setRowVisible(field.message, False)
        self.refresh()
        if former := self.takeWidget():
            # Later, since one of its boxes may be in the middle of an event.
            former.setParent(self)
            former.deleteLater()
        self.setWidget(body)

    def refresh(self) -> None:
        for field in self.fields.values():
            field.show(self._editing.now)

    def flush(self) -> None:
        """Enter what has been typed so far."""
        for field in self.fields.values():
            field.enter()

    def revert(self) -> None:
        for field in self.fields.values():
            field.revert()

    def _enter(self, field: Field) -> None:
        """Some keys are valid only together, so those that were refused are tried again with this one."""
        together = {each.key.key: each.value for each in (*self.refused, field)}
        texts = {key: self.fields[key].text for key in together if key in self.fields}
        alone = {field.key.key: field.value}

        def edit(draft: Draft) -> dict[str, Any]:
            try:
                draft.change(together)
            except InputError:
                draft.change(alone)
                return alone
            return together

        def done(made: dict[str, Any] | None, fault: str) -> None:
            on_show = field in self.fields.values()
            for key in made or () if on_show else ():
                if self.fields[key].text == texts[key]:
                    self.fields[key].revert()
            if fault and on_show:
                field.say(fault)
                QTimer.singleShot(0, field, partial(self.ensureWidgetVisible, field.box, 0, _MESSAGE_PX))
            self.answered.emit("" if on_show else fault)

        self._editing.do(edit, done)
