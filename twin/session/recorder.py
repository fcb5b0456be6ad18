"""Recording a session. In real time a thread does the writing, so that the loop never waits for the disk."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from hwif import Block, Truth
from hwif.recording import Read, RecordingError, Writer
from twin.control.records import Notice
from twin.control.settings import Settings
from twin.errors import InputError
from twin.scenario.model import Scenario
from twin.session.header import describe
from twin.session.tap import Capture

# A minute or more of the default frame, and twelve seconds of 128 tones at 50 blocks a second.
_LIMIT_BYTES = 384 << 20
# What a block holds besides its arrays and its table, in round figures.
_BLOCK_BYTES = 4096


class Recorder:
    """One recording at a time. A failure ends the recording, and never the loop.

    In the `background`, reads wait in memory to be written. If too many do, the recording ends there.
    """

    def __init__(self, background: bool) -> None:
        self._background = background
        self._thread: ThreadPoolExecutor | None = None
        self._latest: _Recording | None = None
        self._finished: Future[str] | None = None
        """Of the latest recording, once it has been told to end."""
        self._waiting: deque[tuple[Future[str], int]] = deque()
        self._waiting_bytes = 0
        self._notices: deque[Notice] = deque()

    @property
    def path(self) -> Path | None:
        """The metadata file, while blocks are being recorded."""
        latest = self._latest
        return None if latest is None or latest.error or self._finished else latest.path

    @property
    def error(self) -> str:
        return "" if self._latest is None else self._latest.error

    def begin(self, name: str | os.PathLike[str], scenario: Scenario | None, overwrite: bool) -> Path:
        if self.path is not None:
            raise InputError(f"{self.path} is still being recorded. Stop that recording first.")
        try:
            writer = Writer(name, overwrite=overwrite)
        except RecordingError as error:
            raise InputError(str(error)) from None
        self._latest, self._finished = _Recording(writer, scenario, self._notices.append), None
        return self._latest.path

    def save(self, capture: Capture | None, truths: Sequence[Truth], settings: Settings) -> None:
        """Call it after every step."""
        self._collect()
        if self._latest is None or self.path is None or capture is None:
            return
        size = size_of(capture.blocks, truths) if self._background else 0
        if self._waiting_bytes and self._waiting_bytes + size > _LIMIT_BYTES:
            reason = f"The disk does not keep up with {self.path}. Record to a faster one."
            self._latest.fail(reason, capture.blocks[0].time_s)
            self.end()
        else:
            self._submit(partial(self._latest.write, capture, truths, settings), size)

    def end(self) -> Future[str]:
        """Take no more blocks. The future gives the recording's error, or "", once its files are finished."""
        if self._finished is None:
            self._finished = self._submit(self._latest.finish) if self._latest else _done("")
        return self._finished

    def close(self) -> None:
        """End any recording, and wait until all are finished."""
        self.end()
        thread, self._thread = self._thread, None
        if thread is not None:
            # An interrupt here leaves the thread to finish them.
            thread.shutdown()
        self._collect()

    def take_notices(self) -> list[Notice]:
        return [self._notices.popleft() for _ in range(len(self._notices))]

    def _submit(self, work: Callable[[], str], size: int = 0) -> Future[str]:
        if not self._background:
            return _done(work())
        self._thread = self._thread or ThreadPoolExecutor(1, "recorder")
        self._waiting.append((outcome := self._thread.submit(work), size))
        self._waiting_bytes += size
        return outcome

    def _collect(self) -> None:
        """Forget the work that is done, and raise what it did not expect."""
        while self._waiting and self._waiting[0][0].done():
            outcome, size = self._waiting.popleft()
            self._waiting_bytes -= size
            outcome.result()


class _Recording:
    """One set of files. `write` and `finish` run in order, and each returns `error`."""

    def __init__(self, writer: Writer, scenario: Scenario | None, warn: Callable[[Notice], None]) -> None:
        self.path, self.error = writer.files.meta, ""
        self._writer, self._scenario, self._warn = writer, scenario, warn
        self._time_s = 0.0
        self._broken = False
        """Whether the writer has failed, and so has closed the files itself."""

    def write(self, capture: Capture, truths: Sequence[Truth], settings: Settings) -> str:
        if not self._broken:
            self._time_s = capture.blocks[0].time_s
            self._attempt(lambda: self._append(capture, truths, settings))
        return self.error

    def finish(self) -> str:
        if not self._broken:
            self._attempt(self._writer.close)
            if not self._writer.blocks:
                text = f"No block came while recording, so {self.path} was not written."
                self._warn(Notice(self._time_s, text, warning=True))
        return self.error

    def fail(self, reason: str, time_s: float) -> None:
        self.error = reason
        self._warn(Notice(time_s, f"The recording has stopped. {reason}", warning=True))

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except RecordingError as error:
            self._broken = True
            self.fail(str(error), self._time_s)

    def _append(self, capture: Capture, truths: Sequence[Truth], settings: Settings) -> None:
        writer = self._writer
        if writer.header is None:
            writer.begin(
                describe(capture.capabilities, capture.frame, settings, self._scenario), capture.start
            )
        elif capture.restarted:
            if not writer.suits(capture.capabilities, capture.frame):
                writer.close()
                raise RecordingError(
                    f"The front end's capabilities have changed, and {self.path} can hold only one set. "
                    f"Its {writer.blocks} blocks are kept. Start another recording."
                )
            writer.add(capture.start)
        writer.add(Read(capture.blocks, truths, capture.commands))


def _done(result: str) -> Future[str]:
    future: Future[str] = Future()
    future.set_result(result)
    return future


def size_of(blocks: Sequence[Block], truths: Sequence[Truth]) -> int:
    """The memory that they hold, in bytes."""
    tables = {id(block.beams): block.beams for block in blocks}.values()
    return (
        sum(_BLOCK_BYTES + block.samples.nbytes + block.symbols.nbytes for block in blocks)
        + sum(beams.tx.nbytes + beams.rx.nbytes for beams in tables if beams is not None)
        + sum(value.nbytes for truth in truths for value in truth.values.values())
    )
