"""A single carrier: pulse shaping, fractional timing, the matched filter, and then the equaliser."""

import math
from collections.abc import Sequence

import numpy as np

from hwif.arrays import Complex, Mask, Real
from hwif.drivers.gnuradio import alignment
from hwif.drivers.gnuradio.equaliser import Equaliser
from hwif.drivers.gnuradio.modem import Heard, Modem
from hwif.errors import RefusedError
from hwif.records import Frame

# The pulse's main lobe ends here, in cycles a sample, which is inside a passband of 90%.
_LOBE_EDGE = 0.42
# Kaiser's β for sidelobes 74 dB down. More would only raise the pulse's peak.
_LARGEST_BETA = 10.0
# A slip is a timing error above this many samples and this share of a symbol. A loud block's is far smaller.
_SLIP, _SLIP_SHARE = 0.4, 0.05
# A block with less than this many times the noise's power is quiet, and one above `_LOUD` gives good timing.
_QUIET, _LOUD = 4.0, 30.0
# A symbol with this many times the noise's power shows a slip by itself.
_CLEAR = 1000.0
# A stretch of samples is searched if it has this many times the noise's power, or more.
_AUDIBLE = 1.3
# The timing is measured again on a block that is this many times as strong as the last that gave it.
_STRONGER = 10.0


def pulse(step: int, delay: float = 0.0) -> Real:
    """A Kaiser window over one symbol of `step` samples, of unit mean power, `delay` (±½) samples late."""
    beta = min(math.pi * math.sqrt(max((_LOBE_EDGE * step) ** 2 - 1, 0)), _LARGEST_BETA)
    places = (2 * (np.arange(step) - delay) + 1) / step - 1
    window = np.i0(beta * np.sqrt((1 - places**2).clip(0)))
    return np.asarray(window / np.sqrt(np.mean(window**2)))


def pulse_peak(step: int) -> float:
    """The pulse's largest value, which may lie between two samples."""
    return float(max(pulse(step).max(), pulse(step, 0.5).max()))


def usable_pairs(frame: Frame, settle: int) -> Mask:
    """(symbol,). Where a symbol and the one before it have settled in the same dwell."""
    return np.arange(frame.symbols) % frame.dwell > settle


