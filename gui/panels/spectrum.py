"""One chain's spectrum before and after digital cancellation, with markers and a peak hold."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from PySide6.QtCore import Qt

from gui.link import Link
from gui.models.analyser import AVERAGED, Trace, nearest_bin, next_peak, prefix, steady
from gui.panels.legend import Entry
from gui.panels.signal import SignalPanel
from hwif.arrays import Real
from twin.station import Signal

_ROLES = {"Before": "truth", "After": "track"}
_HELD_ALPHA = 130
# The axis reaches this far under the noise, since one block's bins scatter about it.
_UNDER_NOISE_DB = 8

_HINT = "Click the plot to place a marker."


class SpectrumPanel(SignalPanel):
    """A click places the marker. With Delta on, the marker stays as the reference and a second one moves."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Spectrum")
        self.chain = self.chains()
        self.average = self.switch("Average", f"Show the mean power of the last {AVERAGED} spectra")
        self.hold = self.switch("Peak hold", "Show the highest level of each bin too")
        self.reset = self.button("Reset", "Forget the levels that are held", self.reset_hold)
        self.marked = self.drop_down(
            [f"Mark {name.lower()}" for name in _ROLES],
            "The trace that the marker reads. With Peak hold on, it reads that trace's hold.",
        )
        self.search = self.button("Peak", "Peak search: put the marker on the highest bin", self.find_peak)
        self.next = self.button("Next", "Put the marker on the next lower peak", self.find_next_peak)
        self.delta = self.switch("Delta", "Keep the marker as a reference, and read a second one against it")
        self.clear = self.button("Clear", "Remove the markers", self.clear_markers)
        self.hold.toggled.connect(self.reset_hold)
        self.chain.currentIndexChanged.connect(self._forget)
        self.delta.toggled.connect(self._refer)
        self.plot.canvas.scene().sigMouseClicked.connect(self._clicked)

        self.noise = self.plot.stroke("muted", "dashes")
        self.holds = {
            name: self.plot.stroke(role, "line", alpha=_HELD_ALPHA) for name, role in _ROLES.items()
        }
        self.lines = {name: self.plot.stroke(role, "line") for name, role in _ROLES.items()}
        self._marks = [
            (self.plot.stroke("text", "diamond", 11), self.plot.text("text", "", (0.5, 1.4)))
            for _ in range(2)
        ]
        self._traces = {name: Trace() for name in _ROLES}
        self._signal: Signal | None = None
        self._span: tuple[float, float] | None = None
        self._unit = 0.0, ""
        self._marker_hz: float | None = None
        self._reference: tuple[str, float] | None = None
        """The reference marker's trace and offset."""

    def place_marker(self, offset_hz: float) -> None:
        """Put the marker on the bin nearest to that offset from the carrier."""
        self._marker_hz = offset_hz
        self.invalidate()

    def find_peak(self) -> None:
        """Put the marker on its trace's highest bin."""
        if self._signal and (levels := self._read(self._marked)) is not None:
            self.place_marker(float(self._signal.offsets_hz[levels.argmax()]))

    def find_next_peak(self) -> None:
        """Put the marker on the highest peak that is lower than it is now."""
        if self._marker_hz is None:
            self.find_peak()
        elif self._signal and (levels := self._read(self._marked)) is not None:
            offsets_hz = self._signal.offsets_hz
            self.place_marker(float(offsets_hz[next_peak(levels, nearest_bin(offsets_hz, self._marker_hz))]))

    def clear_markers(self) -> None:
        """Remove the marker and its reference."""
        self.delta.setChecked(False)
        self._marker_hz = None

    def reset_hold(self) -> None:
        """Hold from the newest spectrum on."""
        for trace in self._traces.values():
            trace.reset_hold()

    def markers(self) -> list[tuple[str, float, float]]:
        """The trace, offset in Hz and level in dBm of the reference, if any, and then of the marker."""
        if self._signal is None or self._marker_hz is None:
            return []
        found = []
        for name, offset_hz in filter(None, (self._reference, (self._marked, self._marker_hz))):
            index, levels = nearest_bin(self._signal.offsets_hz, offset_hz), self._read(name)
            level_dbm = math.nan if levels is None else float(levels[index])
            found.append((name, float(self._signal.offsets_hz[index]), level_dbm))
        return found

    def show_signal(self, signal: Signal, new: bool, void: bool) -> None:
        chain = self.chain.currentIndex()
        if void:
            self._forget()
        if new or self._signal is None:
            for trace, levels in zip(
                self._traces.values(), (signal.before_dbm, signal.after_dbm), strict=True
            ):
                trace.add(None if levels is None else levels[chain])
        self._signal = signal
        if (unit := prefix(float(np.abs(signal.offsets_hz).max()))) != self._unit:
            self._unit = unit
            self.plot.label(f"Offset from the carrier ({unit[1]}Hz)", "Power in a bin (dBm)")
        across, noise_dbm = signal.offsets_hz / unit[0], float(signal.noise_dbm[chain])
        self.noise.points = np.c_[across[[0, -1]], [noise_dbm] * 2]
        top_dbm = noise_dbm + _UNDER_NOISE_DB
        for name, trace in self._traces.items():
            held = trace.held if self.hold.isChecked() else None
            for stroke, levels in (
                (self.lines[name], trace.now(self.average.isChecked())),
                (self.holds[name], held),
            ):
                if levels is not None:
                    stroke.points = np.c_[across, levels]
                    top_dbm = top_dbm if stroke.hidden else max(top_dbm, float(levels.max()))
        self._span = steady(self._span, noise_dbm - _UNDER_NOISE_DB, top_dbm)
        self.plot.frame((float(across[0]), float(across[-1])), self._span)
        key: list[Entry] = [("━", role, f"{name} cancellation") for name, role in _ROLES.items()]
        self.set_key([*key, ("┅", "muted", "Noise floor")])
        self._show_markers(signal, noise_dbm)

    def describe(self, across: float, up: float) -> str:
        if self._signal is None:
            return f"{up:.1f} dBm"
        index = nearest_bin(self._signal.offsets_hz, across * self._unit[0])
        drawn = ((name, line.points) for name, line in self.lines.items() if len(line.points))
        levels = ", ".join(f"{name.lower()} {points[index, 1]:.1f} dBm" for name, points in drawn)
        return f"{_hertz(self._signal.offsets_hz[index])}: {levels}"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        heading = ("offset_hz", "before_dbm", "after_dbm", "before_held_dbm", "after_held_dbm", "noise_dbm")
        if self._signal is None or not len(self.noise.points):
            return heading, []
        offsets_hz = self._signal.offsets_hz
        columns = [
            stroke.points[:, 1] if len(stroke.points) else np.full(len(offsets_hz), np.nan)
            for stroke in (*self.lines.values(), *self.holds.values())
        ]
        return heading, np.c_[
            offsets_hz, *columns, np.full(len(offsets_hz), self.noise.points[0, 1])
        ].tolist()

    @property
    def _marked(self) -> str:
        return list(_ROLES)[self.marked.currentIndex()]

    def _read(self, name: str) -> Real | None:
        trace = self._traces[name]
        return trace.held if self.hold.isChecked() else trace.now(self.average.isChecked())

    def _show_markers(self, signal: Signal, noise_dbm: float) -> None:
        markers, words = self.markers(), []
        for number, ((mark, label), (name, offset_hz, level_dbm)) in enumerate(
            zip(self._marks, markers, strict=False), 1
        ):
            label.words = f"M{number}"
            mark.points = label.points = np.array([[offset_hz / self._unit[0], level_dbm]])
            words.append(f"M{number} {name.lower()}: {_hertz(offset_hz)}, {_level(level_dbm, 'dBm')}.")
        if len(markers) == 2:
            (_, first_hz, first_dbm), (_, second_hz, second_dbm) = markers
            words[1] = f"Δ to M2 {self._marked.lower()}: {_hertz(second_hz - first_hz)}, "
            words[1] += f"{_level(second_dbm - first_dbm, 'dB')}."
        words.append(f"RBW {_hertz(signal.resolution_hz)}. Noise {noise_dbm:.1f} dBm.")
        if signal.after_dbm is None:
            words.append("Nothing is cancelled while TX is off or a chain clips.")
        elif not markers:
            words.append(_HINT)
        self.numbers.say(" ".join(words))

    def _remarks(self) -> list[str]:
        return [line.removesuffix(_HINT).strip() for line in super()._remarks()]

    def _refer(self, on: bool) -> None:
        if on and self._marker_hz is None:
            self.find_peak()
        if on:
            self._marker_hz = self._marker_hz or 0.0
            self._reference = self._marked, self._marker_hz
        else:
            self._reference = None

    def _forget(self) -> None:
        self._signal = None
        for trace in self._traces.values():
            trace.clear()

    def _clicked(self, event: Any) -> None:
        inside = self.plot.view.sceneBoundingRect().contains(event.scenePos())
        if inside and event.button() == Qt.MouseButton.LeftButton and not event.double():
            self.place_marker(self.plot.view.mapSceneToView(event.scenePos()).x() * self._unit[0])


def _hertz(offset_hz: float) -> str:
    unit, name = prefix(max(abs(offset_hz), 1))
    return f"{offset_hz / unit:z.5g} {name}Hz"


def _level(value: float, unit: str) -> str:
    return "unknown" if math.isnan(value) else f"{value:z.1f} {unit}"
