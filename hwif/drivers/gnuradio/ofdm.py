"""OFDM with a cyclic prefix, which takes up the SDR's filters, its fractional delay and the echoes' delays.

A symbol's samples are a ramp, the prefix, the window that the receiver takes, a short suffix for what the
filters send ahead, and a ramp. The window is 1 / spacing long, rounded up, so any spacing suits any rate.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex, Mask, Real
from hwif.drivers.gnuradio import alignment
from hwif.drivers.gnuradio.modem import Heard, Modem
from hwif.errors import RefusedError
from hwif.records import Frame

LARGEST_WINDOW = 0.8
"""The share of a symbol's samples that the window may take."""
# Shares of the samples outside the window: each ramp, and all that follows the window.
_RAMP, _AFTER = 0.125, 0.3
# A Gaussian sample exceeds four times its RMS once in nine million.
_CREST = 4.0
# In deviations of what unrelated samples give.
_CONFIRMED = 5.0
# The prefix repeats samples, which can double the variance of a search's scores.
_REPEATS = 2.0
# In noise powers: a block below the first is quiet, and a symbol above the second shows a break.
_QUIET, _LOUD = 4.0, 30.0
# Once the delay is known, a stretch is searched only if it has this many times the noise's power.
_AUDIBLE = 1.3
# Of neighbouring tones' channels. Paths within the prefix give more than the first, and a break the second.
_COHERENT, _INCOHERENT = 0.6, 0.2
# The first path stands this far above the profile's median, and within this share of its peak. Blackman's
# window has sidelobes 58 dB down.
_ABOVE_FLOOR, _BELOW_PEAK = 10.0, 1e-4
_STEPS_A_SAMPLE = 32

log = logging.getLogger("hwif.gnuradio")


@dataclass
class Latency:
    """The SDR's own delay, less whole symbols. It outlives a run, because a calibration depends on it."""

    samples: float | None
    given: bool


