"""What the designer made: the elements' weights, and how the last redesign went."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.labels import Line
from gui.link import Link
from gui.models.controls import NO_DESIGNER
from gui.panels.base import PlotPanel
from gui.picture import Picture
from gui.plot import count_in_wholes
from gui.theme import COLOUR_MAP, PHASE_MAP, set_tone
from hwif.arrays import Complex, Real

_BINDING = {"si": "SI", "peb": "PEB", "residual": "residual SI"}
_DEPTH_DB = 30
_KEY = (("━", "ue", "Rate / final"), ("━", "track", "PEB / limit"))


class WeightsPanel(PlotPanel):
    """The phase or the magnitude of each element's weight, in each slot."""

    period_s = 0.1
    extras = frozenset({"beams"})

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Weights")
        self.weights: Complex = np.empty((0, 0, 0), complex)
        """(slot, element, link)."""
        self.side = self.choice(("TX network", "TX radiated", "RX network"), "Which weights")
        self.part = self.choice(("Phase", "Magnitude"), "Which part of each weight")
        self.picture = Picture(self.plot, "")
        self.plot.label("Element", "Slot")
        self.plot.view.invertY(True)
        count_in_wholes(self.plot.item.getAxis("left"))
        self.part.currentTextChanged.connect(self._recolour)
        self._recolour("Phase")

    def draw(self) -> None:
        beams, setup = self.store.latest.beams, self.store.latest.setup
        if not (beams and setup):
            self.weights = np.empty((0, 0, 0), complex)
            self.picture.hide()
            self.set_key([("", "muted", "No beams")])
            return
        radiated = setup.capabilities.tx.radiate(beams.tx, beams.precoder)[..., None]
        self.weights = (beams.tx, radiated, beams.rx)[self.side.currentIndex()]
        slots, elements, links = self.weights.shape
        rows = self.weights.swapaxes(1, 2).reshape(-1, elements)
        across, up = np.arange(elements, dtype=float), 0.5 + (np.arange(len(rows)) + 0.5) / links
        if self.part.currentText() == "Phase":
            self.picture.show(across, up, np.angle(rows, deg=True), (-180, 180))
        else:
            relative = np.abs(rows) / (np.abs(rows).max() or 1)
            self.picture.show(across, up, 20 * np.log10(relative.clip(1e-9)), (-_DEPTH_DB, 0))
        self.plot.frame((-0.5, elements - 0.5), (0.5, slots + 0.5))
        self.set_key([("", "muted", f"A row for each of a slot's {links} chains" if links > 1 else "")])

    def describe(self, across: float, up: float) -> str:
        slots, elements, links = self.weights.shape
        element, (slot, link) = round(across), divmod(int(np.floor((up - 0.5) * links)), links or 1)
        if not (0 <= element < elements and 0 <= slot < slots):
            return "—"
        weight = self.weights[slot, element, link]
        return f"slot {slot + 1}, element {element}: {abs(weight):.3g} at {np.angle(weight, deg=True):.1f}°"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("slot", "element", "link", "real", "imaginary"), (
            (slot + 1, element, link, float(weight.real), float(weight.imag))
            for (slot, element, link), weight in np.ndenumerate(self.weights)
        )

    def _recolour(self, part: str) -> None:
        self.picture.recolour(PHASE_MAP if part == "Phase" else COLOUR_MAP)
        self.picture.bar.axis.setLabel("Phase (°)" if part == "Phase" else "Against the largest (dB)")


class RedesignPanel(PlotPanel):
    """The rate and the PEB share an axis, as parts of the final rate and of the PEB's limit."""

    period_s = 0.5

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Last redesign")
        self.summary, self.binding = Line("No redesign yet"), Line(name="note")
        self.body.insertWidget(0, self.summary)
        self.body.insertWidget(1, self.binding)
        plot = self.plot
        plot.label("Iteration", "Share (%)")
        plot.grid()
        plot.frame((0.8, 3.2), (0, 125))
        count_in_wholes(plot.item.getAxis("bottom"))
        plot.stroke("limit", "dashes").points = np.array([[0.0, 100], [1e3, 100]])
        self._strokes = [
            (plot.stroke(role, "trail"), plot.stroke(role, "dots", 5)) for role in ("ue", "track")
        ]
        self._history: Real = np.empty((0, 2))
        self.set_key(_KEY)

    def veiled_because(self, now_s: float) -> str:
        return NO_DESIGNER if self.store.people else super().veiled_because(now_s)

    def draw(self) -> None:
        latest = self.store.latest
        design = latest.design
        self._history = design.history if design else np.empty((0, 2))
        # Without a UE, the designer's rate is that of a stand-in.
        if self.store.lacks_ue:
            self._history = self._history * [np.nan, 1]
        self.set_key(_KEY[1:] if self.store.lacks_ue else _KEY)
        wholes = ((design and design.rate_bps_hz) or np.nan, latest.status.design.get("max_peb_m", np.nan))
        shares = 100 * self._history / wholes
        shares[~np.isfinite(shares)] = np.nan
        for column, (line, dots) in zip(shares.T, self._strokes, strict=True):
            line.points = dots.points = np.stack([np.arange(len(column)) + 1, column], -1)
        highest = np.nan_to_num(shares).max(initial=0)
        doublings = np.ceil(np.log2(max(highest / 120, 1)))
        self.plot.frame((0.8, max(len(shares), 3) + 0.2), (0, 125 * 2**doublings))
        if not design:
            self.summary.say("No designer" if self.store.people else "No redesign yet")
            self.binding.say("")
            return
        self.summary.say(f"{design.algorithm[:1].upper()}{design.algorithm[1:]}, {design.wall_ms:.0f} ms")
        names = ", ".join(_BINDING.get(name, name) for name in design.binding)
        words = f"Bound by: {names}" if names else "No limit binds"
        self.binding.say(words if design.peb_met else f"PEB missed. {words}")
        set_tone(self.binding, "plain" if design.peb_met else "warn")

    def describe(self, across: float, up: float) -> str:
        if not len(self._history):
            return "—"
        index = min(max(round(across), 1), len(self._history))
        rate, peb_m = self._history[index - 1]
        served = "" if np.isnan(rate) else f"{rate:.2f} bit/s/Hz, "
        return f"{index}: {served}{1e3 * peb_m:.1f} mm"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("iteration", "rate_bps_hz", "peb_m"), (
            (index, *row) for index, row in enumerate(self._history.tolist(), 1)
        )
