"""The front end as the loop uses it: TX goes off when the loop stalls, and what arrives is checked."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd, FrontEndError, LinkError
from hwif.arrays import Complex
from hwif.transport.watchdog import STALL_S, Watchdog

# Beyond any real time, place, gain or amplitude in SI units, yet its square fits single precision.
_LARGEST = 1e15
_UNSOUND = "with NaN, infinity or an absurd value"
_REMEDY = "Correct its driver; fdtwin conform checks one."


class Supervised(FrontEnd):
    """The watchdog is for a front end in this process, or behind a server that has none."""

    def __init__(self, front_end: FrontEnd, warn: Callable[[str], None]) -> None:
        self._front_end, self._warn = front_end, warn
        self._watchdog = Watchdog(self._switch)
        self.lock = self._watchdog.lock
        self._declared: Capabilities
        self._frame, self._watched = Frame(), False
        self._sound_beams: Beams | None = None
        """The last table that passed, which the next block often shares."""
        self._warned: set[str] = set()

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
        shape = (self._declared.rx.elements, self._declared.tx.elements)
        if estimate is not None and not _sound("an SI estimate", estimate, shape):
            raise FrontEndError(f"The front end sent an SI estimate {_UNSOUND}. {_REMEDY}")
        return estimate

    def start(self, frame: Frame, clock: Clock) -> int:
        with self.lock:
            self._watchdog.disarm()
            self._frame, self._watched = frame, clock == "realtime" and self._declared.steerable
            self._sound_beams = None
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
        return [usable for block in blocks if (usable := self._usable(block)) is not None]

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

    def _usable(self, block: Block) -> Block | None:
        """A wrong shape is a broken driver, and raises. A bad value may be a glitch, and costs its block."""
        tx, rx, frame = self._declared.tx, self._declared.rx, self._frame
        beams, ue = block.beams, block.ue
        if not (
            _sound("samples", block.samples, (rx.chains, frame.symbols, *frame.tone_axis))
            and _sound("symbols", block.symbols, (frame.symbols, *frame.tone_axis))
            and abs(block.time_s) < _LARGEST
            and (
                beams is None
                or beams is self._sound_beams
                or (
                    _sound("beams.tx", beams.tx, (frame.slots, tx.elements, tx.links))
                    and _sound("beams.rx", beams.rx, (frame.slots, rx.elements, rx.links))
                    and _sound("beams.precoder", beams.precoder, (frame.slots, tx.chains))
                )
            )
        ):
            self._warn_once(f"The front end sent a block {_UNSOUND}. Such blocks count as lost. {_REMEDY}")
            return None
        self._sound_beams = beams
        if ue is not None and not (
            _sound("ue.position_m", ue.position_m, (3,))
            and (ue.channel is None or _sound("ue.channel", ue.channel, (tx.elements,)))
            and abs(ue.position_error_m) + abs(ue.channel_error) < _LARGEST
        ):
            self._warn_once(f"The front end sent a UE report {_UNSOUND}. Such reports are ignored. {_REMEDY}")
            return replace(block, ue=None)
        return block

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._warn(text)


def _sound(name: str, array: Any, shape: tuple[int, ...]) -> bool:
    if np.shape(array) != shape:
        raise FrontEndError(
            f"The front end sent {name} of the shape {np.shape(array)}, not {shape}. {_REMEDY}"
        )
    return abs(complex(np.vdot(array, array)).real) < _LARGEST**2
