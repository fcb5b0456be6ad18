"""Cuts the received stream back into the blocks that were sent. This knows nothing of sockets or threads."""

import logging
from collections import deque
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex, Mask
from hwif.drivers.gnuradio import alignment
from hwif.drivers.gnuradio.sequencer import Order
from hwif.errors import FrontEndError
from hwif.records import Block, Capabilities, Frame

_SCAN_S = 0.01
_GIVE_UP_S = 2.0

log = logging.getLogger("hwif.gnuradio")


def usable_pairs(frame: Frame, settle: int) -> Mask:
    """(symbol,). Where a sample and the one before it have settled in the same dwell."""
    return np.arange(frame.symbols) % frame.dwell > settle


@dataclass(frozen=True, eq=False)
class _Sent:
    block: int
    order: Order
    symbols: Complex
    pattern: Complex


class Framer:
    """Sample n of the transmit stream comes back as sample n + `delay` of the receive stream.

    The delay grows when the transmitter runs dry, and shrinks when the receiver loses samples.
    """

    def __init__(self, capabilities: Capabilities, frame: Frame, period: int, max_delay_s: float) -> None:
        self._frame, self._period, self._rate_hz = frame, period, capabilities.sample_rate_hz
        self._settle = capabilities.settle
        self._pairs = usable_pairs(frame, capabilities.settle)
        self._settled = np.arange(frame.symbols) % frame.dwell >= capabilities.settle
        self._noise_w = capabilities.chain_noise_w + capabilities.antenna_noise_w * capabilities.rx.elements
        # A converter's top code is just short of 1.
        self._clip = 0.999 * np.sqrt(capabilities.full_scale_w)
        self._stride = max(period, round(_SCAN_S * self._rate_hz))
        self._patience = round(max_delay_s * self._rate_hz) + self._stride + frame.symbols
        self._out: deque[_Sent] = deque()
        self._back: deque[_Sent] = deque(maxlen=self._patience // period + 1)
        self._buffer: Complex = np.zeros((capabilities.rx.chains, 0), np.complex64)
        self._received = self._scanned = self._slipped = self._dropped = 0
        self._found_until = self._broken_until = 0
        self._locked = self._hushed = False
        self.delay = 0

    @property
    def position(self) -> int:
        """How much of the transmit stream has come back."""
        return self._received - self.delay

    @property
    def skipped(self) -> int:
        """The blocks' worth of time for which the transmitter has stood still."""
        return round(self._slipped / self._period)

    def expect(self, block: int, order: Order, symbols: Complex) -> None:
        self._out.append(_Sent(block, order, symbols, alignment.turns(symbols[None]) * self._pairs))

    def feed(self, samples: Complex, tx_wanted: bool) -> list[Block]:
        """The blocks that `samples` (rx_chain, sample), in √W, complete. Spoilt ones are left out."""
        self._buffer = np.concatenate([self._buffer, samples], axis=1)
        self._received += samples.shape[1]
        blocks: list[Block] = []
        while self._out and self._advance(blocks, tx_wanted):
            pass
        oldest = min(self._start(self._out[0]) if self._out else self._received, self._received)
        self._buffer = self._buffer[:, -(self._received - oldest + self._stride) :]
        return blocks

    def _start(self, sent: _Sent) -> int:
        return sent.block * self._period + self.delay

    def _cut(self, start: int, count: int) -> Complex:
        first = start - self._received + self._buffer.shape[1]
        return self._buffer[:, first : first + count]

    def _advance(self, blocks: list[Block], tx_wanted: bool) -> bool:
        """Settle the oldest block's fate, or search a little further. False when that needs more samples."""
        sent, count = self._out[0], self._frame.symbols
        start = self._start(sent)
        if start + count > self._received:
            return False
        if sent.order.torn or start < self._received - self._buffer.shape[1]:
            return self._drop()
        samples = self._cut(start, count) * self._settled
        if not np.isfinite(samples).all():
            return self._drop()
        if not sent.order.lit:
            return self._deliver(blocks, samples, sent.symbols)
        varying = (samples - samples[:, self._settled].mean(1, keepdims=True)) * self._settled
        if alignment.matches(varying, sent.pattern):
            self._lock(self.delay, start)
            if self._clipped(samples) or alignment.whole(
                samples, sent.symbols, self._frame, self._settle, self._noise_w
            ):
                return self._deliver(blocks, samples, sent.symbols)
            return self._drop()
        quiet = alignment.power_w(varying).mean() < 4 * self._noise_w
        if quiet and not tx_wanted:
            # RF went off while this block was on its way.
            return self._deliver(blocks, samples, np.zeros_like(sent.symbols))
        if start < self._broken_until:
            return self._drop()
        if start >= self._found_until:
            if self._scanned < start + (self._stride if self._hushed else self._patience):
                return self._scan(max(self._scanned, start))
            self._hushed = True
        # The delay has not moved, so a quiet block is one whose beams hear nothing.
        if quiet or self._clipped(samples):
            return self._deliver(blocks, samples, sent.symbols)
        return self._drop()

    def _scan(self, start: int) -> bool:
        count = self._stride + self._frame.symbols
        if start + count > self._received:
            return False
        self._scanned = start + self._stride
        samples = np.nan_to_num(self._cut(start, count).astype(complex), posinf=0, neginf=0)
        samples -= samples.mean(1, keepdims=True)
        energy = np.cumsum(alignment.power_w(samples))
        symbols = self._frame.symbols
        if (energy[symbols:] - energy[:-symbols]).max() < 1.3 * symbols * self._noise_w:
            return True
        known = [*self._back, *self._out]
        pattern = np.zeros((len(known), self._period), complex)
        pattern[:, :symbols] = [sent.pattern for sent in known]
        if (index := alignment.locate(samples, pattern.ravel())) is not None:
            self._lock(start - index - known[0].block * self._period, start + count)
        return True

    def _lock(self, delay: int, until: int) -> None:
        shift, self.delay = delay - self.delay, delay
        self._found_until, self._hushed = max(self._found_until, until), False
        if not self._locked:
            log.info("The loop's delay is %d samples.", delay)
        elif shift:
            cause = "transmitter ran dry for" if shift > 0 else "receiver lost"
            log.warning("The %s %d samples. If it recurs, raise samples.lead_s.", cause, abs(shift))
            self._slipped += max(shift, 0)
            self._broken_until = until
            # Even a block that came through whole is given up, so that no slip goes uncounted.
            self._drop()
        self._locked = True

    def _clipped(self, samples: Complex) -> bool:
        return bool(max(np.abs(samples.real).max(), np.abs(samples.imag).max()) >= self._clip)

    def _retire(self) -> _Sent:
        sent = self._out.popleft()
        self._back.append(sent)
        if (table := sent.order.table) is not None and table.late is None:
            table.late = sent.block + self.skipped > table.promised
        return sent

    def _drop(self) -> bool:
        self._retire()
        self._dropped += 1
        if self._dropped * self._period > _GIVE_UP_S * self._rate_hz + self._patience:
            raise FrontEndError(
                f"For {_GIVE_UP_S:g} s the received samples have not matched those sent. Check the "
                "flowgraph's channel counts and symbol timing, chain_noise_dbm and samples.max_delay_s."
            )
        return True

    def _deliver(self, blocks: list[Block], samples: Complex, symbols: Complex) -> bool:
        sent, self._dropped = self._retire(), 0
        table, sequence = sent.order.table, sent.block + self.skipped
        blocks.append(
            Block(
                sequence=sequence,
                time_s=(sequence * self._period + len(symbols) / 2) / self._rate_hz,
                samples=np.ascontiguousarray(samples, np.complex64),
                symbols=symbols,
                beams=None if table is None else table.beams,
                clipped=self._clipped(samples),
                late=table is not None and bool(table.late),
            )
        )
        return True
