"""The last half minute of a live run, kept in memory so that it can still be recorded."""

import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from hwif import Block, Truth
from hwif.recording import Header, Read, RecordingError, Start, Writer
from twin.control.settings import Settings
from twin.control.sounding import SOUNDING
from twin.errors import InputError
from twin.scenario.model import Scenario
from twin.sensing.alignment import page_of
from twin.session.header import describe
from twin.session.recorder import size_of
from twin.session.tap import Capture

# 30 s of 128 tones at 50 blocks a second take 0.93 GB.
LIMIT_BYTES = 1 << 30
_HOLD_S = 300.0
# The writer rests for this many times as long as it has worked, which leaves the interpreter to the loop.
_REST = 2.0
_LONGEST_REST_S = 0.01
# Of one sounding. The alignment averages 24 pages at most, and a page may last for several blocks.
_SOUNDING_BLOCKS = 128


@dataclass(frozen=True, eq=False)
class _Kept:
    capture: Capture
    truths: Sequence[Truth]
    settings: Settings
    size: int

    @property
    def span_s(self) -> float:
        return len(self.capture.blocks) / self.capture.frame.blocks_per_s


class Recent:
    """Holds the newest `keep_s` of blocks, or as many of them as fit in `limit_bytes`."""

    def __init__(self, keep_s: float, limit_bytes: int = LIMIT_BYTES) -> None:
        self._keep_s, self._limit_bytes = keep_s, limit_bytes
        self._kept: deque[_Kept] = deque()
        self.span_s, self.size = 0.0, 0
        self._soundings = _Soundings()
        self._saving: Future[str] | None = None
        self._hurry = threading.Event()
        self._held: tuple[deque[_Kept], list[Block]] | None = None
        self._held_s = 0.0

    def add(self, capture: Capture, truths: Sequence[Truth], settings: Settings) -> None:
        if self._held and time.monotonic() > self._held_s + _HOLD_S:
            self._held = None
        if capture.frame.subcarriers > 1:
            # The true SI is as large as the samples, and would take the place of ten seconds of them.
            truths = [
                Truth(each.sequence, {key: v for key, v in each.values.items() if key != "si_samples"})
                for each in truths
            ]
        self._kept.append(new := _Kept(capture, truths, settings, size_of(capture.blocks, truths)))
        self.span_s, self.size = self.span_s + new.span_s, self.size + new.size
        while len(self._kept) > 1 and (
            self.size > self._limit_bytes or self.span_s - self._kept[0].span_s >= self._keep_s
        ):
            old = self._kept.popleft()
            self.span_s, self.size = self.span_s - old.span_s, self.size - old.size
            if old.capture.restarted:
                self._soundings = _Soundings()
            self._soundings.add(old.capture)

    def hold(self) -> None:
        """Set aside what is kept now, for a `save` within five minutes. Raises `InputError`."""
        self._held, self._held_s = self._present(), time.monotonic()

    def save(
        self,
        name: str | os.PathLike[str],
        scenario: Scenario | None = None,
        *,
        overwrite: bool = False,
        held: bool = False,
    ) -> tuple[Path, Future[str]]:
        """Have a thread record what is kept, or what is `held`. Raises `InputError`.

        Returns the metadata file's path, and a future that gives an error, or "", once the files are whole.
        """
        if (blocks := self._held if held else self._present()) is None:
            raise InputError("No blocks are set aside: they are let go after five minutes. Save afresh.")
        try:
            writer = Writer(name, overwrite=overwrite)
        except RecordingError as error:
            raise InputError(str(error)) from None
        self._held = None
        self._hurry.clear()
        pool = ThreadPoolExecutor(1, "recent")
        self._saving = pool.submit(self._write, writer, *blocks, scenario)
        pool.shutdown(wait=False)
        return writer.files.meta, self._saving

    def wait(self) -> None:
        """Until what is being saved is whole."""
        self._hurry.set()
        if self._saving is not None:
            self._saving.exception()

    def _present(self) -> tuple[deque[_Kept], list[Block]]:
        if not self._kept:
            raise InputError("No block has come yet, so there is nothing to save.")
        if self._saving is not None and not self._saving.done():
            raise InputError("The last blocks are still being saved. Save again in a moment.")
        return deque(self._kept), self._soundings.blocks

    def _write(
        self, writer: Writer, kept: deque[_Kept], soundings: list[Block], scenario: Scenario | None
    ) -> str:
        last = kept[-1]
        declared, frame = last.capture.capabilities, last.capture.frame
        writer.begin(Header(declared, frame), last.capture.start)
        # A recording holds one set of capabilities and one calibration, so it begins after the last change.
        for index, (before, after) in reversed(list(enumerate(zip(kept, list(kept)[1:], strict=False)))):
            if after.capture.restarted and not (
                before.settings.calibration is last.settings.calibration
                and writer.suits(before.capture.capabilities, before.capture.frame)
            ):
                kept = deque(list(kept)[index + 1 :])
                break
        writer.begin(describe(declared, frame, kept[0].settings, scenario), last.capture.start)
        try:
            with writer:
                for entry in _lead_in(kept[0].capture, soundings):
                    writer.add(entry)
                while kept:
                    began_s, each = time.perf_counter(), kept.popleft()
                    if each.capture.restarted:
                        writer.add(each.capture.start)
                    writer.add(Read(each.capture.blocks, each.truths, each.capture.commands))
                    self._hurry.wait(min(_REST * (time.perf_counter() - began_s), _LONGEST_REST_S))
        except RecordingError as error:
            return str(error)
        return ""


class _Soundings:
    """Of the blocks that have been let go, those that sensing cannot do without."""

    def __init__(self) -> None:
        self._opening: list[Block] = []
        """The first block with a signal, whose SI gives a wide band's delay, and the room's sounding."""
        self._sweep: list[Block] = []
        """The last sounding that aligned the chains."""
        self._check: list[Block] = []
        """The last one since then, which only looked for a relock."""
        self._run: deque[Block] = deque(maxlen=_SOUNDING_BLOCKS)

    @property
    def blocks(self) -> list[Block]:
        found = [*self._opening, *self._sweep, *self._check, *self._run]
        return sorted(found, key=lambda block: block.sequence)

    def add(self, capture: Capture) -> None:
        for block in capture.blocks:
            if block.beams is None:
                continue
            if page_of(block.beams):
                self._run.append(block)
                continue
            if self._run:
                self._end_run()
            if block.beams.label == SOUNDING:
                self._opening = [*self._opening[:1], block]
            elif not self._opening and capture.frame.subcarriers > 1 and block.symbols.any():
                self._opening = [] if block.clipped else [block]

    def _end_run(self) -> None:
        run = [block for block in self._run if block.symbols.any()]
        self._run.clear()
        pages = {page for block in run if (page := page_of(block.beams))}
        whole = any(index + 1 == count for index, count in pages)
        if whole and (len(pages) > 1 or len(run) >= len(self._sweep)):
            self._sweep, self._check = run, []
        elif run:
            self._check = run


def _lead_in(first: Capture, soundings: Sequence[Block]) -> list[Start | Read]:
    """The earlier soundings, moved to just before `first` so that the time between them is no loss."""
    if first.restarted or not soundings:
        return [first.start]
    head, period_s = first.blocks[0], 1 / first.frame.blocks_per_s
    moved = [
        replace(block, sequence=head.sequence + place, time_s=head.time_s + place * period_s, ue=None)
        for place, block in enumerate(soundings, -len(soundings))
    ]
    return [Start(moved[0].sequence, first.start.si_estimate), *(Read([block]) for block in moved)]
