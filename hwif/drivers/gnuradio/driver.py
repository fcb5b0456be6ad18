"""The bench as a front end."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hwif.arrays import Complex
from hwif.checks import check_beams, check_frame
from hwif.drivers.gnuradio.carrier import Carrier
from hwif.drivers.gnuradio.instrument import Instrument
from hwif.drivers.gnuradio.link import Link
from hwif.drivers.gnuradio.modem import Modem
from hwif.drivers.gnuradio.ofdm import Latency, Ofdm
from hwif.drivers.gnuradio.settings import Settings, Ue, read_array
from hwif.drivers.gnuradio.stream import Stream
from hwif.errors import FrontEndError, RefusedError
from hwif.frontend import FrontEnd
from hwif.records import Beams, Block, Capabilities, Clock, Frame, UeReport

_IDLE_S = 0.05
_LIGHT_M_S = 299_792_458.0
# To the far side of a room of 15 m, and back.
_LONGEST_ECHO_S = 1e-7


def create(settings: Mapping[str, Any], folder: Path) -> FrontEnd:
    """The driver for a decoded TOML whose paths start at `folder`. Nothing is contacted before `start`."""
    return GnuRadio(Settings.model_validate(settings), folder)


class GnuRadio(FrontEnd):
    def __init__(self, settings: Settings, folder: Path) -> None:
        self._settings = settings
        self._capabilities = declared = settings.capabilities(folder)
        self._si_channel = None
        if settings.si_file is not None:
            shape = declared.rx.elements, declared.tx.elements
            self._si_channel = read_array(folder / settings.si_file, shape)
        self._ue = None if settings.ue is None else _report(settings.ue)
        latency_s = settings.samples.latency_s
        given = latency_s is not None
        self._latency = Latency(None if latency_s is None else latency_s * settings.sample_rate_hz, given)
        self._instrument = Instrument(settings.scpi, declared)
        self._stream: Stream | None = None
        self._sent = 0
        self._rf_in_doubt = False

    def capabilities(self) -> Capabilities:
        return self._capabilities

    def si_estimate(self) -> Complex | None:
        return self._si_channel

    def start(self, frame: Frame, clock: Clock) -> int:
        check_frame(self._capabilities, frame, clock)
        modem = self._modem(frame)
        self.stop()
        with ExitStack() as undo:
            # First, so that a second driver for the same bench fails before it has sent any command.
            link = Link(self._settings.samples, self._capabilities.rx.chains)
            undo.callback(link.close)
            undo.callback(self._instrument.close)
            self._instrument.switch(False)
            self._await_idle(link)
            link.open()
            self._instrument.arm(frame, modem.period, modem.step)
            self._stream = Stream(self._settings, self._capabilities, modem, link, self._instrument)
            undo.pop_all()
        return 0

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        stream = self._running()
        check_beams(self._capabilities, stream.frame, beams)
        if (drive := stream.peak(beams)) > 1 + 1e-6:
            raise RefusedError(
                f"The precoder would drive the SDR {20 * np.log10(drive):.3g} dB over full scale. "
                "Lower the power, or raise the transmit gain and tx.full_scale_dbm with it."
            )
        return stream.set_beams(beams, at_block)

    def set_tx(self, on: bool) -> None:
        if on or self._stream is not None:
            self._running().set_tx(on)

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        blocks = self._running().read(max_blocks, timeout_s)
        self._running()
        return [replace(block, ue=self._ue) for block in blocks]

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        if name != "ue" or self._settings.ue is None:
            return super().control(name, arguments)
        try:
            self._ue = _report(Ue.model_validate(self._settings.ue.model_dump() | dict(arguments)))
        except ValidationError:
            raise RefusedError(
                "Give the UE's position_m as x, y and z in metres, and position_error_m if it has changed."
            ) from None

    def stop(self) -> None:
        unsafe = None
        if (stream := self._stream) is not None:
            stream.stop()
            self._stream, self._sent, unsafe = None, stream.sent, stream.unsafe
            # A thread that outlived its deadline still has the old one.
            self._instrument = Instrument(self._settings.scpi, self._capabilities)
        elif self._rf_in_doubt:
            try:
                self._instrument.make_safe()
            except FrontEndError as error:
                unsafe = error
        self._rf_in_doubt = unsafe is not None
        if unsafe is not None:
            raise FrontEndError(f"{unsafe} No samples go out, but RF may still be on: switch it off by hand.")

    def _running(self) -> Stream:
        if (stream := self._stream) is None:
            raise RefusedError("The bench is not streaming. Call start first.")
        if stream.failure is not None:
            with suppress(FrontEndError):
                self.stop()
            state = "RF may still be on: switch it off by hand." if self._rf_in_doubt else "RF is off."
            raise FrontEndError(f"{stream.failure} {state}") from stream.failure
        return stream

    def _modem(self, frame: Frame) -> Modem:
        rate_hz = self._capabilities.sample_rate_hz
        period = rate_hz / frame.blocks_per_s
        if abs(period - round(period)) > 1e-6:
            raise RefusedError(
                f"{frame.blocks_per_s:g} blocks a second would start between samples. "
                f"Use a rate that divides {rate_hz:g}."
            )
        settings, declared = self._settings, self._capabilities
        step = settings.samples_per_symbol
        noise_w = settings.sample_noise_w(declared) / settings.back_off(frame) ** 2
        common = frame, round(period) * step, step, declared.settle, noise_w
        if frame.subcarriers == 1:
            return Carrier(*common, _LONGEST_ECHO_S * settings.sample_rate_hz)
        gap_m = np.linalg.norm(declared.tx.positions_m.mean(0) - declared.rx.positions_m.mean(0))
        return Ofdm(*common, settings.sample_rate_hz, float(gap_m) / _LIGHT_M_S, self._latency)

    def _await_idle(self, link: Link) -> None:
        """Let an earlier run's samples drain, or the sequencer would count them as this one's."""
        deadline = time.monotonic() + self._settings.samples.timeout_s
        position, moved_s = self._instrument.position(), time.monotonic()
        while True:
            link.receive(0.005)
            before, position, now_s = position, self._instrument.position(), time.monotonic()
            moved_s = now_s if position != before else moved_s
            # A flowgraph that was restarted has lost the rest, so `_sent` may never be reached.
            if now_s - moved_s >= _IDLE_S and (position >= self._sent or now_s > deadline):
                return
            if moved_s > deadline:
                raise FrontEndError(
                    "The sequencer counts although no samples are sent. Gate it with the SDR's transmit "
                    "line, and let nothing else feed the flowgraph."
                )


def _report(ue: Ue) -> UeReport:
    return UeReport(np.array(ue.position_m), ue.position_error_m)
