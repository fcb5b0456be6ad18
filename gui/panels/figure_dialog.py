"""Asks for a figure's format, size and colours."""

from collections.abc import Callable
from typing import NamedTuple

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QDialogButtonBox, QFormLayout, QWidget

from gui.inputs import Choice, NumberBox
from gui.labels import Label
from gui.panels.figure import DEFAULT_SIZE, FORMATS, LEAST_SIZE, MOST_PIXELS, Size
from gui.theme import THEMES, set_tone


class FigureOptions(NamedTuple):
    kind: str = FORMATS[0]
    size: Size = DEFAULT_SIZE
    theme: str = ""


class FigureDialog(QDialog):
    """Not modal: "TX off" must stay within reach."""

    def __init__(
        self, parent: QWidget, title: str, options: FigureOptions, chosen: Callable[[FigureOptions], None]
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle(f"Export {title}")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.kind, self.colours, self.sides = Choice(), Choice(), (NumberBox(), NumberBox())
        self.kind.addItems([kind.upper() for kind in FORMATS])
        self.kind.setCurrentText(options.kind.upper())
        self.colours.addItems([name.capitalize() for name in THEMES])
        self.colours.setCurrentText(options.theme.capitalize())
        self.note = Label("SVG and PDF have 96 pixels to the inch.", "note")
        self._chosen, self._misread = chosen, False
        form = QFormLayout(self)
        form.addRow("&Format", self.kind)
        for name, box, least, side in zip(
            ("&Width", "&Height"), self.sides, LEAST_SIZE, options.size, strict=True
        ):
            box.setDecimals(0)
            box.setRange(least, MOST_PIXELS)
            box.setSingleStep(50)
            box.setSuffix(" px")
            box.setKeyboardTracking(False)
            box.setValue(side)
            box.misread.connect(self._refuse)
            form.addRow(name, box)
        form.addRow("&Colours", self.colours)
        form.addRow(self.note)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        buttons.addButton("Export…", QDialogButtonBox.ButtonRole.AcceptRole).setDefault(True)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        form.addRow(buttons)

    def accept(self) -> None:
        for box in self.sides:
            box.interpretText()
        # The box has gone back to its former value, which the operator should see before it is used.
        if self._misread:
            self._misread = False
            return
        super().accept()
        width, height = (round(box.value()) for box in self.sides)
        self._chosen(
            FigureOptions(
                self.kind.currentText().lower(), (width, height), self.colours.currentText().lower()
            )
        )

    def _refuse(self) -> None:
        self._misread = True
        self.note.setText(
            f"Give from {LEAST_SIZE[0]} × {LEAST_SIZE[1]} to {MOST_PIXELS} × {MOST_PIXELS} pixels."
        )
        set_tone(self.note, "bad")
