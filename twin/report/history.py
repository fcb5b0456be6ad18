"""What a report remembers of a run of any length, in bounded memory."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hwif.arrays import Real
from twin.station.records import Estimate, Event, Reality, Traces

Kind: TypeAlias = Literal["track", "target", "ue"]

# About one for each pixel of a chart's width.
BINS = 1024
# The period of the default frame. Finer bins would hold nothing more.
_FINEST_S = 0.01
# About a pixel on the plan of a room.
_FINEST_M = 0.01
# These three keep a page near a megabyte.
MAX_POINTS, MAX_PATHS, MAX_EVENTS = 20_000, 500, 1000


class Envelope:
    """Each column's least and greatest value in each bin of time. The bins widen as the run goes on."""

    def __init__(self) -> None:
        self.first_s, self.last_s, self.bin_s = math.inf, -math.inf, _FINEST_S
        self._columns: list[str] = []
        self._least = self._greatest = np.empty((BINS, 0))
        self._filled, self._broken = np.zeros(BINS, bool), np.zeros(BINS, bool)

    def add(self, traces: Traces) -> None:
        """Rows in the order of time. One with no value at all breaks every line."""
        if not traces or not len(times_s := traces["elapsed_s"]):
            return
        if not self._columns:
            self._columns = [name for name in traces if name != "elapsed_s"]
            self._least, self._greatest = np.full((2, BINS, len(self._columns)), np.nan)
            self.first_s = float(times_s[0])
        self.last_s = max(self.last_s, float(times_s.max()))
        while self.last_s - self.first_s >= BINS * self.bin_s:
            self._widen()
        values = np.stack([traces[name] for name in self._columns], -1)
        values = np.where(np.isfinite(values), values, np.nan)
        bins = ((times_s - self.first_s) / self.bin_s).astype(int).clip(0, BINS - 1)
        np.fmin.at(self._least, bins, values)
        np.fmax.at(self._greatest, bins, values)
        self._filled[bins] = True
        self._broken[bins[np.isnan(values).all(1)]] = True

    def line(self, column: str) -> tuple[Real, Real]:
        """Times, and each bin's least and then its greatest value. NaN is a gap."""
        if column not in self._columns:
            return np.empty(0), np.empty(0)
        index, (bins,) = self._columns.index(column), np.nonzero(self._filled)
        times_s = np.minimum(self.first_s + (bins + 0.5) * self.bin_s, self.last_s)
        values = np.stack(
            [self._least[bins, index], self._greatest[bins, index], np.full(len(bins), np.nan)], 1
        )
        kept = np.ones(values.shape, bool)
        kept[:, 2] = self._broken[bins]
        return np.repeat(times_s, kept.sum(1)), values[kept]

    def _widen(self) -> None:
        self.bin_s *= 2
        half = BINS // 2
        for table, merge, blank in (
            (self._least, np.fmin, np.nan),
            (self._greatest, np.fmax, np.nan),
            (self._filled, np.logical_or, False),
            (self._broken, np.logical_or, False),
        ):
            table[:half], table[half:] = merge(table[::2], table[1::2]), blank


@dataclass
class Trail:
    """Where one thing went on the floor plan, without a break."""

    kind: Kind
    number: int
    points_m: list[tuple[float, float]]
    """The last is always the newest place."""


class Trails:
    """Paths that keep a point for each `step_m` moved, so that no excursion longer than that is lost."""

    def __init__(self) -> None:
        self.all: list[Trail] = []
        self.step_m = _FINEST_M
        self.full = False
        """Whether later paths were left out."""
        self._open: dict[Kind, dict[int, Trail]] = {}
        self._points = 0

    def add(self, kind: Kind, places_m: Mapping[int, Sequence[float]]) -> None:
        """Everything of that kind at one moment. What is missing or NaN ends its path."""
        before, now = self._open.get(kind, {}), {}
        for number, (x, y, *_) in places_m.items():
            if not math.isfinite(x + y):
                continue
            if trail := before.get(number):
                self._points += _extend(trail.points_m, (x, y), self.step_m)
                now[number] = trail
            elif len(self.all) < MAX_PATHS:
                now[number] = Trail(kind, number, [(x, y), (x, y)])
                self.all.append(now[number])
                self._points += 2
            else:
                self.full = True
        self._open[kind] = now
        while self._points > MAX_POINTS:
            self._coarsen()

    def _coarsen(self) -> None:
        self.step_m *= 2
        for trail in self.all:
            points, trail.points_m = trail.points_m, trail.points_m[:1] * 2
            for point in points:
                _extend(trail.points_m, point, self.step_m)
        self._points = sum(len(trail.points_m) for trail in self.all)


def _extend(points_m: list[tuple[float, float]], point_m: tuple[float, float], step_m: float) -> bool:
    """Whether the path has gained a point, and not only moved its end."""
    points_m[-1] = point_m
    if moved := math.dist(points_m[-2], point_m) >= step_m:
        points_m.append(point_m)
    return moved


class History:
    """Give it a run's telemetry in order, each part once."""

    def __init__(self) -> None:
        self.traces, self.truth_traces, self.trails = Envelope(), Envelope(), Trails()
        self.truth: Reality | None = None
        """The newest, for its walls and furniture."""
        self.placed_s = (math.inf, -math.inf)
        """The times of the first and the last places on the floor plan."""
        self.events_left_out = 0
        self.first_events: list[Event] = []
        self.last_events: deque[Event] = deque(maxlen=MAX_EVENTS // 2)

    def add_estimate(self, estimate: Estimate) -> None:
        self.trails.add("track", {track.id: track.position_m.tolist() for track in estimate.tracks})
        self.trails.add("ue", {0: estimate.ue_m.tolist()})
        self.placed_s = (min(self.placed_s[0], estimate.elapsed_s), estimate.elapsed_s)

    def add_truth(self, truth: Reality) -> None:
        self.trails.add("target", dict(enumerate(truth.targets_m.tolist())))
        self.truth = truth

    def add_events(self, events: Iterable[Event]) -> None:
        """Of too many, those in the middle are left out."""
        for event in events:
            if len(self.first_events) < MAX_EVENTS // 2:
                self.first_events.append(event)
            else:
                self.events_left_out += len(self.last_events) == self.last_events.maxlen
                self.last_events.append(event)
