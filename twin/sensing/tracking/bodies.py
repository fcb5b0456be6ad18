"""The `body` tracker: people, who may stop, cross and hide one another."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from twin.physics import Radio
from twin.sensing.floor_plan import GHOST_SHARE, hides
from twin.sensing.micromotion import SLOW_M_S, STEADY_S, STEADY_SHARE
from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import SensingSetup
from twin.sensing.tracking.imm import ImmFilter

_TENTATIVE_GAP_S = 0.15
_LEAST_LOOKS = 4
# A person behind another is waited for this long, whatever `coast_s` is.
_HIDDEN_S = 5.0
# A newcomer is a coasting track again if it could have walked there: this far, and at this speed.
_REACH_M, _WALKING_M_S = 0.8, 1.6
# A walker's fix with less than this share of the usual amplitude may be a stray echo. For one who stands,
# the echo dims with each breath.
_DIM_SHARE = 0.7
# A track that has lost its person may live this long on stray echoes.
_STRAYING_S = 1.0
# The middle of a body's echoes lies about this far from the torso's, and no averaging removes that.
_OFFSET_M = 0.05
# A body with no Doppler shift at all moves no faster than this.
_AT_REST_M_S = 0.03
# Someone who stays out of sight has stopped or turned, so a coasting track slows down over this time.
_HEADING_S = 0.6
_EXTENT_LOOKS = 25


class _Body:
    def __init__(self, track: int, fix: Fix, radio: Radio) -> None:
        self.id, self._radio, self._birthplace_m = track, radio, fix.position_m
        self.born_s = self.fixed_s = fix.time_s
        self.filter = ImmFilter(fix.time_s, fix.position_m, fix.covariance)
        self.looks, self._reflectivity, self._extent_m = 0, 0.0, 0.0
        self.sure = self.filter.state()
        """Its last state that did not rest on stray echoes."""
        self.chances = 0
        """The updates since its birth. A block that was lost is no chance of a fix."""
        self.take(fix)

    @property
    def state(self) -> TrackState:
        state = self.filter.state(self.id, self._reflectivity, self.fixed_s)
        kept = math.exp(-max(state.time_s - self.fixed_s, 0) / _HEADING_S)
        return replace(
            state,
            position_m=self._seen.position_m + self._seen.velocity_m_s * _HEADING_S * (1 - kept),
            velocity_m_s=self._seen.velocity_m_s * kept,
            covariance=state.covariance + _OFFSET_M**2 * np.eye(3),
            extent_m=self._extent_m,
        )

    def succeeds(self, other: "_Body") -> bool:
        """Whether it was born just where and when the other's fixes ran out, and so is the same person."""
        near = np.hypot(*(self._birthplace_m - other._seen.position_m)[:2]) < _REACH_M
        recent = other.born_s < self.born_s and 0 < other.fixed_s - self.born_s < _STRAYING_S
        return bool(self.id > 0 and near and recent)

    def take(self, fix: Fix) -> None:
        state, rows = self.filter.state(), np.eye(4, 6)
        rows[3, 3:] = self._radio.doppler_gradient(state.position_m)
        position_m = fix.position_m + state.velocity_m_s * (state.time_s - fix.time_s)
        self.filter.update(rows, np.r_[position_m, fix.doppler_rad_s], fix.covariance_with_doppler)
        if fix.doppler_rad_s == 0:
            # A walker's limbs show a Doppler shift whichever way they go.
            self.filter.update(np.eye(3, 6, 3), np.zeros(3), _AT_REST_M_S**2 * np.eye(3))
        self.fixed_s, self.looks, self._seen = fix.time_s, self.looks + 1, self.filter.state()
        if (
            fix.reflectivity > _DIM_SHARE * self._reflectivity
            or np.linalg.norm(self.sure.velocity_m_s) < SLOW_M_S
        ):
            self.sure = self._seen
        gain = 1 / min(self.looks, _EXTENT_LOOKS)
        self._reflectivity += gain * (fix.reflectivity - self._reflectivity)
        if fix.detections_m is not None:
            extent_m = float(np.sqrt(((fix.detections_m - fix.position_m[:2]) ** 2).sum(1).mean()))
            self._extent_m += gain * (extent_m - self._extent_m)


class BodyTracker:
    """One `ImmFilter` for each person. Beams stay the same, so a track is confirmed by lasting."""

    def __init__(self, setup: SensingSetup) -> None:
        self._radio, self._settings = setup.radio, setup.settings
        self._tentative_ids, self._confirmed_ids = count(-1, -1), count(1)
        self._bodies: list[_Body] = []
        self._time_s = 0.0

    def predict(self, time_s: float) -> list[TrackState]:
        self._time_s = time_s
        for body in self._bodies:
            body.filter.predict(time_s)
        return [body.state for body in self._bodies]

    def update(self, estimate: Estimate) -> list[TrackState]:
        by_id = {body.id: body for body in self._bodies}
        for fix in estimate.fixes:
            if fix.track:
                by_id[fix.track].take(fix)
            elif len(self._bodies) < 2 * self._settings.max_targets:
                self._bodies.append(_Body(next(self._tentative_ids), fix, self._radio))
        self._bodies = [body for body in self._bodies if not self._lost(body)]
        for body in list(self._bodies):
            body.chances += 1
            if body.id < 0 and self._time_s - body.born_s >= STEADY_S:
                self._decide(body)
        return [body.state for body in self._bodies]

    def clear(self) -> None:
        self._bodies.clear()

    def _lost(self, body: _Body) -> bool:
        idle_s = self._time_s - body.fixed_s
        if body.id < 0:
            return idle_s > _TENTATIVE_GAP_S
        if idle_s > _TENTATIVE_GAP_S and any(other.succeeds(body) for other in self._bodies):
            return True
        if idle_s <= self._settings.coast_s:
            return False
        place_m = body.state.position_m
        hidden = any(hides(other.state.position_m, place_m) for other in self._bodies if other.id > 0)
        return idle_s > _HIDDEN_S or not hidden

    def _decide(self, body: _Body) -> None:
        """Confirm a tentative track, give it a lost one's id, or drop it."""
        confirmed = [other for other in self._bodies if other.id > 0]
        lost = [
            other
            for other in confirmed
            if other.sure.time_s < body.born_s + _TENTATIVE_GAP_S
            and _apart_m(other, body) < _REACH_M + _WALKING_M_S * (self._time_s - other.sure.time_s)
        ]
        steady = body.looks >= max(STEADY_SHARE * body.chances, _LEAST_LOOKS)
        loudest = max(other.state.reflectivity for other in [body, *confirmed])
        steady &= body.state.reflectivity**2 > GHOST_SHARE * loudest**2
        if steady and lost:
            former = min(lost, key=lambda other: _apart_m(other, body))
            body.id = former.id
            self._bodies.remove(former)
        elif steady and len(confirmed) < self._settings.max_targets:
            body.id = next(self._confirmed_ids)
        else:
            self._bodies.remove(body)


def _apart_m(one: _Body, other: _Body) -> float:
    return float(np.hypot(*(one.sure.position_m - other.sure.position_m)[:2]))
