"""A recording as a front end."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict

from hwif.arrays import Complex
from hwif.checks import check_beams, check_frame
from hwif.errors import LinkError, RefusedError
from hwif.frontend import FrontEnd
from hwif.recording import Read, Reader, RecordingError, Start
from hwif.recording.reader import Position
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Truth, run_key

__all__ = ["Place", "Replay", "create"]


class Place(NamedTuple):
    """Between two reads of a replay."""

    position: Position
    waiting: list[Block]
    known: dict[int, Truth]
    ahead: Start | None
    sequence: int
    si_estimate: Complex | None
    clock: Clock | None

    @property
    def blocks(self) -> int:
        """How many have been handed over."""
        return self.position.blocks - len(self.waiting)


class Replay(FrontEnd):
    """Flat out in lockstep, and paced in real time, where a slow reader delays blocks but loses none.

    Where the recorded front end was started again, `read` raises `LinkError`, so that the controller
    starts again too. With `same_reads`, no read joins blocks that were first read apart. A controller
    then batches them as it did before, which an exact replay needs.
    """

    def __init__(self, name: str | os.PathLike[str], *, same_reads: bool = False) -> None:
        self.reader = Reader(name)
        self.paced = True
        """False leaves the pace to the caller, in real time too."""
        self._same_reads = same_reads
        self._commands: list[str] = []
        recorded = self.reader.header.capabilities
        self._capabilities = replace(
            recorded,
            name=f"recording of {recorded.name}",
            clocks=("lockstep", "realtime"),
            radiates=False,
            steerable=False,
            controls=("pause", "step", "restart"),
        )
        self._clock: Clock | None = None
        self._paused, self._steps, self._sequence = False, 0, 0
        self._anchor: float | None = None
        """The wall clock's reading at block 0."""
        self._waiting: list[Block] = []
        self._known: dict[int, Truth] = {}
        self._truths: list[Truth] = []
        self._ahead: Start | None = None
        self._si_estimate: Complex | None = None
        try:
            self._rewind()
        except BaseException:
            self.reader.close()
            raise

    def capabilities(self) -> Capabilities:
        return self._capabilities

    def si_estimate(self) -> Complex | None:
        return self._si_estimate

    def start(self, frame: Frame, clock: Clock) -> int:
        """Goes on from where it was stopped."""
        check_frame(self._capabilities, frame, clock)
        if frame != (recorded := self.reader.header.frame):
            keys = ", ".join(f"{key} = {value:g}" for key, value in vars(recorded).items())
            raise RefusedError(f"A recording has only the frame that it was made with. Use {keys}.")
        self._clock, self._anchor = clock, None
        return self._sequence

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        self._check_started()
        check_beams(self._capabilities, self.reader.header.frame, beams)
        return max(at_block, self._sequence)

    def set_tx(self, on: bool) -> None:
        if on:
            self._check_started()

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._check_started()
        self._truths = []
        if self._paused:
            max_blocks = min(max_blocks, self._steps)
            time.sleep(0.0 if max_blocks else max(timeout_s, 0.0))
        blocks: list[Block] = []
        while len(blocks) < max_blocks and not (blocks and self._same_reads):
            if not self._fetch(quietly=bool(blocks)):
                break
            count = self._cut(max_blocks - len(blocks))
            if not self._due(self._waiting[count - 1], 0.0 if blocks else timeout_s):
                break
            taken, self._waiting = self._waiting[:count], self._waiting[count:]
            self._truths += [self._known[block.sequence] for block in taken if block.sequence in self._known]
            self._sequence = taken[-1].sequence + 1
            blocks += taken
        self._steps = max(self._steps - len(blocks), 0)
        return blocks

    def read_truth(self) -> list[Truth]:
        return self._truths

    def take_commands(self) -> Sequence[str]:
        """What the operator of the recorded run did, up to the last read."""
        taken, self._commands = self._commands, []
        return taken

    def place(self) -> Place:
        return Place(
            self.reader.tell(),
            self._waiting,
            self._known,
            self._ahead,
            self._sequence,
            self._si_estimate,
            self._clock,
        )

    def go_to(self, place: Place) -> None:
        """Go on from where `place` was called."""
        self.reader.seek(place.position)
        self._waiting, self._known, self._ahead = place.waiting, place.known, place.ahead
        self._sequence, self._si_estimate, self._clock = place.sequence, place.si_estimate, place.clock
        self._anchor, self._commands = None, []

    def stop(self) -> None:
        self._clock = None

    def close(self) -> None:
        self.stop()
        self.reader.close()

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        if name == "pause":
            self._paused, self._steps, self._anchor = bool(arguments.get("on", True)), 0, None
        elif name == "step":
            if not self._paused:
                raise RefusedError("Only a paused recording can step. Pause it first.")
            self._steps += 1
        elif name == "restart":
            self._rewind()
        else:
            super().control(name, arguments)

    def _rewind(self) -> None:
        self.reader.rewind()
        self._waiting, self._truths, self._commands, self._steps = [], [], [], 0
        first = next(self.reader)
        assert isinstance(first, Start)
        self._enter(first)

    def _enter(self, start: Start) -> None:
        self._clock = self._ahead = None
        self._sequence, self._si_estimate = start.sequence, start.si_estimate

    def _check_started(self) -> None:
        if self._clock is None:
            raise RefusedError("The recording is not playing. Call start first.")

    def _fetch(self, quietly: bool) -> bool:
        """Whether blocks wait. If none do, raise the reason, unless that is left to the next read."""
        if not self._waiting and self._ahead is None:
            try:
                entry = next(self.reader, None)
            except RecordingError:
                if quietly:
                    return False
                raise
            if isinstance(entry, Read):
                self._waiting, self._commands = list(entry.blocks), list(entry.commands)
                self._known = {truth.sequence: truth for truth in entry.truths}
            else:
                self._ahead = entry
        if self._waiting or quietly:
            return bool(self._waiting)
        if self._ahead is None:
            raise EOFError("The recording has ended.")
        self._enter(self._ahead)
        raise LinkError("The recorded front end was started again here, so the replay starts again too.")

    def _cut(self, most: int) -> int:
        """How many waiting blocks to hand over."""
        waiting = self._waiting
        if len(waiting) > most and self._same_reads:
            # A controller ends its batch where the stream changes, so a cut there alters nothing.
            for index in range(1, most):
                if run_key(index, waiting[index]) != run_key(0, waiting[0]):
                    return index
        return min(most, len(waiting))

    def _due(self, block: Block, timeout_s: float) -> bool:
        if self._clock == "lockstep" or self._paused or not self.paced:
            return True
        rate = self.reader.header.frame.blocks_per_s
        if self._anchor is None:
            self._anchor = time.perf_counter() - self._sequence / rate
        wait_s = self._anchor + (block.sequence + 1) / rate - time.perf_counter()
        if min(wait_s, timeout_s) > 0:
            time.sleep(min(wait_s, timeout_s))
        return wait_s <= max(timeout_s, 0.0)


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid")

    recording: str


def create(settings: Mapping[str, Any], folder: Path) -> Replay:
    """The driver `replay`. Its one setting, `recording`, is a path from `folder`."""
    # Settings written on Windows are to work anywhere.
    path = _Settings.model_validate(settings).recording.replace("\\", "/")
    return Replay(folder / os.path.expanduser(path))
