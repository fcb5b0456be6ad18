"""The right end of the menu bar: whether a calibration is in force, and a button for each task's layout."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QActionGroup, QKeySequence
from PySide6.QtWidgets import QHBoxLayout, QSizePolicy, QToolButton, QWidget

from gui.labels import Line, tip
from gui.models.store import Store
from gui.plans import TASKS
from gui.theme import set_tone

_CALIBRATION_WIDTH = 330


class Tasks(QWidget):
    """`choose` is called with a task's name."""

    def __init__(self, choose: Callable[[str], None]) -> None:
        super().__init__()
        self.commands: dict[str, QAction] = {}
        self.calibration = Line(name="note")
        self.calibration.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.calibration.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        self.calibration.setFixedWidth(_CALIBRATION_WIDTH)
        row, group = QHBoxLayout(self), QActionGroup(self)
        row.setContentsMargins(0, 0, 8, 0)
        row.setSpacing(2)
        row.addWidget(self.calibration)
        row.addSpacing(14)
        for number, (task, hint) in enumerate(TASKS.items(), 1):
            action = self.commands[task] = group.addAction(QAction(task, self, checkable=True))
            action.setChecked(number == 1)
            action.setShortcut(QKeySequence(f"Ctrl+{number}"))
            action.setToolTip(tip(f"{hint} (Ctrl+{number})"))
            button = QToolButton()
            button.setObjectName("task")
            button.setDefaultAction(action)
            row.addWidget(button)
        group.triggered.connect(lambda action: choose(action.text()))

    def redraw(self, store: Store, now_s: float) -> None:
        name, run = store.latest.status.calibration, store.latest.calibration
        if not store.connected(now_s):
            words, tone = "Calibration not known", "stale"
        elif run and run.stage in ("sounding", "waiting"):
            words, tone = "Calibrating…", "warn"
        else:
            words, tone = (f"Calibration: {name}", "good") if name else ("No calibration", "plain")
        self.calibration.say(words, [f"{words}. Make, load or clear one under Set up."])
        set_tone(self.calibration, tone)
