"""One run from `start` to `stop`: threads for the samples, SCPI and RF-off, and the blocks that result."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from hwif.drivers.gnuradio.framer import Framer
from hwif.drivers.gnuradio.instrument import Instrument
from hwif.drivers.gnuradio.link import Link
from hwif.drivers.gnuradio.modem import Modem
from hwif.drivers.gnuradio.sequencer import Order, Sequencer
from hwif.drivers.gnuradio.settings import Settings
from hwif.errors import FrontEndError
from hwif.records import Beams, Block, Capabilities

# Unread blocks older than this are lost, as a radio's buffer would lose them.
_BUFFER_S = 0.5
# An exchange that times out, then two tries of RF-off, each of which may wait to connect and for an answer.
_SCPI_WAITS_AT_STOP = 6
_JOIN_MARGIN_S = 1.0
_QPSK = (np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / math.sqrt(2)).astype(np.complex64)


class Stream:
    """Takes over `link` and `instrument`. However it ends, it switches RF off without being asked."""

    def __init__(
        self, settings: Settings, capabilities: Capabilities, modem: Modem, link: Link, instrument: Instrument
    ) -> None:
        self.modem, self._settings, self._link, self._instrument = modem, settings, link, instrument
        self.frame = frame = modem.frame
        self._period, rate_hz = modem.period, capabilities.sample_rate_hz * modem.step
        load, spacing = (
            math.ceil(time_s * frame.blocks_per_s - 1e-9)
            for time_s in (settings.scpi.load_s, capabilities.load_s)
        )
        self._sequencer = Sequencer(instrument, self._period, modem.length, load, spacing)
        back_off, rx = settings.back_off(frame), settings.rx
        full_scale_w = rx.full_scale_w / back_off**2
        self._framer = Framer(modem, rx.chains, rate_hz, full_scale_w, settings.samples.max_delay_s)
        self._lead = math.ceil(settings.samples.lead_s * rate_hz)
        self._tx_scale = settings.tx.scale(1) / back_off
        self._rx_scale = (rx.scale(-1) / back_off).astype(np.complex64)
        # Unseeded, so that samples left from an earlier run cannot pass for this one's.
        self._rng = np.random.default_rng()
        self._blocks: deque[Block] = deque(maxlen=math.ceil(_BUFFER_S * frame.blocks_per_s))
        self._arrived = threading.Condition()
        self._ending = False
        self.failure: FrontEndError | None = None
        self.unsafe: FrontEndError | None = None
        """Why RF could not be switched off."""
        self._rf_settled = False
        jobs = {"samples": self._carry_samples, "scpi": self._carry_commands, "rf-off": self._sequencer.guard}
        self._threads = [
            threading.Thread(target=job, name=f"gnuradio {name}", daemon=True) for name, job in jobs.items()
        ]
        for thread in self._threads:
            thread.start()

    @property
    def sent(self) -> int:
        return self._sequencer.head * self._period

    def peak(self, beams: Beams) -> float:
        """The largest sample that the table would send, where full scale is 1."""
        return float(np.abs(beams.precoder / self._tx_scale).max()) * self.modem.peak

    def set_beams(self, beams: Beams, at_block: int) -> int:
        return self._sequencer.schedule(beams, at_block, self._framer.skipped)

    def set_tx(self, on: bool) -> None:
        self._sequencer.set_tx(on)

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        with self._arrived:
            self._arrived.wait_for(lambda: self._blocks or self.failure, timeout_s)
            return [self._blocks.popleft() for _ in range(min(max_blocks, len(self._blocks)))]

    def stop(self) -> None:
        self._end()
        samples, scpi = self._settings.samples, self._settings.scpi
        patience_s = max(samples.timeout_s, _SCPI_WAITS_AT_STOP * scpi.timeout_s) + _JOIN_MARGIN_S
        deadline = time.monotonic() + patience_s
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        if not self._rf_settled:
            self.unsafe = FrontEndError(f"The beam controller did not confirm RF-off in {patience_s:g} s.")

    def _end(self) -> None:
        self._ending = True
        self._sequencer.end()

    def _attempt(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            failure = FrontEndError(f"The gnuradio driver failed with {type(error).__name__}: {error}.")
            failure.__cause__ = error
            with self._arrived:
                self.failure = self.failure or (error if isinstance(error, FrontEndError) else failure)
                self._arrived.notify_all()
        finally:
            self._end()

    def _carry_commands(self) -> None:
        self._attempt(self._sequencer.run)
        try:
            self._instrument.make_safe()
        except FrontEndError as error:
            self.unsafe = error
        self._rf_settled = True
        self._sequencer.note_rf_settled()

    def _carry_samples(self) -> None:
        self._attempt(self._pump)
        self._link.close()

    def _pump(self) -> None:
        settings, heard_s = self._settings.samples, time.monotonic()
        while not self._ending:
            held = False
            while not (held or self._ending) and self.sent < self._framer.position + self._lead:
                if (order := self._sequencer.next_order()) is None:
                    held, heard_s = True, time.monotonic()
                else:
                    self._send(self._sequencer.head - 1, order)
            samples = self._link.receive(0.001 if held else 0.02)
            if len(samples):
                heard_s = time.monotonic()
                if blocks := self._framer.feed((samples * self._rx_scale).T, self._sequencer.tx_wanted):
                    with self._arrived:
                        self._blocks += blocks
                        self._arrived.notify_all()
            elif time.monotonic() - heard_s > settings.timeout_s:
                raise FrontEndError(
                    f"No samples came from {settings.rx_endpoint} for {settings.timeout_s:g} s. Check that "
                    "the flowgraph runs without tags, and that samples.lead_s exceeds the loop's latency."
                )

    def _send(self, block: int, order: Order) -> None:
        symbols = np.zeros((self.frame.symbols, *self.frame.tone_axis), np.complex64)
        samples = np.zeros((self._period, len(self._tx_scale)), np.complex64)
        if order.lit and order.table is not None:
            symbols = _QPSK[self._rng.integers(len(_QPSK), size=symbols.shape)]
            drive = (order.table.beams.precoder / self._tx_scale).astype(np.complex64)
            burst = self.modem.shape(symbols)[..., None] * drive[self.frame.slot_of_symbol, None]
            samples[: self.modem.length] = burst.reshape(self.modem.length, -1)
            # A rare peak of OFDM passes full scale, where a converter would wrap round.
            parts = samples[: self.modem.length].view(np.float32)
            np.clip(parts, -1, 1, out=parts)
        self._framer.expect(block, order, symbols)
        self._link.send(samples)
