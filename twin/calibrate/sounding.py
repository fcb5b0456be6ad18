"""Soundings within the limits, of a channel that is not known: each slot is first heard faintly."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd, FrontEndError
from hwif.arrays import Complex, Integer, Real
from twin.calibrate.patterns import Patterns
from twin.control.limits import HEADROOM
from twin.physics import Band
from twin.physics.link import power

_DWELL = 8
_MAX_TABLE_GAINS = 100_000
_PATIENCE_S = 10.0
_ATTEMPTS = 5
# The peak of I or Q in an OFDM block, over the mean power of both: five deviations.
_OFDM_PEAK = 12.5
_MAX_BLOCK_SAMPLES = 1 << 19
# Slots are set to this share of the SI limit.
_SI_SHARE = 0.5
# A faint hearing is 20 dB down on the loudest slot so far. The first is 40 dB down on the model's mean.
_FAINT = 0.01
# A faint hearing's noise stays within this many deviations.
_DEVIATIONS = 3.0


@dataclass(frozen=True, eq=False)
class Heard:
    channel: Complex
    """(slot, rx_chain, tone), for the patterns' own precoders."""
    variance: Real
    """(slot,). What noise gives each entry."""


class Sounder:
    """Streams, and radiates, only inside `with`. It can be entered again, and keeps the slots' powers."""

    def __init__(
        self, front_end: FrontEnd, band: Band, model: Complex, power_w: float, max_si_w: float
    ) -> None:
        """`model` is a guess at H_SI, which sets the power of the very first table."""
        self._front_end, self._band, self._power_w = front_end, band, power_w * HEADROOM
        self.capabilities = declared = front_end.capabilities()
        self._frame = _frame(declared, band)
        self._si_w = min(max_si_w, declared.full_scale_w / (_OFDM_PEAK if band.wide else 1))
        self._guessed_gain = float(np.mean(np.abs(model) ** 2)) * declared.rx.elements * declared.rx.links
        self._powers_w: dict[Patterns, Real] = {}
        self._share, self._id = 1.0, 0

    def __enter__(self) -> Self:
        clock: Clock = "lockstep" if "lockstep" in self.capabilities.clocks else "realtime"
        self._front_end.start(self._frame, clock)
        try:
            self._front_end.set_tx(True)
        except BaseException:
            self._front_end.stop()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._front_end.stop()

    def sound(self, patterns: Patterns, progress: Callable[[float], None] = lambda share: None) -> Heard:
        """All the slots, each as loud as the limits allow."""
        tables = [
            np.arange(first, first + self._frame.slots) % patterns.total
            for first in range(0, patterns.total, self._frame.slots)
        ]
        powers_w, done = self._powers_w.get(patterns), 0.0
        if powers_w is None or not self._still_safe(patterns.table(tables[0]), powers_w[tables[0]]):
            powers_w = self._powers_w[patterns] = self._level(patterns, tables, lambda x: progress(x / 2))
            done = 0.5
        shape = patterns.total, self.capabilities.rx.chains, self._band.subcarriers
        channel, variance = np.zeros(shape, complex), np.zeros(patterns.total)
        for count, slots in enumerate(tables, 1):
            heard = self._hear(patterns.table(slots), powers_w[slots])
            channel[slots], variance[slots] = heard.channel, heard.variance
            progress(done + (1 - done) * count / len(tables))
        return Heard(channel, variance)

    def _level(
        self, patterns: Patterns, tables: Sequence[Integer], progress: Callable[[float], None]
    ) -> Real:
        """(slot,). The power that each may radiate."""
        gains, loudest = np.zeros(patterns.total), self._guessed_gain / _FAINT
        for count, slots in enumerate(tables, 1):
            faint_w = np.full(len(slots), min(self._power_w, _FAINT * self._si_w / (loudest + 1e-300)))
            gains[slots] = self._si_gains(patterns.table(slots), faint_w)
            loudest = float(gains.max())
            progress(count / len(tables))
        return np.minimum(self._power_w, _SI_SHARE * self._si_w / (gains + 1e-300))

    def _still_safe(self, table: Beams, powers_w: Real) -> bool:
        """Whether earlier powers still keep the limit. A relock or a strong reflector can undo them."""
        return bool((self._si_gains(table, _FAINT * powers_w) * powers_w <= self._si_w).all())

    def _si_gains(self, table: Beams, powers_w: Real) -> Real:
        """(slot,). A bound on the SI over the radiated power."""
        heard = self._hear(table, powers_w)
        amplitude = np.sqrt(power(heard.channel).sum(1) / self._band.subcarriers)
        return np.asarray((amplitude + _DEVIATIONS * np.sqrt(heard.variance)) ** 2 / self._sent_w(table))

    def _sent_w(self, table: Beams) -> Real:
        """(slot,). Fully connected chains of unknown phase may add up at every element."""
        gains, precoder = (np.abs(part).astype(complex) for part in (table.tx, table.precoder))
        return power(self.capabilities.tx.radiate(gains, precoder)) + 1e-300

    def _hear(self, table: Beams, powers_w: Real) -> Heard:
        declared, frame = self.capabilities, self._frame
        for _ in range(_ATTEMPTS):
            scale, self._id = np.sqrt(self._share * powers_w / self._sent_w(table))[:, None], self._id + 1
            beams = replace(table, precoder=table.precoder * scale, id=self._id, label="sounding")
            if not (block := _first_block(self._front_end, beams)).clipped:
                break
            self._share /= 10
        else:
            raise FrontEndError(
                "The receiver clips even 40 dB down. Lower its gain, or remove the interferer."
            )
        usable = np.arange(frame.dwell)[:, None] >= declared.settle
        sent = (block.symbols.reshape(frame.slots, frame.dwell, -1) * usable).astype(complex)
        samples = block.samples.reshape(-1, *sent.shape).astype(complex)
        for tone in np.flatnonzero(self._band.offsets_hz == 0):
            samples[..., tone] = _without_offsets(samples[..., tone], sent[..., tone])
        energy = power(sent.swapaxes(1, 2))
        channel = np.einsum("rkdt,kdt->krt", samples, sent.conj()) / (energy * scale)[:, None]
        noise_w = declared.chain_noise_w + declared.antenna_noise_w * power(table.rx).sum(1) / len(samples)
        if not np.isfinite(channel).all():
            raise FrontEndError("The front end sent NaN or infinity. Check it with `fdtwin conform`.")
        return Heard(channel, noise_w * (1 / (energy * scale**2)).mean(1))


