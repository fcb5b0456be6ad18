"""Running totals that compare the controller's output with the truth, in constant memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import linear_sum_assignment

from hwif.arrays import Real
from twin.control.records import Redesign, Update
from twin.physics.units import to_db, to_dbm
from twin.scenario.report import Report, TargetReport
from twin.sensing.records import Track

HELD_M = 0.25
"""A track within this of a target holds it."""
BODY_HELD_M = 0.5
"""The same for a body, on the floor plan. It is about a body's width."""
FLOOR_DB = -100.0
PARTIAL = "targets_partial"
"""A key of the truth: some target is there but was not seen, so a track on no target need not be false."""

Values: TypeAlias = Mapping[str, Any]
"""One block's truth; empty where there is none. Any key may be missing."""


@dataclass(frozen=True)
class Pairing:
    """The targets that are present in a block, and the track that stands for each."""

    targets_m: dict[int, list[float]]
    """By the target's index."""
    by_track: dict[int, tuple[int, float]]
    """A track's id gives its target's index and its distance, which may exceed the gate."""
    bodies: frozenset[int] = frozenset()
    """The targets that are scored on the floor plan."""
    people: bool = False
    """Whether the tracks are meant to be of people."""

    @property
    def cutoff_m(self) -> float:
        """Of OSPA and GOSPA, which have one for the whole block."""
        return BODY_HELD_M if self.bodies or (self.people and not self.targets_m) else HELD_M

    def gate_m(self, target: int) -> float:
        return BODY_HELD_M if target in self.bodies else HELD_M

    def distance_m(self, position_m: Real, target: int) -> float:
        axes = 2 if target in self.bodies else 3
        # Plain floats: NumPy's cost per call would dominate at these sizes.
        return math.dist(position_m.tolist()[:axes], self.targets_m[target][:axes])

    def sigma_m(self, track: Track) -> float:
        """A track's own uncertainty, over the axes on which its error is taken."""
        match = self.by_track.get(track.id)
        return sigma_m(track.covariance, self.people if match is None else match[0] in self.bodies)


def sigma_m(covariance: Real, floor_plan: bool) -> float:
    """The root of a position covariance's trace, or of its part on the floor plan."""
    return math.sqrt(max(sum(covariance.diagonal().tolist()[: 2 if floor_plan else 3]), 0.0))


def pair(update: Update, truth: Values, people: bool = False) -> Pairing:
    """Assign tracks to targets one to one: first as many held as can be, then the least distance.

    Where the truth does not say which targets are bodies, all are if `people` are sought.
    """
    rows = truth["targets_m"].tolist() if "targets_m" in truth else []
    present = {index: row for index, row in enumerate(rows) if math.isfinite(sum(row))}
    told = "bodies" in truth and truth["bodies"].shape == (len(rows),)
    bodies = frozenset(index for index in present if (truth["bodies"][index] if told else people))
    unpaired = Pairing(present, {}, bodies, people)
    if not (present and update.tracks):
        return unpaired
    distances = _distances_m(update, unpaired)
    matches = [(0, 0)]
    if len(present) > 1 or len(update.tracks) > 1:
        cost = np.nan_to_num(distances, nan=1e3).clip(max=1e3)
        outside = cost > [unpaired.gate_m(index) for index in present]
        matches = list(zip(*linear_sum_assignment(cost + 1e6 * outside), strict=True))
    indices = list(present)
    by_track = {update.tracks[i].id: (indices[j], distances[i][j]) for i, j in matches}
    return Pairing(present, by_track, bodies, people)


def _distances_m(update: Update, pairing: Pairing) -> list[list[float]]:
    """(track, target)."""
    return [[pairing.distance_m(t.position_m, index) for index in pairing.targets_m] for t in update.tracks]


def rate_of(update: Update, truth: Values) -> float:
    """The true downlink rate, or else the controller's own figure."""
    return float(truth.get("rate_bps_hz", update.rate_bps_hz))


def ospa_m(update: Update, pairing: Pairing) -> float:
    """The OSPA distance of order 2 between the tracks and the targets, cut off at the gate."""
    count, cutoff_m = max(len(update.tracks), len(pairing.targets_m)), pairing.cutoff_m
    matched = [min(distance_m, cutoff_m) ** 2 for _, distance_m in pairing.by_track.values()]
    return math.sqrt((sum(matched) + (count - len(matched)) * cutoff_m**2) / count) if count else 0.0


