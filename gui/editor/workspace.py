"""The editor's widgets: the tools, the list of things, the floor plan, the form and the messages."""

import math
from collections.abc import Mapping
from operator import methodcaller

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QActionGroup, QKeyEvent
from PySide6.QtWidgets import (
    QHBoxLayout,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QSizePolicy,
    QSplitter,
    QToolBar,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from gui.editor import pages
from gui.editor.editing import Edit, Editing
from gui.editor.floor_plan import TOOLS, FloorPlan
from gui.editor.form import Form
from gui.inputs import NumberBox
from gui.labels import Label, Line, tip
from gui.theme import Theme, set_tone

_KEY = Qt.ItemDataRole.UserRole
_WIDTHS_PX = (140, 600, 360)
_FOR_BODIES = ("Path", "Circle")
_BAR = ("New", "Open", "Bundled", "From running", "", "Save", "Save as", "", "Undo", "Redo", "", "Run")
_LEGEND = "The tinted sector is where the controller searches. A dashed box is the room as it was measured."


class Workspace(QWidget):
    def __init__(self, commands: Mapping[str, QAction]) -> None:
        super().__init__()
        self.editing = Editing(self)
        self.plan, self.form, self.entries = FloorPlan(self.editing), Form(self.editing), QListWidget()
        self.file_bar, self.tool_bar = QToolBar(), QToolBar()
        self.name, self.hint, self.checks = Line(), Line(name="note"), Line()
        self.message = Label()
        self.speed, self.typed = NumberBox(), QLineEdit()
        self.tools: dict[str, QAction] = {}
        self.chosen = "node"
        self._names: dict[str, str] = {}
        self._page = ("", "")
        self._group = QActionGroup(self)
        self._cursor = Line(name="note")
        self._fill_bars(commands)
        self._lay_out()
        self.editing.changed.connect(self._refresh)
        self.entries.currentItemChanged.connect(lambda item: self.choose(item.data(_KEY)) if item else None)
        self.plan.picked.connect(self.choose)
        self.plan.edited.connect(self.edit)
        self.plan.finished.connect(self.tools["Select"].trigger)
        self.plan.hovered.connect(self._cursor.say)
        self.form.answered.connect(lambda fault: self.say(fault or self.editing.now.note, bool(fault)))
        self.tools["Select"].trigger()
        self._refresh()
        self.say(
            "This is a new scene. Place things with the tools, or start from a bundled or the running one."
        )

    def edit(self, edit: Edit) -> None:
        """Make an edit and say how it went. If it returns a key, that thing is chosen."""

        def done(key: object, fault: str) -> None:
            self.say(f"Not changed. {fault}" if fault else self.editing.now.note, bool(fault))
            if isinstance(key, str):
                self.choose(key)

        self.form.flush()
        self.editing.do(edit, done)

    def choose(self, key: str) -> None:
        """Show that entry's form, and mark it on the plan."""
        self.chosen = self.plan.chosen = key = key if key in self._names else "node"
        if self._page != (key, self._names[key]):
            self._page = key, self._names[key]
            self.form.open(pages.page(*self._page))
        self.entries.blockSignals(True)
        self.entries.setCurrentRow(
            next(r for r in range(self.entries.count()) if self.entries.item(r).data(_KEY) == key)
        )
        self.entries.blockSignals(False)
        for name in _FOR_BODIES:
            if self.tools[name].isChecked() and not pages.is_body(key):
                self.tools["Select"].trigger()
            self.tools[name].setEnabled(pages.is_body(key))
        self.tools["Remove"].setEnabled(key not in pages.SETTINGS)
        self.plan.update()

    def say(self, text: str, bad: bool = False) -> None:
        self.message.setText(" ".join(text.split()))
        self.message.setToolTip(tip(text))
        set_tone(self.message, "bad" if bad else "plain")

    def restyle(self, theme: Theme) -> None:
        self.plan.theme = theme
        self.setStyleSheet(
            "QToolBar { background: transparent; padding: 0; spacing: 3px; }"
            f"QToolButton {{ background: {theme['window']}; padding: 3px 6px; }}"
            f"QToolButton:checked {{ background: {theme['line']}; border-color: {theme['track']}; }}"
            f"QToolButton:disabled {{ background: transparent; border-color: {theme['grid']}; }}"
            "QToolButton::menu-indicator { image: none; }"
            f'QLabel[tone="unset"] {{ color: {theme["muted"]}; }}'
            f"QListWidget::item:disabled {{ color: {theme['muted']}; }}"
            "QSplitter::handle { background: transparent; }"
            f"QPlainTextEdit {{ background: {theme['window']}; border: 1px solid {theme['line']}; }}"
            f"QPlainTextEdit:focus {{ border-color: {theme['track']}; }}"
            f'QPlainTextEdit[tone="bad"] {{ border-color: {theme["bad"]}; }}'
        )
        self.plan.update()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Delete and (self.plan.hasFocus() or self.entries.hasFocus()):
            self.tools["Remove"].trigger()
        elif event.key() == Qt.Key.Key_Escape:
            self.tools["Select"].trigger()
        else:
            event.ignore()

    def _refresh(self) -> None:
        now = self.editing.now
        things = pages.things(now)
        if (names := pages.SETTINGS | things) != self._names:
            self._names = names
            self.entries.blockSignals(True)
            self.entries.clear()
            for heading, group in (("Settings", pages.SETTINGS), ("In the scene", things)):
                self.entries.addItem(item := QListWidgetItem(heading))
                item.setFlags(Qt.ItemFlag.NoItemFlags)
                for key, name in group.items():
                    self.entries.addItem(item := QListWidgetItem(f"  {name}"))
                    item.setData(_KEY, key)
            self.entries.blockSignals(False)
        self.choose(self.chosen)
        self.form.refresh()
        self.tools["Room"].setEnabled(now.scenario.room is None)
        self.name.say(f"{now.name}{' (not saved)' if now.modified else ''}", [str(now.path or now.name)])
        found = [f"It cannot run. {now.obstacle}"] if now.obstacle else now.warnings
        count = f"1 of {len(found)}: " if len(found) > 1 else ""
        self.checks.say(f"⚠ {count}{found[0]}" if found else "Ready to run.", found)
        set_tone(self.checks, "bad" if now.obstacle else "warn" if found else "good")

    def _take(self, tool: QAction) -> None:
        self.plan.take(tool.text())
        self.hint.say(TOOLS[tool.text()], [TOOLS[tool.text()], _LEGEND])
        placing = tool.text() != "Select"
        if self.typed.hasFocus():
            self.plan.setFocus()
        self.typed.clear()
        self.typed.setEnabled(placing)
        if placing:
            self.typed.setFocus()
        self.typed.setPlaceholderText(f"or type {self.plan.wanted}" if placing else "")

    def _place_typed(self) -> None:
        try:
            numbers = [float(part) for part in self.typed.text().replace("−", "-").split(",")]
        except ValueError:
            numbers = []
        if fault := self.plan.place(numbers if all(map(math.isfinite, numbers)) else []):
            self.say(fault, True)

    def _remove(self) -> None:
        key = self.chosen
        self.form.revert()
        # At once: the next of its kind takes its key, and a second press must not remove that too.
        self.choose("node")
        self.edit(methodcaller("remove", key))

    def _fill_bars(self, commands: Mapping[str, QAction]) -> None:
        for name in _BAR:
            if not name:
                self.file_bar.addSeparator()
                continue
            self.file_bar.addAction(commands[name])
            if isinstance(button := self.file_bar.widgetForAction(commands[name]), QToolButton):
                button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        for name, hint in TOOLS.items():
            if name == _FOR_BODIES[0]:
                self._tool("Room", "Put a box of walls around the scene.")
                self.tool_bar.addSeparator()
            self._group.addAction(self._tool(name, hint)).setCheckable(True)
        self.speed.setRange(0.01, 1000)
        self.speed.setSingleStep(0.1)
        self.speed.setSuffix(" m/s")
        self.speed.setValue(self.plan.speed_m_s)
        self.speed.setToolTip("The speed along the next path or circle that you draw")
        self.speed.setAccessibleName("Speed")
        self.speed.valueChanged.connect(lambda speed: setattr(self.plan, "speed_m_s", speed))
        self.speed.misread.connect(lambda text: self.say(f"{text} is no speed. Use 0.01 to 1000 m/s.", True))
        self.tool_bar.addWidget(self.speed)
        self.typed.setFixedWidth(self.fontMetrics().horizontalAdvance("or type x1, y1, x2, y2, x3, y3"))
        self.typed.setToolTip("Take a tool, and type its place here in metres instead of clicking")
        self.typed.setAccessibleName("Place")
        self.typed.returnPressed.connect(self._place_typed)
        self.tool_bar.addWidget(self.typed)
        self.tool_bar.addSeparator()
        self._tool("Remove", "Remove the chosen thing (Delete).").triggered.connect(self._remove)
        self.tools["Room"].triggered.connect(lambda: self.edit(methodcaller("add_room")))
        self._group.triggered.connect(self._take)

    def _tool(self, name: str, hint: str) -> QAction:
        action = self.tools[name] = self.tool_bar.addAction(name)
        action.setToolTip(tip(hint))
        return action

    def _lay_out(self) -> None:
        self.name.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self._cursor.setAlignment(self.name.alignment())
        self._cursor.setFixedWidth(self.fontMetrics().horizontalAdvance("x -00.00 m, y 00.00 m"))
        self.message.setWordWrap(True)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        # Fixed, so that a message never moves the plan under the mouse.
        self.message.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 2)
        self.message.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.entries.setAccessibleName("Settings and things")
        self.entries.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        top, under = QHBoxLayout(), QHBoxLayout()
        top.addWidget(self.file_bar)
        top.addWidget(self.name, 1)
        under.addWidget(self.hint, 1)
        under.addWidget(self._cursor)
        columns = QSplitter()
        columns.setChildrenCollapsible(False)
        for index, widget in enumerate((self.entries, self.plan, self.form)):
            columns.addWidget(widget)
            columns.setStretchFactor(index, int(widget is self.plan))
        self.plan.setMinimumWidth(80)
        columns.setSizes(list(_WIDTHS_PX))
        rows = QVBoxLayout(self)
        rows.setContentsMargins(0, 0, 0, 0)
        rows.setSpacing(3)
        rows.addLayout(top)
        rows.addWidget(self.tool_bar)
        rows.addWidget(columns, 1)
        rows.addLayout(under)
        rows.addWidget(self.message)
        rows.addWidget(self.checks)
