"""A recording's timeline: playing at any speed, stepping, and seeking by way of checkpoints."""

import bisect
import math
import time
from concurrent.futures import Future
from contextlib import ExitStack

from hwif import FrontEndError
from twin.errors import InputError
from twin.session import Session
from twin.session.recorded import Recorded
from twin.station.aggregator import setup_of
from twin.station.analyser import Analyser
from twin.station.bookmarks import Bookmarks
from twin.station.output import one_line
from twin.station.playhead import Index, Items, Playhead
from twin.station.records import Event, Timeline
from twin.station.source import Source

SLOWEST, FASTEST = 0.01, 100.0
# Commands are heard between two slices of work.
_SLICE_S = 0.018
# Lost time is not made up beyond this, and a gap in the recording is not waited out for longer.
_LAG_S, _GAP_S = 0.25, 1.0


class Player:
    """All its methods are for the loop's thread, whose spare time goes to indexing the part ahead."""

    def __init__(self, source: Source, recorded: Recorded, session: Session, analyser: Analyser) -> None:
        self._source, self._recorded = source, recorded
        recorded.paced = False
        self.setup = setup_of(recorded.capabilities(), recorded.reader.header.frame, source.settings)
        self.bookmarks = Bookmarks(recorded.reader.files.meta, recorded.reader.id)
        self._path = one_line(str(recorded.reader.files.meta.absolute()))
        self.paused, self.speed = False, 1.0
        self.jumped = True
        """Whether the next items take the place of all that was shown before."""
        self._resources = ExitStack()
        self._index = Index()
        self._resources.callback(self._index.shelf.close)
        self.head = Playhead(recorded, session, analyser, self.setup, self._index)
        self._scout: Playhead | None = None
        self._end_s: float | None = None
        """The last usable block's time, once a playhead has been there."""
        self._first_s = math.nan
        self._target_s: float | None = None
        self._steps = self._single_blocks = 0
        self._arrivals: list[Future[str]] = []
        self._due_s = -math.inf
        self._items: Items = [("setup", self.setup), ("design", None), ("gains", None), ("spectra", None)]
        self._told = False

    @property
    def seeking(self) -> bool:
        """While it is, the session is on its way, and not to be shown."""
        return self._target_s is not None

    @property
    def timeline(self) -> Timeline | None:
        """None before the first block."""
        if math.isnan(self._first_s):
            return None
        last, end_s = self._index.checkpoints[-1:], self._end_s
        indexed_s = max([self._first_s, *(checkpoint.elapsed_s for checkpoint in last)])
        if end_s is None:
            left = self._recorded.reader.length - max([1, *(checkpoint.blocks for checkpoint in last)])
            end_s = indexed_s + left / self.setup.frame.blocks_per_s
            end_s = end_s if self.seeking else max(end_s, self.head.elapsed_s)
        elif not self._index.fault:
            indexed_s = end_s
        return Timeline(
            self._first_s,
            end_s,
            indexed_s,
            self.speed,
            self._target_s,
            self.bookmarks.all,
            self._path,
            self._source.overrides,
        )

    def seek(self, elapsed_s: float) -> None:
        """Go to the first batch that ends at or after that time."""
        if math.isnan(elapsed_s):
            raise InputError("The time to go to is not a number. Give seconds on the recording's clock.")
        checkpoints = self._index.checkpoints
        if not checkpoints:
            raise InputError(
                f"The recording cannot be sought in ({self._index.fault or 'it has not begun'})."
            )
        # Strictly before, so that at least one batch is sensed, and every topic is fresh.
        target_s = max(min(elapsed_s, math.inf if self._end_s is None else self._end_s), -1e300)
        number = bisect.bisect_left(checkpoints, target_s, key=lambda each: each.elapsed_s) - 1
        if not (self.head.faithful and checkpoints[number].elapsed_s <= self.head.elapsed_s < target_s):
            self.head.restore(number, with_past=True)
        self._target_s, self._steps, self._single_blocks = target_s, 0, 0

    def step(self, batches: int) -> None:
        """Pause, and go that many batches on, or back if it is negative."""
        self.paused = True
        self._steps += batches

    def step_one_block(self) -> None:
        if not self.paused:
            raise InputError("Only a paused recording can step. Pause it first.")
        self._single_blocks += 1

    def set_speed(self, speed: float) -> None:
        if not SLOWEST <= speed <= FASTEST:
            raise InputError(f"The speed is {speed:g}. Give one from {SLOWEST:g} to {FASTEST:g}.")
        self.speed, self._due_s = speed, -math.inf

    def arrival(self) -> Future[str]:
        """It is fulfilled by the first `conclude` after all seeks and steps are over."""
        self._arrivals.append(future := Future[str]())
        return future

    @property
    def arrived(self) -> bool:
        """Whether somebody waits for `conclude`."""
        return bool(self._arrivals) and not (self.seeking or self._steps)

    def conclude(self, refusal: str = "") -> None:
        while self._arrivals:
            self._arrivals.pop().set_result(refusal)

    def work(self, ended: bool) -> None:
        """A slice of whatever is due. Raises `EOFError` at the recording's end, or as `Session.step` does."""
        until_s = time.monotonic() + _SLICE_S
        while (now_s := time.monotonic()) < until_s:
            if self._target_s is not None:
                if self._approach(self._target_s):
                    return
            elif self._steps < 0:
                steps = self._steps + 1
                self.seek(self.head.progress.previous_s)
                self._steps = steps
            elif ended:
                self._steps = self._single_blocks = 0
                self._spare(until_s - now_s)
            elif self._steps:
                self._steps -= bool(self._play())
            elif self._single_blocks:
                # The run cut its batches otherwise, so the tracks differ in their last digits from here on.
                self.head.faithful = False
                self._single_blocks -= bool(self._play(1))
            elif not self.paused and now_s >= self._due_s:
                played_s = min(self._play(), max(_GAP_S, 1 / self.setup.frame.blocks_per_s))
                self._due_s = (self._due_s if now_s - self._due_s < _LAG_S else now_s) + played_s / self.speed
            else:
                self._spare((until_s if self.paused else min(until_s, self._due_s)) - now_s)

    def note(self, text: str, warning: bool) -> None:
        """An event of this moment, which the next seek takes away."""
        event = Event(self.head.progress.aggregator.elapsed_s, one_line(text), warning, recorded=True)
        self._items.append(("events", event))

    def take(self) -> Items:
        """What there is to post."""
        items, self._items = self._items, []
        return items

    def take_warning(self) -> str:
        """Once, if indexing has had to stop."""
        if self._told or not self._index.fault:
            return ""
        self._told = True
        return (
            f"The recording is indexed no further ({self._index.fault}), so seeks beyond here are slow. "
            "Free space in the temporary folder, or use plug-ins that can be pickled."
        )

    def close(self) -> None:
        self.conclude("The recording was closed.")
        self._resources.close()

    def _advance(self, head: Playhead, max_blocks: int | None = None) -> Items:
        try:
            items = head.advance(max_blocks)
        except (EOFError, FrontEndError, InputError):
            if head.faithful:
                self._end_s = head.elapsed_s
            raise
        if math.isnan(self._first_s):
            self._first_s = head.progress.first_s
        return items

    def _play(self, max_blocks: int | None = None) -> float:
        """Returns the time that it has covered."""
        before_s = self.head.elapsed_s
        self._items += self._advance(self.head, max_blocks)
        return self.head.elapsed_s - before_s if self.head.elapsed_s > before_s else 0.0

    def _approach(self, target_s: float) -> bool:
        """One batch nearer. True on arrival."""
        try:
            self._advance(self.head)
        except BaseException:
            self._arrive()
            raise
        if self.head.elapsed_s >= target_s:
            self._arrive()
        return not self.seeking

    def _arrive(self) -> None:
        self._target_s, self._due_s, self.jumped = None, -math.inf, True
        self._items = [item for item in self._items if item[0] == "setup"] + self.head.past()

    def _spare(self, spare_s: float) -> None:
        """Index one more batch, or sleep if that is all done."""
        checkpoints = self._index.checkpoints
        if self._end_s is not None or self._index.fault or not checkpoints:
            time.sleep(max(spare_s, 0.0))
            return
        fresh = self._scout is None
        if self._scout is None:
            source = self._source
            session = Session(self._recorded, source.settings, "realtime", source.scenario.seed)
            self._resources.enter_context(session)
            self._scout = Playhead(self._recorded, session, Analyser(session), self.setup, self._index)
        try:
            if fresh or self._scout.progress.marks < len(checkpoints):
                self._scout.restore(len(checkpoints) - 1, with_past=False)
            self._advance(self._scout)
        except (EOFError, FrontEndError, InputError):
            # The operator hears of any fault when playing gets there.
            self._end_s = self._scout.elapsed_s