def gospa_m(update: Update, pairing: Pairing) -> float:
    """The GOSPA distance of order 2 with α = 2, cut off at the gate c.

    Its square is the least, over assignments, of Σ d² plus c²/2 for each missed target and each false track.
    See Rahmathullah, García-Fernández and Svensson, "Generalized optimal sub-pattern assignment metric".
    """
    tracks, targets, cutoff_m = len(update.tracks), len(pairing.targets_m), pairing.cutoff_m
    if tracks * targets > 1:
        # The pairing holds as many targets as it can, which need not give the least sum.
        cost = np.fmin(_distances_m(update, pairing), cutoff_m) ** 2
        matched = float(cost[linear_sum_assignment(cost)].sum())
    else:
        matched = sum(min(cutoff_m, distance_m) ** 2 for _, distance_m in pairing.by_track.values())
    return math.sqrt(matched + abs(tracks - targets) * cutoff_m**2 / 2)


class _Mean:
    def __init__(self) -> None:
        self.total, self.count = 0.0, 0

    def add(self, value: float) -> None:
        if math.isfinite(value):
            self.total += value
            self.count += 1

    @property
    def value(self) -> float | None:
        return self.total / self.count if self.count else None

    @property
    def root(self) -> float | None:
        return math.sqrt(self.total / self.count) if self.count else None


class _Quantiles:
    """A histogram whose bins are 0.5% wide."""

    _BINS_PER_NEPER = 200

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, value: float) -> None:
        if math.isfinite(value):
            self._counts[round(math.log(max(value, 1e-6)) * self._BINS_PER_NEPER)] += 1

    def at(self, share: float) -> float | None:
        left = share * self._counts.total()
        for index in sorted(self._counts):
            if (left := left - self._counts[index]) <= 0:
                return math.exp(index / self._BINS_PER_NEPER)
        return None


class _Tally:
    """Of one target, or of all together."""

    def __init__(self) -> None:
        self.acquired_s: float | None = None
        self.held, self.squared_error, self.peb_met = _Mean(), _Mean(), _Mean()

    def add(self, time_s: float, error_m: float | None, peb_met: float, starts: bool) -> None:
        if self.acquired_s is None and starts:
            self.acquired_s = time_s
        if self.acquired_s is not None:
            self.held.add(error_m is not None)
            self.peb_met.add(peb_met)
            if error_m is not None:
                self.squared_error.add(error_m**2)

    def report(self) -> TargetReport:
        return TargetReport(
            self.acquired_s, self.held.value or 0.0, self.squared_error.root, self.peb_met.value
        )


