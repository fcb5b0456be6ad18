"""What passes between a controller and its front end, kept so that it can be recorded."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd
from hwif.arrays import Complex
from hwif.recording import Start
from twin.sensing.calibration import Calibration

_Record = TypeVar("_Record", Beams, Block, Calibration)
# Between two reads, as in a long pause.
_MAX_COMMANDS = 200


def as_stored(record: _Record) -> _Record:
    """`record` with its arrays in C order, as a recording returns them. Sums round by memory order."""
    strided: dict[str, Any] = {
        name: np.ascontiguousarray(value)
        for name, value in vars(record).items()
        if isinstance(value, np.ndarray) and not value.flags.c_contiguous
    }
    return replace(record, **strided) if strided else record


@dataclass(frozen=True, eq=False)
class Capture:
    """The blocks of one read, and the stream that they belong to."""

    capabilities: Capabilities
    frame: Frame
    blocks: list[Block]
    start: Start
    """What a recording that begins here starts with."""
    restarted: bool
    """Whether this read is the first since the stream was started."""
    commands: tuple[str, ...] = ()
    """What the operator did since the read before."""


class Tap(FrontEnd):
    """Passes every call on, and keeps what the controller was told, so that recording can begin any time."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._si_estimate: Complex | None = None
        self._blocks: list[Block] = []
        self._start: Start | None = None
        self._declared: Capabilities | None = None
        self._frame: Frame | None = None
        self.commands: deque[str] = deque(maxlen=_MAX_COMMANDS)
        """They go with the next read that has blocks."""
        self.jumped = False
        """Whether the next read does not follow on from the last, though nothing was started."""

    def take(self) -> Capture | None:
        """The last read, once. None if it had no blocks."""
        blocks, self._blocks = self._blocks, []
        if not blocks:
            return None
        assert self._declared is not None
        assert self._frame is not None
        started, self._start = self._start, None
        start = started or Start(blocks[0].sequence, self._si_estimate)
        restarted, self.jumped = started is not None or self.jumped, False
        commands = tuple(self.commands)
        self.commands.clear()
        return Capture(self._declared, self._frame, blocks, start, restarted, commands)

    def capabilities(self) -> Capabilities:
        self._declared = self._front_end.capabilities()
        return self._declared

    def si_estimate(self) -> Complex | None:
        estimate = self._front_end.si_estimate()
        self._si_estimate = None if estimate is None else np.ascontiguousarray(estimate)
        return self._si_estimate

    def start(self, frame: Frame, clock: Clock) -> int:
        sequence = self._front_end.start(frame, clock)
        self._frame, self._start = frame, Start(sequence, self._si_estimate)
        return sequence

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._blocks = [as_stored(block) for block in self._front_end.read(max_blocks, timeout_s)]
        return self._blocks

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        return self._front_end.set_beams(as_stored(beams), at_block)

    def set_tx(self, on: bool) -> None:
        self._front_end.set_tx(on)

    def stop(self) -> None:
        self._front_end.stop()

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        self._front_end.control(name, arguments)
