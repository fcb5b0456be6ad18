"""Recording what passes between a controller and its front end."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd, Truth
from hwif.arrays import Complex
from hwif.recording import Read, RecordingError, Start, Writer
from twin.control.records import Notice
from twin.control.settings import Settings
from twin.errors import InputError
from twin.scenario.model import Scenario
from twin.sensing.calibration import Calibration
from twin.session.header import describe

_Record = TypeVar("_Record", Beams, Calibration)


def as_stored(record: _Record) -> _Record:
    """`record` with its arrays in C order, as a recording returns them. Sums round by memory order."""
    strided: dict[str, Any] = {
        name: np.ascontiguousarray(value)
        for name, value in vars(record).items()
        if isinstance(value, np.ndarray) and not value.flags.c_contiguous
    }
    return replace(record, **strided) if strided else record


class Tap(FrontEnd):
    """Passes every call on, and keeps what the controller was told, so that recording can begin any time."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._si_estimate: Complex | None = None
        self._blocks: list[Block] = []
        self._start: Start | None = None
        self.declared: Capabilities | None = None
        self.frame: Frame | None = None

    def take(self) -> tuple[Start | None, list[Block]]:
        """The last read, and the start that it was the first to follow, if any."""
        blocks, self._blocks = self._blocks, []
        if not blocks:
            return None, []
        start, self._start = self._start, None
        return start, blocks

    def start_at(self, block: Block) -> Start:
        return Start(block.sequence, self._si_estimate)

    def capabilities(self) -> Capabilities:
        self.declared = self._front_end.capabilities()
        return self.declared

    def si_estimate(self) -> Complex | None:
        estimate = self._front_end.si_estimate()
        self._si_estimate = None if estimate is None else np.ascontiguousarray(estimate)
        return self._si_estimate

    def start(self, frame: Frame, clock: Clock) -> int:
        sequence = self._front_end.start(frame, clock)
        self.frame, self._start = frame, Start(sequence, self._si_estimate)
        return sequence

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._blocks = self._front_end.read(max_blocks, timeout_s)
        return self._blocks

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        return self._front_end.set_beams(as_stored(beams), at_block)

    def set_tx(self, on: bool) -> None:
        self._front_end.set_tx(on)

    def stop(self) -> None:
        self._front_end.stop()

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        self._front_end.control(name, arguments)


class Recorder:
    """One recording at a time, from a tap. A failure ends the recording, and never the loop."""

    def __init__(self, tap: Tap) -> None:
        self._tap = tap
        self._writer: Writer | None = None
        self._scenario: Scenario | None = None
        self._time_s = 0.0
        self._notices: list[Notice] = []
        self.error = ""

    @property
    def path(self) -> Path | None:
        return None if self._writer is None else self._writer.files.meta

    def begin(self, name: str | os.PathLike[str], scenario: Scenario | None, overwrite: bool) -> Path:
        if self._writer is not None:
            raise InputError(f"{self.path} is still being recorded. Stop that recording first.")
        try:
            self._writer = Writer(name, overwrite=overwrite)
        except RecordingError as error:
            raise InputError(str(error)) from None
        self._scenario, self.error = scenario, ""
        return self._writer.files.meta

    def save(self, truths: Sequence[Truth], settings: Settings) -> None:
        """Call it after every step."""
        tap, writer = self._tap, self._writer
        start, blocks = tap.take()
        if writer is None or not blocks:
            return
        assert tap.declared is not None
        assert tap.frame is not None
        self._time_s = blocks[0].time_s
        try:
            if writer.header is None:
                header = describe(tap.declared, tap.frame, settings, self._scenario)
                writer.begin(header, start or tap.start_at(blocks[0]))
            elif start is not None:
                if not writer.suits(tap.declared, tap.frame):
                    writer.close()
                    raise RecordingError(
                        f"The front end's capabilities have changed, and {self.path} can hold only one set. "
                        f"Its {writer.blocks} blocks are kept. Start another recording."
                    )
                writer.add(start)
            writer.add(Read(blocks, truths))
        except RecordingError as error:
            self._fail(str(error))

    def end(self) -> None:
        writer, self._writer = self._writer, None
        if writer is None:
            return
        try:
            writer.close()
        except RecordingError as error:
            self._fail(str(error))
        if not writer.blocks:
            text = f"No block came while recording, so {writer.files.meta} was not written."
            self._notices.append(Notice(self._time_s, text, warning=True))

    def take_notices(self) -> list[Notice]:
        taken, self._notices = self._notices, []
        return taken

    def _fail(self, reason: str) -> None:
        self._writer, self.error = None, reason
        self._notices.append(Notice(self._time_s, f"The recording has stopped. {reason}", warning=True))
