"""The design's limits, changed live, and what the last redesign made of them."""

from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDoubleSpinBox, QGridLayout

from gui.inputs import NumberBox
from gui.labels import Label, tip
from gui.link import Link
from gui.models.controls import LIMITS, NO_DESIGNER, Limit, obstacle
from gui.panels.base import Panel
from gui.theme import set_tone
from twin.station.terms import explain

_BINDING = {"max_power_dbm": "power", "max_si_dbm": "si", "max_peb_m": "peb"}
_MEANINGS = {
    "max_power_dbm": "The most power that the transmitter may radiate.",
    "max_si_dbm": "The most SI that the beams may let through to the receiver's converters.",
    "max_peb_m": "The largest PEB that the beams may leave at a target. A tighter one costs downlink rate.",
    "period_s": "The longest time from one design of the beams to the next.",
}


class LimitsPanel(Panel):
    """A field for each limit, with a note of whether it is pending or binds."""

    period_s = 0.2

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Limits")
        self.fields: dict[str, QDoubleSpinBox] = {}
        self.notes: dict[str, Label] = {}
        self._obstacles = ("", False)
        self._sending: list[str] = []
        self._shown: dict[str, float] = {}
        grid = QGridLayout()
        grid.setVerticalSpacing(4)
        grid.setHorizontalSpacing(8)
        for row, limit in enumerate(LIMITS):
            field = self.fields[limit.key] = NumberBox()
            field.setRange(limit.least, limit.greatest)
            field.setDecimals(1)
            field.setSingleStep(limit.step)
            field.setSuffix(f" {limit.unit}")
            field.setKeyboardTracking(False)
            field.setAlignment(Qt.AlignmentFlag.AlignRight)
            field.setAccessibleName(limit.name)
            field.setFixedWidth(field.fontMetrics().horizontalAdvance("−100.0 dBm") + 28)
            field.valueChanged.connect(partial(self._change, limit))
            field.misread.connect(partial(self._misread, limit))
            note = self.notes[limit.key] = Label(name="note")
            note.setMinimumWidth(note.fontMetrics().horizontalAdvance("pending"))
            name = Label(limit.name)
            name.setToolTip(_meaning(limit))
            field.setToolTip(_meaning(limit))
            for column, widget in enumerate((name, field, note)):
                grid.addWidget(widget, row, column)
        grid.setColumnStretch(2, 1)
        self.refusal = Label(name="note")
        self.refusal.setWordWrap(True)
        self.refusal.hide()
        set_tone(self.refusal, "bad")
        self.body.setContentsMargins(10, 4, 8, 6)
        self.body.setSpacing(6)
        self.body.addLayout(grid)
        self.body.addWidget(self.refusal)
        self.body.addStretch()

    def tick(self, now_s: float) -> None:
        super().tick(now_s)
        if (obstacles := (obstacle(self.store, now_s, "limits"), self.store.people)) != self._obstacles:
            self._obstacles = obstacles
            for limit in LIMITS:
                reason = obstacles[0] or (NO_DESIGNER if self._unused(limit) else "")
                self.fields[limit.key].setEnabled(not reason)
                self.fields[limit.key].setToolTip(tip(reason) or _meaning(limit))

    def redraw(self) -> None:
        status, design = self.store.latest.status, self.store.latest.design
        for limit in LIMITS:
            key, field, value = limit.key, self.fields[limit.key], status.design.get(limit.key)
            # Only a change is written, so that what is being typed stays.
            if value is not None and value != self._shown.get(key) and key not in self._sending:
                self._shown[key] = value
                field.blockSignals(True)
                field.setValue(value * limit.scale)
                field.blockSignals(False)
            pending = key in self._sending or key in status.pending
            binds = design is not None and _BINDING.get(key) in design.binding
            words = "unused" if self._unused(limit) else "binds" if binds else ""
            if (words := "pending" if pending else words) != self.notes[key].text():
                self.notes[key].setText(words)
                self.notes[key].setToolTip("".join(map(tip, explain(words))))
            set_tone(self.notes[key], "warn" if pending else "plain")

    def _unused(self, limit: Limit) -> bool:
        return self.store.people and not limit.for_people

    def _change(self, limit: Limit, value: float) -> None:
        self._sending.append(limit.key)
        self.invalidate()
        self.link.send(
            lambda station: station.configure(**{limit.key: value / limit.scale}),
            partial(self._answered, limit),
        )

    def _misread(self, limit: Limit, text: str) -> None:
        self.refusal.setText(
            f"{limit.name} is unchanged: {text!r:.30} is not a number from {limit.least:g} to "
            f"{limit.greatest:g}. Write one such as 1.5 or 1,5."
        )
        self.refusal.show()

    def _answered(self, limit: Limit, refusal: str) -> None:
        self._sending.remove(limit.key)
        self.refusal.setText(refusal)
        self.refusal.setVisible(bool(refusal))
        if refusal:
            self._shown.pop(limit.key, None)
        self.invalidate()


def _meaning(limit: Limit) -> str:
    return "".join(map(tip, [_MEANINGS[limit.key], *explain(limit.name)]))
