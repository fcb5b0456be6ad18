"""Calibrating in guided steps, and what was found."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QProgressBar, QPushButton, QVBoxLayout, QWidget

from gui.dialogs import ask_file, ask_to_arm
from gui.inputs import NumberBox
from gui.labels import Label, tip
from gui.link import Link
from gui.models import calibration as words
from gui.models.controls import obstacle
from gui.panels.base import Panel
from gui.plot import Plot, count_in_wholes
from gui.theme import Theme, set_tone
from twin.station import CalibrationRun, StationClient

_FILES = "Calibrations (*.npz)"
_PLACE_M = {"x": 0.0, "y": 1.5, "z": 0.75}
_STEPS_WIDTH = 360
# Each plot's axis, and the least that it spans to either side.
_AXES = (("Gain error (dB)", 0.5), ("Phase error (°)", 5.0))


class CalibrationPanel(Panel):
    """The steps at the left, and the result at the right. Each button is one call of `StationClient`."""

    period_s = 0.1

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Calibration")
        self.buttons: dict[str, QPushButton] = {}
        self.with_reflector, self.progress = QCheckBox("With a reflector at"), QProgressBar()
        self.place = {axis: NumberBox() for axis in _PLACE_M}
        self.stage, self.in_force, self.refusal, self.findings = (_paragraph() for _ in range(4))
        self.plots = [Plot(lambda element, value: f"Element {element:.0f}: {value:.2f}") for _ in _AXES]
        self._dots = [[plot.stroke(role, "dots", 3) for role in ("track", "truth")] for plot in self.plots]
        self._key = _paragraph("note")
        self._shown: CalibrationRun | None = None
        self.with_reflector.setChecked(True)
        self.with_reflector.setToolTip(tip("Without one, only the SI and the chains are measured."))
        self.with_reflector.toggled.connect(self.invalidate)
        self.progress.setRange(0, 100)
        set_tone(self.refusal, "bad")
        row = QHBoxLayout()
        row.addWidget(self._steps())
        row.addSpacing(16)
        row.addLayout(self._result(), 1)
        self.body.addLayout(row)
        self._draw(None)

    def redraw(self) -> None:
        status, run = self.store.latest.status, self.store.latest.calibration
        self.progress.setValue(round(100 * run.progress) if run else 0)
        self.stage.setText(words.stage(run))
        set_tone(self.stage, {"waiting": "warn", "failed": "bad"}.get(run.stage if run else "", "plain"))
        self.in_force.setText(
            f"In force: {status.calibration}." if status.calibration else "None is in force."
        )
        if (result := run if run and run.stage == "done" else None) is not self._shown:
            self._draw(result)

    def tick(self, now_s: float) -> None:
        super().tick(now_s)
        status, run = self.store.latest.status, self.store.latest.calibration
        stage = run.stage if run else ""
        busy = "A calibration is under way." if stage in ("sounding", "waiting") else ""
        held = (
            obstacle(self.store, now_s, "steering")
            or busy
            or ("Stop recording first." if status.recording else "")
        )
        unmeasured = "" if stage == "done" else "Calibrate first."
        reasons = {
            "Start": held,
            "Continue": "" if stage == "waiting" else "No reflector is being waited for.",
            "Cancel": "" if busy else "No calibration is under way.",
            "Use it": held or unmeasured,
            "Save…": unmeasured,
            "Load…": held,
            "Clear": held or ("" if status.calibration else "No calibration is in force."),
        }
        for name, button in self.buttons.items():
            button.setEnabled(not reasons[name])
            button.setToolTip(tip(reasons[name]))
        self.with_reflector.setEnabled(not busy)
        for box in self.place.values():
            box.setEnabled(self.with_reflector.isChecked() and not busy)

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        for plot in self.plots:
            plot.restyle(theme)
        self._key.setTextFormat(Qt.TextFormat.RichText)
        self._key.setText(
            f'<b style="color:{theme["track"]}">●</b> TX &nbsp;<b style="color:{theme["truth"]}">●</b> RX'
        )

    def _steps(self) -> QWidget:
        steps = QWidget()
        steps.setFixedWidth(_STEPS_WIDTH)
        column, place = QVBoxLayout(steps), QHBoxLayout()
        column.setContentsMargins(4, 6, 0, 0)
        for axis, box in self.place.items():
            box.setRange(-100, 100)
            box.setSingleStep(0.05)
            box.setSuffix(" m")
            box.setValue(_PLACE_M[axis])
            box.setAccessibleName(f"The reflector's {axis}")
            place.addWidget(Label(axis))
            place.addWidget(box, 1)
        column.addWidget(Label("1  Prepare", "title"))
        advice = "Clear the room, and have a small, strong reflector at hand. Measure its place well."
        column.addWidget(_paragraph("note", advice))
        column.addWidget(self.with_reflector)
        column.addLayout(place)
        column.addSpacing(12)
        column.addWidget(Label("2  Measure", "title"))
        column.addLayout(
            self._row(
                {
                    "Start": self._start,
                    "Continue": partial(self._send, StationClient.continue_calibration),
                    "Cancel": partial(self._send, StationClient.cancel_calibration),
                }
            )
        )
        column.addWidget(self.progress)
        column.addWidget(self.stage)
        column.addSpacing(12)
        column.addWidget(Label("3  Use", "title"))
        column.addLayout(
            self._row(
                {
                    "Use it": partial(self._send, StationClient.use_calibration),
                    "Save…": self._save,
                    "Load…": self._load,
                    "Clear": partial(self._send, StationClient.clear_calibration),
                }
            )
        )
        column.addWidget(self.in_force)
        column.addWidget(self.refusal)
        column.addStretch()
        return steps

    def _result(self) -> QVBoxLayout:
        column = QVBoxLayout()
        column.addWidget(self.findings)
        column.addWidget(self._key)
        for plot, (title, _) in zip(self.plots, _AXES, strict=True):
            plot.label("Element", title)
            plot.grid()
            count_in_wholes(plot.item.getAxis("bottom"))
            column.addWidget(plot, 1)
        return column

    def _row(self, works: dict[str, Callable[[], None]]) -> QHBoxLayout:
        row = QHBoxLayout()
        for name, work in works.items():
            self.buttons[name] = QPushButton(name)
            self.buttons[name].clicked.connect(lambda _checked=False, work=work: work())
            row.addWidget(self.buttons[name])
        return row

    def _draw(self, run: CalibrationRun | None) -> None:
        self._shown = run
        lines = [*words.findings(run), words.promise(run)] if run else ["The result appears here."]
        self.findings.setText("\n".join(lines))
        sides = [words.errors(gains) for gains in ((run.tx_gains, run.rx_gains) if run else (None, None))]
        for index, (plot, dots, (_, least)) in enumerate(zip(self.plots, self._dots, _AXES, strict=True)):
            for stroke, side in zip(dots, sides, strict=True):
                stroke.points = side[index]
            last, reach = np.abs(np.vstack([[1, least], *(side[index] for side in sides)])).max(0)
            plot.frame((-1, float(last) + 1), (-1.1 * float(reach), 1.1 * float(reach)))
            plot.overlay.update()

    def _start(self) -> None:
        place_m = [box.value() for box in self.place.values()] if self.with_reflector.isChecked() else None
        terms = self.store.latest.status.sounding
        begin = partial(self._send, lambda station: station.calibrate(place_m, seen=terms))
        if terms:
            ask_to_arm(self.window(), terms, begin)
        else:
            begin()

    def _save(self) -> None:
        def chosen(path: Path) -> None:
            self._send(lambda station: station.save_calibration(path, overwrite=True))

        ask_file(self.window(), "Save the calibration", _FILES, chosen, "npz", "calibration")

    def _load(self) -> None:
        def chosen(path: Path) -> None:
            self._send(lambda station: station.use_calibration(path))

        ask_file(self.window(), "Load a calibration", _FILES, chosen)

    def _send(self, command: Callable[[StationClient], None]) -> None:
        self.link.send(command, self.refusal.setText)


def _paragraph(name: str = "", text: str = "") -> Label:
    label = Label(text, name)
    label.setWordWrap(True)
    return label