class Ofdm(Modem):
    def __init__(
        self,
        frame: Frame,
        period: int,
        step: int,
        settle: int,
        noise_w: float,
        rate_hz: float,
        si_delay_s: float,
        latency: Latency,
    ) -> None:
        """`rate_hz` is the SDR's, and `si_delay_s` the way through the air from panel to panel."""
        super().__init__(frame, period, step, settle, noise_w)
        tones = frame.subcarriers
        self._size = math.ceil(rate_hz / frame.spacing_hz - 1e-9)
        if self._size > LARGEST_WINDOW * step:
            raise RefusedError(
                f"Tones {frame.spacing_hz:g} Hz apart leave no room for a prefix in {step} samples. Use a "
                f"spacing_hz of at least {rate_hz / math.floor(LARGEST_WINDOW * step):g}, or raise the "
                "driver's samples_per_symbol."
            )
        # A symbol is compared with the last one of its slot.
        self._lag = 1 if frame.dwell > settle + 1 else frame.slots * frame.dwell
        self._pairs: Mask = self.settled & np.roll(self.settled, self._lag)
        self._pairs[: self._lag] = False
        if self._lag == 1:
            self._pairs[:: frame.dwell] = False
        if self._pairs.sum() * tones < 2 * _REPEATS * alignment.MIN_PAIRS:
            raise RefusedError(
                "A block repeats each slot too seldom to be found again. Use more symbols or a longer dwell."
            )
        spare = step - self._size
        self._prefix = spare - round(_AFTER * spare)
        self._cycles = (np.arange(tones) - (tones - 1) / 2) * frame.spacing_hz / rate_hz
        waves = np.exp(2j * np.pi * np.outer(self._cycles, np.arange(step) - self._prefix)) / math.sqrt(tones)
        self._analysis = np.linalg.pinv(waves[:, self._prefix :][:, : self._size]).astype(np.complex64)
        edge = np.minimum(np.arange(step), np.arange(step)[::-1]) + 0.5
        ramps = np.sin(np.pi / 2 * (edge / (_RAMP * spare)).clip(max=1)) ** 2
        self._synthesis = (waves * ramps).astype(np.complex64)
        self.peak = min(math.sqrt(tones), _CREST)
        self._tone_noise_w = noise_w * tones / self._size
        self._rate_hz, self._si_delay, self._latency = rate_hz, si_delay_s * rate_hz, latency
        self._delay: int | None = None
        self._offsets: Complex = np.zeros((1, 1, 1), np.complex64)

    def shape(self, symbols: Complex) -> Complex:
        return np.asarray(symbols @ self._synthesis)

    def dark(self, received: Complex) -> Complex:
        # No tone need lie at the carrier, so a DC offset would spread over them all.
        self._offsets = received.mean(1)[:, None, None]
        return self._tones(received)

    def hear(self, received: Complex, symbols: Complex, precoder: Complex) -> Heard:
        samples = self._tones(received)
        powers_w = alignment.power_w(samples).mean(-1)
        quiet = bool(powers_w.mean() < _QUIET * self._tone_noise_w)
        channel = samples * symbols.conj()
        # From tone to tone the channel turns by the paths' delays, whatever their Doppler shifts.
        turns = (channel[..., 1:] * channel[..., :-1].conj()).astype(complex)
        deviation = math.sqrt(np.vdot(turns, turns).real)
        if self._delay is None or not abs(turns.sum()) > _CONFIRMED * deviation:
            return Heard(samples, quiet=quiet)
        if self._latency.samples is None:
            return self._time(channel, self._delay) or self.hear(received, symbols, precoder)
        coherence = np.abs(turns.mean((0, 2))) / (powers_w + 1e-30)
        whole = received.reshape(len(received), -1, self.step).any((0, 2)).all()
        return Heard(samples, True, bool(whole) and not self._broken(powers_w, coherence), quiet)

    def locate(self, received: Complex, sent: Sequence[Complex], origin: int) -> int | None:
        energy = np.cumsum(alignment.power_w(received))
        loudest_w = (energy[self.length :] - energy[: -self.length]).max() / self.length
        if self._delay is not None and loudest_w < _AUDIBLE * self.noise_w:
            return None
        lag, pairs = self._lag * self.step, np.repeat(self._pairs, self.step)
        pattern = np.zeros((len(sent), self.period), np.complex64)
        for row, symbols in zip(pattern, sent, strict=True):
            if symbols.any():
                row[: self.length] = alignment.turns(self.shape(symbols).reshape(1, -1), lag) * pairs
        turns = alignment.turns(received, lag).astype(np.complex64)
        if (index := alignment.locate(turns, pattern.ravel(), _REPEATS)) is None:
            return None
        self._delay = self._on_the_grid(origin - index)
        return self._delay

    def _on_the_grid(self, strongest: int) -> int:
        """The delay that has the known latency, if the strongest path can be an echo at that latency."""
        if (latency := self._latency.samples) is None:
            return strongest
        after = (strongest - round(latency) + self.step // 2) % self.step - self.step // 2
        if self._prefix + self._size - self.step < after < self._prefix:
            return strongest - after
        log.warning(
            "The SDR's latency is %d samples from %s, so it is measured again. Calibrate again too.",
            after,
            "samples.latency_s" if self._latency.given else "what it was",
        )
        self._latency.samples, self._latency.given = None, False
        return strongest

    def _tones(self, received: Complex) -> Complex:
        """(rx_chain, symbol, tone), with the latency's fraction of a sample taken out."""
        latency = self._latency.samples or 0.0
        windows = received.reshape(len(received), -1, self.step)[..., self._prefix :][..., : self._size]
        turn = np.exp(2j * np.pi * self._cycles * (latency - round(latency))).astype(np.complex64)
        return np.asarray((windows - self._offsets) @ self._analysis * turn * self.settled[:, None])

    def _time(self, channel: Complex, delay: int) -> Heard | None:
        """Measure the latency, taking the first still path for the SI. A result asks for a new cut."""
        frame = self.frame
        still = channel.reshape(len(channel), frame.cycles, frame.slots, frame.dwell, -1).sum((1, 3))
        delays = np.arange(-self._prefix, self._size - self._prefix, 1 / _STEPS_A_SAMPLE)
        if self._prefix > self._size / 2:
            delays += self._prefix - self._size / 2
        tapered = still.reshape(-1, frame.subcarriers) * np.blackman(frame.subcarriers + 2)[1:-1]
        profile = alignment.power_w(tapered @ np.exp(2j * np.pi * np.outer(self._cycles, delays)))
        least = min(max(_ABOVE_FLOOR * np.median(profile), _BELOW_PEAK * profile.max()), profile.max())
        falling = np.append(np.diff(profile) < 0, True)
        latency = delay + float(delays[np.argmax((profile >= least) & falling)]) - self._si_delay
        self._latency.samples = (latency + self.step / 2) % self.step - self.step / 2
        self._delay = round(latency - self._latency.samples) + round(self._latency.samples)
        log.warning(
            "The SDR's latency was measured. To keep a calibration valid when the driver restarts, "
            "set samples.latency_s = %.9g.",
            self._latency.samples / self._rate_hz,
        )
        return Heard(channel, retime=self._delay - delay) if self._delay != delay else None

    def _broken(self, powers_w: Real, coherence: Real) -> bool:
        """Whether a slot that began loud and clear goes on with other symbols, or all end in silence."""
        cycle = self.frame.slots * self.frame.dwell
        noises, coherence = (powers_w / self._tone_noise_w).reshape(-1, cycle), coherence.reshape(-1, cycle)
        clear = (noises[0] > _LOUD) & (coherence[0] > _COHERENT)
        garbled = (noises > _LOUD) & (coherence < _INCOHERENT)
        return bool(garbled[:, clear].any() or (clear.any() and noises[-1, clear][-1] < _QUIET / 2))