def _without_offsets(samples: Complex, sent: Complex) -> Complex:
    """Samples (chain, slot, symbol) less each chain's DC offset, which few symbols do not average out."""
    flat = (sent != 0) - sent * (sent.conj().sum(-1) / power(sent))[:, None]
    offsets = np.einsum("rkd,kd->r", samples, flat.conj()) / (power(flat).sum() + 1e-9)
    return np.asarray(samples - offsets[:, None, None])


def _frame(capabilities: Capabilities, band: Band) -> Frame:
    largest = max(panel.elements * panel.links for panel in (capabilities.tx, capabilities.rx))
    slots = max(1, min(capabilities.max_slots, _MAX_TABLE_GAINS // largest))
    dwell = max(capabilities.min_dwell, capabilities.settle + _DWELL)
    if band.wide:
        slots = max(1, min(slots, _MAX_BLOCK_SAMPLES // (capabilities.rx.chains * dwell * band.subcarriers)))
    rate = min(capabilities.sample_rate_hz / (slots * dwell), 100.0)
    return Frame(slots * dwell, slots, dwell, rate, band.subcarriers, band.spacing_hz)


def _first_block(front_end: FrontEnd, beams: Beams) -> Block:
    front_end.set_beams(beams)
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        for block in front_end.read(1, 0.1):
            if block.beams is not None and block.beams.id == beams.id and block.symbols.any():
                return block
    raise FrontEndError(
        "The front end did not put the sounding beams in force. Check it with `fdtwin conform`."
    )