class Carrier(Modem):
    """With one sample a symbol there is no pulse, and the equaliser alone takes up the fractional delay."""

    def __init__(
        self, frame: Frame, period: int, step: int, settle: int, noise_w: float, echo_delay: float
    ) -> None:
        """`echo_delay` is how many samples after the SI an echo may come."""
        super().__init__(frame, period, step, settle, noise_w)
        self._pairs = usable_pairs(frame, settle)
        if (pairs := self._pairs.sum()) < alignment.MIN_PAIRS:
            raise RefusedError(
                f"A block has {pairs} pairs of settled neighbours, and finding it again takes "
                f"{alignment.MIN_PAIRS}. Use more symbols or a longer dwell."
            )
        self._settle, self._symbol_noise_w = settle, noise_w / step
        self._slack = max(_SLIP, _SLIP_SHARE * step) + echo_delay
        self._pulse = pulse(step)
        self.peak = pulse_peak(step)
        self._equaliser = Equaliser(frame, settle, self._symbol_noise_w, period // step - frame.symbols)
        self.margin = self._equaliser.reach * step
        self._fraction = self._timed_w = 0.0
        self._delay: int | None = None
        """As `locate` found it."""

    def shape(self, symbols: Complex) -> Complex:
        return np.asarray(symbols[:, None] * self._pulse)

    def dark(self, received: Complex) -> Complex:
        return np.asarray(self._inner(self._matched(received, self._fraction)) * self.settled)

    def hear(self, received: Complex, symbols: Complex, precoder: Complex) -> Heard:
        samples = self.dark(received)
        varying = (samples - samples[:, self.settled].mean(1, keepdims=True)) * self.settled
        power_w = float(alignment.power_w(varying).mean())
        quiet = power_w < _QUIET * self._symbol_noise_w
        pattern = self._pattern(symbols)
        matches = alignment.matches(varying, pattern)
        timed = self.step == 1 or self._delay is not None
        if not timed or (retime := self._keep_time(received, power_w, matches)) is None:
            return Heard(samples, quiet=quiet)
        if retime and self._delay is not None:
            self._delay += retime
            return Heard(samples, retime=retime)
        spread = self._matched(received, self._fraction)
        samples, equaliser = self._inner(spread) * self.settled, self._equaliser
        whole = (
            matches
            and not equaliser.engaged
            and alignment.whole(samples, symbols, self.frame, self._settle, self._symbol_noise_w)
        )
        if (equalised := equaliser.equalise(spread, symbols, precoder, quiet, whole)) is not None:
            return Heard(equalised, matches or not quiet, True, quiet)
        return Heard(samples, matches and not equaliser.engaged, whole, quiet)

    def locate(self, received: Complex, sent: Sequence[Complex], origin: int) -> int | None:
        timing = self._timing(received)
        first = round(timing) % self.step
        samples = self._matched(received[:, first:], timing - round(timing))
        energy, count = np.cumsum(alignment.power_w(samples)), self.frame.symbols
        loudness = (energy[count:] - energy[:-count]).max(initial=0) / count / self._symbol_noise_w
        if loudness < _AUDIBLE:
            return None
        pattern = np.zeros((len(sent), self.period // self.step), complex)
        pattern[:, :count] = [self._pattern(symbols) for symbols in sent]
        index = alignment.locate(alignment.turns(samples), pattern.ravel())
        if index is None and self.step == 1:
            # Half a sample late, a symbol is no stronger than its neighbours.
            index = alignment.locate(alignment.turns(alignment.advanced(samples, 0.5)), pattern.ravel())
        if index is None:
            return None
        delay, fraction = origin + first - index * self.step, timing - round(timing)
        # A faint stretch times the pulses only roughly, which must not pass for a slip.
        slack = self._slack if loudness > _LOUD else max(self._slack, self.step / 4)
        if self._delay is None or abs(delay + fraction - self._delay - self._fraction) > slack:
            self._delay, self._fraction, self._timed_w = delay, fraction, 0.0
        return self._delay

    def _pattern(self, symbols: Complex) -> Complex:
        return np.asarray(alignment.turns(symbols[None]) * self._pairs)

    def _inner(self, spread: Complex) -> Complex:
        return spread[:, self._equaliser.reach :][:, : self.frame.symbols]

    def _matched(self, received: Complex, delay: float) -> Complex:
        """(rx_chain, symbol), of all the whole symbols in `received`."""
        count = received.shape[1] // self.step
        weights = (pulse(self.step, delay) / self.step).astype(np.float32)
        return np.asarray(received[:, : count * self.step].reshape(len(received), count, self.step) @ weights)

    def _timing(self, received: Complex) -> float:
        """How late the pulses are, within ± half a symbol, by the power's line at the symbol rate.

        See Oerder and Meyr, "Digital filter and square timing recovery".
        """
        if self.step == 1:
            return 0.0
        power_w = alignment.power_w(received[:, : received.shape[1] // self.step * self.step])
        places = (np.arange(self.step) + 0.5) / self.step - 0.5
        line = power_w.reshape(-1, self.step).sum(0) @ np.exp(2j * np.pi * places)
        return float(np.angle(line) / (2 * np.pi) * self.step)

    def _keep_time(self, received: Complex, power_w: float, matches: bool) -> int | None:
        """The whole samples by which to move the cut, or None after a slip.

        The timing changes only when it can be measured much better, because the chains' gain depends on it.
        """
        if self.step == 1 or not matches or power_w < _LOUD * self._symbol_noise_w:
            return 0
        burst = received[:, self.margin :][:, : self.length]
        burst = burst - burst.mean(1, keepdims=True)
        settled = burst.reshape(len(burst), -1, self.step)[:, self.settled]
        # A slip late in the block hardly moves the whole block's timing.
        clear = np.flatnonzero(alignment.power_w(settled).mean(1) > _CLEAR * self._symbol_noise_w)
        parts = [settled, settled[:, clear[-2:]]] if len(clear) else [settled]
        timing, *last = (self._timing(part.reshape(len(part), -1)) for part in parts)
        # A search's timing may have come from a few symbols, so the first loud block replaces it.
        expected = self._fraction if self._timed_w else timing
        if max(abs(each - expected) for each in (timing, *last)) > self._slack:
            return None
        if power_w < _STRONGER * self._timed_w:
            return 0
        self._fraction, self._timed_w = timing - round(timing), power_w
        return round(timing)
