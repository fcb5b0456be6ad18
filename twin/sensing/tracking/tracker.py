"""The `imm` tracker: a track is started by a detection, confirmed under other beams, coasted and deleted."""

from itertools import count

import numpy as np

from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import SensingSetup
from twin.sensing.tracking.target import Target

# A tentative track ends after this many misses, this long without a fix, or this long unconfirmed.
_TENTATIVE_MISSES, _TENTATIVE_GAP_S, _TENTATIVE_LIFE_S = 2, 0.1, 1.0
# Tentative tracks that may wait beside a full set of confirmed ones.
_SPARE_TRACKS = 2
# How far outside the search volume a tentative track may lie, in radians, beside its own spread.
_VOLUME_SLACK = 0.1
# Nothing is tracked nearer to the panels' plane than this.
_NEAREST_M = 0.05


class ImmTracker:
    """One `ImmFilter` for each track. Tentative tracks count down from -1, and confirmed ones up from 1."""

    def __init__(self, setup: SensingSetup) -> None:
        self._radio, self._settings = setup.radio, setup.settings
        self._table_s = max(setup.capabilities.load_s, 1 / setup.frame.blocks_per_s)
        """The least time between two beam tables."""
        self._tentative_ids, self._confirmed_ids = count(-1, -1), count(1)
        self._targets: list[Target] = []
        self._time_s = 0.0

    def predict(self, time_s: float) -> list[TrackState]:
        self._time_s = time_s
        for target in self._targets:
            target.filter.predict(time_s)
        return [target.state for target in self._targets]

    def update(self, estimate: Estimate) -> list[TrackState]:
        for target in self._targets:
            target.misses += target.id in estimate.missed
            if fixes := [fix for fix in estimate.fixes if fix.track == target.id]:
                target.take(fixes, estimate.table)
        for fix in estimate.fixes:
            if fix.track == 0:
                self._start(fix, estimate.table)
        for target in list(self._targets):
            state = target.state
            if self._lost(target, state):
                self._targets.remove(target)
            elif state.confirmed and state.coasting:
                target.coast()
            elif not state.confirmed and target.proven and target.sharp:
                self._confirm(target, state)
        return [target.state for target in self._targets]

    def clear(self) -> None:
        self._targets.clear()

    def _start(self, fix: Fix, table: int) -> None:
        live = [target for target in self._targets if not target.state.coasting]
        if len(live) >= self._settings.max_targets + _SPARE_TRACKS:
            return
        if any(target.state.gates(fix.position_m, fix.covariance) for target in live):
            return
        for other in live:
            # Until now this echo was unmodelled, and pulled on their fixes. Their deviations are doubled.
            other.filter.inflate(3 * other.state.covariance)
        self._targets.append(Target(next(self._tentative_ids), fix, table, self._radio))

    def _lost(self, target: Target, state: TrackState) -> bool:
        idle_s = self._time_s - state.fixed_s
        if state.confirmed:
            return bool(idle_s > self._settings.coast_s or state.position_m[1] < _NEAREST_M)
        return (
            target.misses >= _TENTATIVE_MISSES
            or idle_s > _TENTATIVE_GAP_S + 2 * self._table_s
            or self._time_s - target.born_s > _TENTATIVE_LIFE_S + 4 * self._table_s
            or not self._settings.contains(state.position_m, _VOLUME_SLACK + state.spread_m)
        )

    def _confirm(self, target: Target, state: TrackState) -> None:
        """A newcomer within reach of a coasting track is that track, found again."""
        confirmed = [other for other in self._targets if other.id > 0]
        lost = [other for other in confirmed if other.fixed_s <= target.born_s or not other.proven]
        if near := [other for other in lost if other.reaches(state.position_m)]:
            former = min(near, key=lambda other: np.linalg.norm(other.state.position_m - state.position_m))
            target.id = former.id
            self._targets.remove(former)
        elif len(confirmed) >= self._settings.max_targets or any(
            other.state.gates(state.position_m, state.covariance) for other in confirmed
        ):
            self._targets.remove(target)
        else:
            target.id = next(self._confirmed_ids)
