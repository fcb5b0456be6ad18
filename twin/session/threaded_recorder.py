"""Recording in real time, where the loop must not wait for the disk."""

import os
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from hwif import Block, Truth
from twin.control.records import Notice
from twin.control.settings import Settings
from twin.scenario.model import Scenario
from twin.session.recorder import Recorder, Tap

# A minute or more of the default frame.
_LIMIT_BYTES = 384 << 20
# What a block holds besides its arrays and its table, in round figures.
_BLOCK_BYTES = 4096


class _Snapshot(Tap):
    """A tap as it was after one read."""

    def __init__(self, tap: Tap) -> None:
        self.declared, self.frame = tap.declared, tap.frame
        self._start, self._blocks = tap.take()
        self._si_estimate = tap.start_at(self._blocks[0]).si_estimate if self._blocks else None

    @property
    def blocks(self) -> list[Block]:
        return self._blocks


class BackgroundRecorder(Recorder):
    """Reads wait in memory for a thread that writes them. If too many do, the recording ends there."""

    def __init__(self, tap: Tap) -> None:
        super().__init__(tap)
        self._live_tap = tap
        self._thread: ThreadPoolExecutor | None = None
        self._waiting: deque[tuple[Future[None], int]] = deque()
        self._waiting_bytes = 0
        self._overflowed = False
        self._heard: deque[Notice] = deque()

    @property
    def path(self) -> Path | None:
        return None if self._overflowed else super().path

    def begin(self, name: str | os.PathLike[str], scenario: Scenario | None, overwrite: bool) -> Path:
        if self.path is None:
            self.end()
        path = super().begin(name, scenario, overwrite)
        self._thread = ThreadPoolExecutor(1, "recorder")
        return path

    def save(self, truths: Sequence[Truth], settings: Settings) -> None:
        snapshot = _Snapshot(self._live_tap)
        while self._waiting and self._waiting[0][0].done():
            written, size = self._waiting.popleft()
            self._waiting_bytes -= size
            written.result()
        if self._thread is None or self.path is None or not snapshot.blocks:
            return
        size = _size(snapshot.blocks, truths)
        if self._waiting and self._waiting_bytes + size > _LIMIT_BYTES:
            self.error = f"The disk does not keep up with {self.path}. Record to a faster one."
            self._heard.append(
                Notice(snapshot.blocks[0].time_s, f"The recording has stopped. {self.error}", True)
            )
            self._overflowed = True
            self._thread.submit(self._finish)
            return
        self._waiting.append((self._thread.submit(self._write, snapshot, truths, settings), size))
        self._waiting_bytes += size

    def end(self) -> None:
        thread, self._thread = self._thread, None
        if thread is not None:
            # On the thread, so that an interrupt here still leaves a finished recording.
            finished = thread.submit(self._finish)
            thread.shutdown()
            self._overflowed = False
            finished.result()

    def take_notices(self) -> list[Notice]:
        return [self._heard.popleft() for _ in range(len(self._heard))]

    def _write(self, snapshot: _Snapshot, truths: Sequence[Truth], settings: Settings) -> None:
        self._tap = snapshot
        super().save(truths, settings)
        self._heard.extend(super().take_notices())

    def _finish(self) -> None:
        super().end()
        self._heard.extend(super().take_notices())


def _size(blocks: Sequence[Block], truths: Sequence[Truth]) -> int:
    tables = {id(block.beams): block.beams for block in blocks}.values()
    return (
        sum(_BLOCK_BYTES + block.samples.nbytes + block.symbols.nbytes for block in blocks)
        + sum(beams.tx.nbytes + beams.rx.nbytes for beams in tables if beams is not None)
        + sum(value.nbytes for truth in truths for value in truth.values.values())
    )