class Scorer:
    """Give it every block in order, and ask for the report at any time."""

    def __init__(self) -> None:
        self._blocks = self._lost = self._designs = self._tracks = 0
        self._acquired_s: float | None = None
        self._live_ids: set[int] = set()
        self._all = _Tally()
        self._each: defaultdict[int, _Tally] = defaultdict(_Tally)
        self._false, self._fix_ratio, self._rate, self._si_residual = _Mean(), _Mean(), _Mean(), _Mean()
        self._ospa, self._gospa, self._rate_in_sight, self._switches = _Mean(), _Mean(), _Mean(), 0
        self._holder: dict[int, int] = {}
        self._dark_s: dict[int, float] = {}
        """When each target last had no echo, until its next fix."""
        self._reacquired_s: float | None = None
        self._power_w = self._si_analog_w = 0.0
        self._design_ms, self._latency_ms = _Quantiles(), _Quantiles()

    def add(
        self,
        time_s: float,
        update: Update,
        truth: Values,
        pairing: Pairing,
        max_peb_m: float,
        si_residual_w: float,
    ) -> None:
        """`time_s` counts from the start of the run. `si_residual_w` is the true one, or NaN."""
        self._blocks += 1
        self._lost += update.lost
        self._latency_ms.add(update.latency_s * 1e3)
        ids = {track.id for track in update.tracks}
        self._tracks += len(ids - self._live_ids)
        self._live_ids = ids
        if ids and self._acquired_s is None:
            self._acquired_s, self._rate, self._rate_in_sight = time_s, _Mean(), _Mean()
        self._rate.add(rate_of(update, truth))
        if "ue_in_sight" in truth and truth["ue_in_sight"].all():
            self._rate_in_sight.add(rate_of(update, truth))
        self._add_levels(update, truth)
        if update.noise_w > 0:
            self._si_residual.add(si_residual_w / update.noise_w)
        if "targets_m" in truth:
            self._add_tracking(time_s, update, truth, pairing, max_peb_m)

    def add_redesign(self, redesign: Redesign) -> None:
        self._designs += 1
        self._design_ms.add(redesign.wall_ms)

    def report(self, sim_s: float, wall_s: float) -> Report:
        together, residual = self._all.report(), self._si_residual.value
        return Report(
            blocks=self._blocks,
            blocks_lost=self._lost,
            sim_s=sim_s,
            wall_s=wall_s,
            acquired_s=self._acquired_s,
            tracks=self._tracks,
            track_held=together.track_held if self._each else None,
            track_rmse_m=together.track_rmse_m,
            track_false=self._false.value,
            ospa_m=self._ospa.value,
            identity_switches=self._switches if self._ospa.count else None,
            reacquired_s=self._reacquired_s,
            fix_error_over_bound=self._fix_ratio.root,
            peb_met=together.peb_met,
            rate_bps_hz=self._rate.value,
            power_max_dbm=_dbm(self._power_w),
            si_analog_max_dbm=_dbm(self._si_analog_w),
            si_residual_over_noise_db=None if residual is None else max(to_db(residual), FLOOR_DB),
            designs=self._designs,
            design_ms_median=self._design_ms.at(0.5),
            latency_ms_p99=self._latency_ms.at(0.99),
            targets=tuple(self._each[index].report() for index in range(max(self._each, default=-1) + 1)),
            gospa_m=self._gospa.value,
            rate_in_sight_bps_hz=self._rate_in_sight.value,
        )

    def _add_levels(self, update: Update, truth: Values) -> None:
        # max() keeps its first argument when the others are NaN.
        if "power_w" in truth:
            self._power_w = max([self._power_w, *truth["power_w"].tolist()])
        si_w = truth["si_analog_w"].tolist() if "si_analog_w" in truth else [update.si_analog_w]
        self._si_analog_w = max([self._si_analog_w, *si_w])

    def _add_tracking(
        self, time_s: float, update: Update, truth: Values, pairing: Pairing, max_peb_m: float
    ) -> None:
        held = {
            track: match for track, match in pairing.by_track.items() if match[1] <= pairing.gate_m(match[0])
        }
        errors_m = dict(held.values())
        if PARTIAL not in truth:
            self._false.add(len(update.tracks) > len(held))
            self._ospa.add(ospa_m(update, pairing))
            self._gospa.add(gospa_m(update, pairing))
        for track, (index, _) in held.items():
            # Where two targets meet, a track that still holds its own has not switched.
            former = self._holder.setdefault(index, track)
            if former != track and not _holds(update, former, pairing, index):
                self._switches, self._holder[index] = self._switches + 1, track
        for index in pairing.targets_m:
            limited = "peb_m" in truth and not (pairing.people and index in pairing.bodies)
            met = float(truth["peb_m"][index] <= max_peb_m) if limited else math.nan
            self._all.add(time_s, errors_m.get(index), met, self._acquired_s is not None)
            self._each[index].add(time_s, errors_m.get(index), met, index in errors_m)
            if index in self._holder and "peb_m" in truth and math.isinf(truth["peb_m"][index]):
                self._dark_s[index] = time_s
            elif index in self._dark_s:
                self._reacquired_s = max(self._reacquired_s or 0, time_s - self._dark_s[index])
        for fix in update.fixes:
            if fix.track not in held:
                continue
            index = held[fix.track][0]
            if (bound_m := sigma_m(fix.covariance, True) if index in pairing.bodies else fix.bound_m) > 0:
                self._fix_ratio.add((pairing.distance_m(fix.position_m, index) / bound_m) ** 2)
                self._dark_s.pop(index, None)


def _holds(update: Update, track_id: int, pairing: Pairing, target: int) -> bool:
    gate_m = pairing.gate_m(target)
    return any(t.id == track_id and pairing.distance_m(t.position_m, target) <= gate_m for t in update.tracks)


def _dbm(watts: float) -> float | None:
    return to_dbm(watts) if 0 < watts < math.inf else None
