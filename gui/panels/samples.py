"""The converters: the raw I and Q of one chain, and the headroom of all."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.labels import Label
from gui.link import Link
from gui.models.analyser import Trace, prefix, steady
from gui.panels.signal import SignalPanel
from gui.plot import count_in_wholes
from gui.theme import set_tone
from hwif.arrays import Real
from twin.station import Signal

# With less headroom than this, twice the power would clip.
_TIGHT_DB = 3.0
# A converter's top level lies half a step under its full scale: 0.56 dB with four bits.
_AT_FULL_SCALE_DB = 0.6
_BAR_WIDTH = 0.7
_BAR_DEPTH_DB = 20


class SamplesPanel(SignalPanel):
    """One block's samples before any cancellation, against time or as a constellation."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, "I and Q")
        self.chain = self.chains()
        self.form = self.drop_down(["Against time", "Constellation"], "How the samples are drawn")
        self.form.currentIndexChanged.connect(self._reform)
        self.limit = self.plot.stroke("limit", "dashes")
        self.i, self.q = self.plot.stroke("track", "line"), self.plot.stroke("truth", "line")
        self.dots = self.plot.stroke("second", "dots", 3.5)
        self._reach = 0.0
        self._units = "", ""

    def show_signal(self, signal: Signal, new: bool, void: bool) -> None:
        samples = signal.samples[self.chain.currentIndex()].astype(complex)
        peak = max(float(np.abs(samples.view(float)).max()), 1e-12)
        if not self._reach / 4 < peak < self._reach:
            self._reach = 1.5 * peak
        (unit, name), span_s = prefix(self._reach), len(samples) * signal.sample_period_s
        values, reach = samples / unit, self._reach / unit
        limit = math.sqrt(10 ** (signal.full_scale_dbm / 10 - 3)) / unit
        full_scale = [("┅", "limit", "Full scale")] if math.isfinite(limit) else []
        if self.form.currentIndex():
            self._frame((f"{name}√W", f"{name}√W"), ("I", "Q"), (-reach, reach), reach)
            self.dots.points = np.c_[values.real, values.imag]
            self.limit.points = limit * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
            self.set_key([("●", "second", "Samples"), *full_scale])
        else:
            second, seconds = prefix(span_s)
            times, end = np.arange(len(samples)) * signal.sample_period_s / second, span_s / second
            self._frame((f"{seconds}s", f"{name}√W"), ("Time", "Amplitude"), (0, end), reach)
            self.i.points, self.q.points = np.c_[times, values.real], np.c_[times, values.imag]
            self.limit.points = np.c_[[0, end, np.nan, 0, end], limit * np.array([1, 1, np.nan, -1, -1])]
            self.set_key([("━", "track", "I"), ("━", "truth", "Q"), *full_scale])
        mean_dbm = 10 * math.log10(max(float(np.mean(np.abs(samples) ** 2)), 1e-23)) + 30
        self.numbers.say(
            f"{len(samples)} samples before digital cancellation. Their power is {mean_dbm:.1f} dBm."
        )

    def describe(self, across: float, up: float) -> str:
        if self.form.currentIndex() or not len(self.i.points):
            return f"{across:.3g} {self._units[0]}, {up:.3g} {self._units[1]}"
        index = np.abs(self.i.points[:, 0] - across).argmin()
        (time, i), q = self.i.points[index], self.q.points[index, 1]
        return f"{time:.4g} {self._units[0]}: I {i:.3g}, Q {q:.3g} {self._units[1]}"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        heading, signal = ("time_s", "i_sqrt_w", "q_sqrt_w"), self.store.latest.signal
        if signal is None:
            return heading, []
        samples = signal.samples[min(self.chain.currentIndex(), len(signal.samples) - 1)].tolist()
        return heading, [(n * signal.sample_period_s, z.real, z.imag) for n, z in enumerate(samples)]

    def _frame(
        self, units: tuple[str, str], names: tuple[str, str], across: tuple[float, float], reach: float
    ) -> None:
        if units != self._units:
            self._units = units
            self.plot.label(*(f"{name} ({unit})" for name, unit in zip(names, units, strict=True)))
        self.plot.frame(across, (-reach, reach))

    def _reform(self, constellation: int) -> None:
        self.plot.view.setAspectLocked(bool(constellation))
        self.plot.reset_zoom()


