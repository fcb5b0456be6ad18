"""Cuts the received stream back into the blocks that were sent. This knows nothing of sockets or threads."""

import logging
from collections import deque
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex
from hwif.drivers.gnuradio.modem import Modem
from hwif.drivers.gnuradio.sequencer import Order
from hwif.errors import FrontEndError
from hwif.records import Block

_SCAN_S = 0.01
_GIVE_UP_S = 2.0

log = logging.getLogger("hwif.gnuradio")


@dataclass(frozen=True, eq=False)
class _Sent:
    block: int
    order: Order
    symbols: Complex


class Framer:
    """Sample n of the transmit stream comes back as sample n + `delay` of the receive stream.

    The delay grows when the transmitter runs dry, and shrinks when the receiver loses samples.
    """

    def __init__(
        self, modem: Modem, chains: int, rate_hz: float, full_scale_w: float, max_delay_s: float
    ) -> None:
        """`rate_hz` is the samples that the streams carry each second."""
        self._modem, self._period, self._rate_hz = modem, modem.period, rate_hz
        self._settled = np.pad(np.repeat(modem.settled, modem.step), modem.margin)
        # A converter's top code is just short of 1.
        self._clip = 0.999 * np.sqrt(full_scale_w)
        self._stride = max(self._period, round(_SCAN_S * rate_hz))
        self._patience = round(max_delay_s * rate_hz) + self._stride + modem.length
        self._out: deque[_Sent] = deque()
        self._back: deque[_Sent] = deque(maxlen=self._patience // self._period + 1)
        # The first block's margin lies before the stream's start.
        self._buffer: Complex = np.zeros((chains, modem.margin), np.complex64)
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
        self._out.append(_Sent(block, order, symbols))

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
        sent, modem = self._out[0], self._modem
        start = self._start(sent)
        if start + modem.length + modem.margin > self._received:
            return False
        if sent.order.torn or start - modem.margin < self._received - self._buffer.shape[1]:
            return self._drop()
        received = self._cut(start - modem.margin, modem.length + 2 * modem.margin)
        if not (finite := np.isfinite(received)).all():
            if not finite[:, modem.margin :][:, : modem.length].all():
                return self._drop()
            received = np.where(finite, received, 0)
        clipped = self._clipped(received)
        if not sent.order.lit or sent.order.table is None:
            return self._deliver(blocks, modem.dark(received), sent.symbols, clipped)
        heard = modem.hear(received, sent.symbols, sent.order.table.beams.precoder)
        if heard.retime:
            self.delay += heard.retime
            return True
        if heard.matches:
            self._lock(self.delay, start)
            if clipped or heard.whole:
                return self._deliver(blocks, heard.samples, sent.symbols, clipped)
            return self._drop()
        if heard.quiet and not tx_wanted:
            # RF went off while this block was on its way.
            return self._deliver(blocks, heard.samples, np.zeros_like(sent.symbols), clipped)
        if start < self._broken_until:
            return self._drop()
        if start >= self._found_until:
            if self._scanned < start + (self._stride if self._hushed else self._patience):
                return self._scan(max(self._scanned, start))
            self._hushed = True
        # The delay has not moved, so a quiet block is one whose beams hear nothing.
        if heard.quiet or clipped:
            return self._deliver(blocks, heard.samples, sent.symbols, clipped)
        return self._drop()

    def _scan(self, start: int) -> bool:
        count = self._stride + self._modem.length + self._modem.step - 1
        if start + count > self._received:
            return False
        self._scanned = start + self._stride
        samples = np.nan_to_num(self._cut(start, count).astype(complex), posinf=0, neginf=0)
        samples -= samples.mean(1, keepdims=True)
        known = [*self._back, *self._out]
        origin = start - known[0].block * self._period
        if (delay := self._modem.locate(samples, [sent.symbols for sent in known], origin)) is not None:
            self._lock(delay, start + count)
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

    def _clipped(self, received: Complex) -> bool:
        samples = received[:, self._settled]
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
                "flowgraph's channel counts and rate, chain_noise_dbm and samples.max_delay_s."
            )
        return True

    def _deliver(self, blocks: list[Block], samples: Complex, symbols: Complex, clipped: bool) -> bool:
        sent, self._dropped = self._retire(), 0
        table, sequence = sent.order.table, sent.block + self.skipped
        blocks.append(
            Block(
                sequence=sequence,
                time_s=(sequence * self._period + self._modem.length / 2) / self._rate_hz,
                samples=np.ascontiguousarray(samples, np.complex64),
                symbols=symbols,
                beams=None if table is None else table.beams,
                clipped=clipped,
                late=table is not None and bool(table.late),
            )
        )
        return True
