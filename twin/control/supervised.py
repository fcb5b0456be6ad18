"""The front end as the loop uses it: TX goes off when the loop stalls, and what arrives is checked."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd, FrontEndError, LinkError
from hwif.arrays import Complex
from hwif.watchdog import STALL_S, Watchdog

# Beyond any real time, place, gain or amplitude in SI units, yet its square fits single precision.
_LARGEST = 1e15


class Supervised(FrontEnd):
    """The watchdog is for a front end in this process, or behind a server that has none."""

    def __init__(self, front_end: FrontEnd, warn: Callable[[str], None]) -> None:
        self._front_end, self._warn = front_end, warn
        self._watchdog = Watchdog(self._switch)
        self.lock = self._watchdog.lock
        self._declared: Capabilities
        self._frame, self._watched = Frame(), False
        self._checked: tuple[object, object] = (None, None)
        """The last block's table and UE report, which the next often shares."""

    @property
    def transmitting(self) -> bool:
        """Whether TX was left on in real time."""
        return self._watchdog.watching

    def capabilities(self) -> Capabilities:
        with self.lock:
            self._declared = self._front_end.capabilities()
        return self._declared

    def si_estimate(self) -> Complex | None:
        with self.lock:
            estimate = self._front_end.si_estimate()
        if estimate is not None:
            _check("SI estimate", estimate, (self._declared.rx.elements, self._declared.tx.elements))
        return estimate

    def start(self, frame: Frame, clock: Clock) -> int:
        with self.lock:
            self._watchdog.disarm()
            self._frame, self._watched = frame, clock == "realtime" and self._declared.steerable
            self._checked = (None, None)
            return self._front_end.start(frame, clock)

    def set_tx(self, on: bool) -> None:
        with self.lock:
            self._watchdog.disarm()
            self._front_end.set_tx(on)
            if on and self._watched:
                self._watchdog.arm()

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        with self._progress():
            return self._front_end.set_beams(beams, at_block)

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        with self._progress():
            blocks = self._front_end.read(max_blocks, timeout_s)
        for block in blocks:
            self._check_block(block)
        return blocks

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        with self._progress():
            self._front_end.control(name, arguments)

    def stop(self) -> None:
        with self.lock:
            self._watchdog.disarm()
            self._front_end.stop()

    def forget_stream(self) -> None:
        """It has stopped, so the end of a stall must not switch TX on."""
        self._watchdog.disarm()

    @contextmanager
    def _progress(self) -> Iterator[None]:
        with self._watchdog.progress() as stalled_s:
            if stalled_s:
                self._warn(
                    f"The loop stalled for {stalled_s:.1f} s, so TX was switched off until it went on. "
                    f"In real time, step at least every {STALL_S:g} s."
                )
            yield

    def _switch(self, on: bool) -> None:
        try:
            self._front_end.set_tx(on)
        except LinkError:
            raise
        except Exception:
            # The other means that a driver has of getting TX off.
            with suppress(Exception):
                self._front_end.stop()
            raise

    def _check_block(self, block: Block) -> None:
        tx, rx, frame = self._declared.tx, self._declared.rx, self._frame
        _check_number("time_s", block.time_s)
        _check("samples", block.samples, (rx.chains, frame.symbols))
        _check("symbols", block.symbols, (frame.symbols,))
        if (beams := block.beams) is not None and beams is not self._checked[0]:
            _check("beams.tx", beams.tx, (frame.slots, tx.elements, tx.links))
            _check("beams.rx", beams.rx, (frame.slots, rx.elements, rx.links))
            _check("beams.precoder", beams.precoder, (frame.slots, tx.chains))
        if (ue := block.ue) is not None and ue is not self._checked[1]:
            _check("ue.position_m", ue.position_m, (3,))
            _check_number("ue.position_error_m", ue.position_error_m)
            _check_number("ue.channel_error", ue.channel_error)
            if ue.channel is not None:
                _check("ue.channel", ue.channel, (tx.elements,))
        self._checked = (beams, ue)


def _check(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise _fault(f"{name} of the shape {np.shape(array)}, not {shape}")
    if not math.sqrt(abs(np.vdot(array, array))) < _LARGEST:
        raise _fault(f"{name} with NaN, infinity or an absurd value")


def _check_number(name: str, value: float) -> None:
    if not abs(value) < _LARGEST:
        raise _fault(f"{name} = {value}")


def _fault(what: str) -> FrontEndError:
    return FrontEndError(f"The front end sent {what}. Correct its driver; fdtwin conform checks one.")