class HeadroomPanel(SignalPanel):
    """Each chain's peak against the converters' full scale, with a hold."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Headroom")
        self.reset = self.button("Reset hold", "Forget the highest peaks so far", self.reset_hold)
        self.verdict = Label(name="note")
        self.verdict.setWordWrap(True)
        self.body.insertWidget(self.body.count() - 1, self.verdict)
        count_in_wholes(self.plot.item.getAxis("bottom"))
        self.bars = {tone: self.plot.stroke(tone, "area") for tone in ("good", "warn", "bad")}
        self.hold, self.limit = self.plot.stroke("text", "trail", 2), self.plot.stroke("limit", "dashes")
        self.plot.label("Receive chain", "Peak of I or Q (dBm)")
        self._peaks = Trace()
        self._span: tuple[float, float] | None = None
        self._full_scale_dbm = math.nan

    def reset_hold(self) -> None:
        """Hold from the newest peaks on."""
        self._peaks.reset_hold()

    def show_signal(self, signal: Signal, new: bool, void: bool) -> None:
        if void:
            self._peaks.clear()
        self._peaks.add(peaks := signal.peak_dbm)
        held, self._full_scale_dbm = self._peaks.held, signal.full_scale_dbm
        assert held is not None
        top = float(np.fmax(held.max(), signal.full_scale_dbm))
        self._span = steady(self._span, float(peaks.min()) - _BAR_DEPTH_DB, top)
        self.plot.frame((-0.6, len(peaks) - 0.4), self._span)

        room_db = signal.full_scale_dbm - peaks
        # The front end does not say which chain clipped. The fullest one surely did.
        clips = signal.clipping & ((room_db < _AT_FULL_SCALE_DB) | (peaks == peaks.max()))
        tones = np.where(clips, "bad", np.where(room_db < _TIGHT_DB, "warn", "good"))
        for tone, bar in self.bars.items():
            chains = np.flatnonzero(tones == tone)
            foot = np.full(len(chains), self._span[0] - 100)
            bar.points = _outlines(chains, (-1, -1, 1, 1), [foot, peaks[chains], peaks[chains], foot])
        self.hold.points = _outlines(np.arange(len(held)), (-1, 1), [held, held])
        self.limit.points = np.array([[-1, signal.full_scale_dbm], [len(peaks), signal.full_scale_dbm]])
        limit = [] if math.isnan(signal.full_scale_dbm) else [("┅", "limit", "Full scale")]
        self.set_key([("■", "good", "Peak", tuple(self.bars.values())), ("━", "text", "Hold"), *limit])
        self._judge(signal, held)

    def describe(self, across: float, up: float) -> str:
        rows = self._rows_of_peaks()
        if not 0 <= (chain := round(across)) < len(rows):
            return f"{up:.1f} dBm"
        _, peak_dbm, held_dbm, _ = rows[chain]
        return f"Chain {chain}: {peak_dbm:.1f} dBm, held {held_dbm:.1f} dBm"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("chain", "peak_dbm", "held_dbm", "headroom_db"), self._rows_of_peaks()

    def _rows_of_peaks(self) -> list[tuple[int, float, float, float]]:
        peaks, held = self._peaks.now(), self._peaks.held
        if peaks is None or held is None:
            return []
        pairs = enumerate(zip(peaks.tolist(), held.tolist(), strict=True))
        return [(chain, peak, most, self._full_scale_dbm - peak) for chain, (peak, most) in pairs]

    def _judge(self, signal: Signal, held: Real) -> None:
        chain = int(signal.peak_dbm.argmax())
        room_db, least_db = (signal.full_scale_dbm - float(each.max()) for each in (signal.peak_dbm, held))
        numbers = f"Chain {chain} has {room_db:z.1f} dB left. Held: {least_db:z.1f} dB."
        if math.isnan(room_db):
            numbers = f"Chain {chain} peaks at {signal.peak_dbm[chain]:.1f} dBm. Held: {held.max():.1f} dBm."
        # The verdict seldom changes, as each change has the window laid out again.
        if signal.clipping:
            text, tone = "Clipping. Lower the power or the SI limit.", "bad"
        elif count := signal.clipped_blocks:
            text, tone = (
                f"{count:,} {'block has' if count == 1 else 'blocks have'} clipped in this run.",
                "warn",
            )
        elif math.isnan(room_db):
            text, tone = "The front end declares no full scale, so the headroom is unknown.", "plain"
        else:
            text, tone = "No block has clipped.", "good"
        self.numbers.say(numbers)
        self.verdict.setText(text)
        set_tone(self.verdict, tone)


def _outlines(chains: Any, sides: Sequence[int], levels: Sequence[Real]) -> Real:
    """A line for each chain through its bar's left (-1) and right (1) sides, at the levels (chain,)."""
    across = chains[:, None] + np.array([*sides, np.nan]) * _BAR_WIDTH / 2
    up = np.stack([*levels, np.full(len(chains), np.nan)], -1)
    return np.stack([across.ravel(), up.ravel()], -1)
