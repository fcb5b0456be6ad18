"""One pass through a recording, which can be put back to any checkpoint that it or another has made."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hwif import Block
from twin.session import Session
from twin.session.recorded import Recorded
from twin.station.aggregator import Aggregator
from twin.station.analyser import Analyser
from twin.station.checkpoints import Shelf, Stored
from twin.station.protocol import MICRO_DOPPLER, TABLES
from twin.station.records import Setup, Trail

Items = list[tuple[str, Any]]

# A seek works through this much of the recording at most. A loop that keeps up does that in less time.
SPACING_S = 0.5
# What a console keeps of the charts, of the tracks' trails and of the events.
_CHART_S, _TRAIL_S, _EVENTS = 120.0, 6.0, 400
_TRAIL_STEP_S = 0.08
_PICTURE = ("beams", "estimate", "truth")


@dataclass(frozen=True)
class Checkpoint:
    elapsed_s: float
    blocks: int
    """How many of the recording's had been read."""
    state: Stored
    stretch: Stored
    """What was shown on the way from the checkpoint before."""


class Index:
    """The checkpoints of one recording, in order and without a gap."""

    def __init__(self) -> None:
        self.shelf = Shelf()
        self.checkpoints: list[Checkpoint] = []
        self.fault = ""
        """Why no more can be made."""


@dataclass
class _Progress:
    """The playhead's own part of a checkpoint."""

    aggregator: Aggregator = field(default_factory=Aggregator)
    events: deque[Any] = field(default_factory=lambda: deque(maxlen=_EVENTS))
    picture: dict[str, Any] = field(default_factory=dict)
    first_s: float = math.nan
    previous_s: float = -math.inf
    trail_s: float = -math.inf
    marks: int = 0
    """How many checkpoints lie behind it."""
    marked_s: float = 0.0


class Playhead:
    """Several may share one `recorded`. Each cuts the same batches, and so passes through the same states."""

    def __init__(
        self, recorded: Recorded, session: Session, analyser: Analyser, setup: Setup, index: Index
    ) -> None:
        self._recorded, self._session, self._analyser = recorded, session, analyser
        self._setup, self._index = setup, index
        self.progress = _Progress()
        self.progress.aggregator.begin(setup)
        self.progress.aggregator.take()
        self.faithful = True
        """False once an operator has changed its course. It then makes no checkpoint until it is put back."""
        self.block: Block | None = None
        """The newest."""
        self._place = recorded.place()
        self._stretch: Items = []
        self._stretches: deque[Items] = deque(maxlen=math.ceil(_CHART_S / SPACING_S))

    @property
    def elapsed_s(self) -> float:
        """Minus infinity before the first block."""
        aggregator = self.progress.aggregator
        return aggregator.elapsed_s if aggregator.blocks else -math.inf

    @property
    def blocks(self) -> int:
        return self._place.blocks

    def advance(self, max_blocks: int | None = None) -> Items:
        """Process one batch, and return what there is to post. Raises as `Session.step` does."""
        progress, controller, before_s = self.progress, self._session.controller, self.elapsed_s
        aggregator = progress.aggregator
        if not progress.marks or aggregator.covered_s >= progress.marked_s + SPACING_S:
            self._mark()
        self._recorded.go_to(self._place)
        try:
            batch = self._session.step(0.0, max_blocks)
        finally:
            self._place = self._recorded.place()
        period_s = 1 / self._setup.frame.blocks_per_s
        aggregator.add(batch, controller.settings.design, period_s, self._setup.people, controller.radio)
        self._analyser.add(batch)
        if batch.updates:
            self.block = batch.updates[-1].block
            progress.previous_s = before_s
            if math.isnan(progress.first_s):
                progress.first_s = batch.updates[0].block.time_s
        items = [(t, replace(v, recorded=True) if t == "events" else v) for t, v in aggregator.take()]
        self._remember(items)
        return items

    def restore(self, number: int, with_past: bool) -> None:
        """Go to the checkpoint with that number. `past` needs it done `with_past`."""
        checkpoints, shelf = self._index.checkpoints, self._index.shelf
        if number and self._session.controller.capabilities is None:
            # The front end's wrappers are no part of a checkpoint, and learn the frame from a start.
            self._recorded.control("restart", {})
            self._session.step(0.0)
        session, analyser, self.progress, self._place = shelf.take(checkpoints[number].state, self._anchors())
        self._session.restore(session)
        vars(self._analyser).update(analyser, track=self._analyser.track)
        self.faithful, self._stretch = True, []
        self._stretches.clear()
        if with_past:
            recent = checkpoints[: number + 1][-math.ceil(_CHART_S / SPACING_S) :]
            self._stretches.extend(shelf.take(checkpoint.stretch) for checkpoint in recent)

    def past(self) -> Items:
        """All that a watcher would hold after playing up to here."""
        found: dict[str, list[Any]] = {topic: [] for topic in (*TABLES, MICRO_DOPPLER, "estimate", "truth")}
        for stretch in (*self._stretches, self._stretch):
            for topic, value in stretch:
                if topic in TABLES or value.elapsed_s >= self.elapsed_s - _TRAIL_S:
                    found[topic].append(value)
        return [
            *((topic, np.concatenate(found[topic])) for topic in TABLES if found[topic]),
            *((MICRO_DOPPLER, spectrum) for spectrum in found[MICRO_DOPPLER]),
            *(("events", event) for event in self.progress.events),
            *((topic, self.progress.picture.get(topic)) for topic in _PICTURE),
            ("trail", Trail(tuple(found["estimate"]), tuple(found["truth"]))),
        ]

    def _anchors(self) -> list[object]:
        setup = self._setup
        return [setup, setup.capabilities, self._analyser, *self._session.anchors()]

    def _remember(self, items: Items) -> None:
        progress = self.progress
        on_trail = self.elapsed_s >= progress.trail_s + _TRAIL_STEP_S
        for topic, value in items:
            if topic == "events":
                progress.events.append(value)
            elif topic in _PICTURE:
                progress.picture[topic] = value
            elif topic in TABLES or topic == MICRO_DOPPLER:
                self._stretch.append((topic, value))
            if on_trail and topic == "estimate":
                progress.trail_s = self.elapsed_s
                self._stretch.append((topic, value))
            elif on_trail and topic == "truth" and value is not None:
                self._stretch.append(
                    (topic, replace(value, room_m=None, furniture_m=None, scatterers_m=None))
                )

    def _mark(self) -> None:
        progress, index = self.progress, self._index
        stretch: Items = [item for item in self._stretch if item[0] not in TABLES]
        for table in TABLES:
            if rows := [value for topic, value in self._stretch if topic == table]:
                stretch.append((table, np.concatenate(rows)))
        self._stretches.append(stretch)
        self._stretch = []
        progress.marks, progress.marked_s = progress.marks + 1, progress.aggregator.covered_s
        if index.fault or not self.faithful or progress.marks != len(index.checkpoints) + 1:
            return
        state = self._session.state(), vars(self._analyser), progress, self._place
        try:
            stored = index.shelf.put(state, self._anchors()), index.shelf.put(stretch)
        except Exception as error:
            # A plug-in may hold anything, and so fail to be copied in any way.
            index.fault = str(error) or type(error).__name__
        else:
            index.checkpoints.append(Checkpoint(self.elapsed_s, self.blocks, *stored))
