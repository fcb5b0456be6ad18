"""The `body` tracker: people, who may stop, cross and hide one another."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from hwif.arrays import Real
from twin.physics import Radio
from twin.sensing.floor_plan import GHOST_SHARE, behind, hides
from twin.sensing.micromotion import SLOW_M_S, STEADY_S, STEADY_SHARE
from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import SensingSetup
from twin.sensing.tracking.imm import STANDING, WALKING, ImmFilter

_TENTATIVE_GAP_S = 0.15
_LEAST_LOOKS = 4
# A person behind another is waited for this long, whatever `coast_s` is.
_HIDDEN_S = 5.0
# A newcomer is a lost track again if it could have walked there: this far, and at this speed.
_REACH_M, _WALKING_M_S = 0.8, 1.6
# Someone who is expected needs to show for only this long.
_RETURN_S = 0.1
# Visibility is the echo's power as a share of the usual one, up to 1, averaged over this time. Below the
# second a walker's fixes may be stray echoes. For one who stands, the echo dims with each breath.
_VISIBILITY_S, _VISIBLE = 0.12, 0.25
# The usual echo and the extent are means over this time, and over the second while the echo is dim.
_USUAL_S, _FADING_S = 0.5, 4.0
# The middle of a body's echoes lies about this far from the torso's, and no averaging removes that.
_OFFSET_M = 0.05
# What a missing fix says, each as a variance times the time between fixes. A walker's velocity is forgotten
# in about a second, and within a fifth of one the track lies in a shadow's width of the line of sight.
_SLOWING_M2_S, _SHADOW_M2_S = 0.5, 0.01
# A walker's limbs show a Doppler shift whichever way they go, but not in every block. So a person stands
# once this share of the fixes over this time has had none, and then moves no faster than this.
_STILL, _STILLNESS_S, _AT_REST_M_S = 0.8, 0.2, 0.05
_VELOCITY = np.eye(3, 6, 3)


class _Body:
    def __init__(self, track: int, fix: Fix, radio: Radio) -> None:
        self.id, self._radio = track, radio
        self.born_s = self.fixed_s = fix.time_s
        self.filter = ImmFilter(fix.time_s, fix.position_m, fix.covariance, motion=WALKING)
        self.looks, self._reflectivity, self._extent_m, self._visibility = 0, fix.reflectivity, 0.0, 1.0
        self._stillness = float(fix.doppler_rad_s == 0)
        self.sure = self.filter.state()
        """Its last state that did not rest on stray echoes."""
        self.chances = 0
        """The updates since its birth. A block that was lost is no chance of a fix."""
        self.take(fix, 0.0)

    @property
    def state(self) -> TrackState:
        state = self.filter.state(self.id, self._reflectivity, self.fixed_s)
        covariance = state.covariance + _OFFSET_M**2 * np.eye(3)
        return replace(state, covariance=covariance, extent_m=self._extent_m)

    def take(self, fix: Fix, step_s: float) -> None:
        state, rows = self.filter.state(), np.eye(4, 6)
        rows[3, 3:] = self._radio.doppler_gradient(state.position_m)
        position_m = fix.position_m + state.velocity_m_s * (state.time_s - fix.time_s)
        self.filter.update(rows, np.r_[position_m, fix.doppler_rad_s], fix.covariance_with_doppler)
        self._stillness += min(step_s / _STILLNESS_S, 1) * ((fix.doppler_rad_s == 0) - self._stillness)
        stands = self._stillness > _STILL
        self.filter.motion = STANDING if stands else WALKING
        if stands:
            self.filter.update(_VELOCITY, np.zeros(3), _AT_REST_M_S**2 * np.eye(3))
        self.fixed_s, self.looks = fix.time_s, self.looks + 1
        brightness = min(fix.reflectivity / self._reflectivity, 1) ** 2
        self._visibility += min(step_s / _VISIBILITY_S, 1) * (brightness - self._visibility)
        if min(self._visibility, brightness) > _VISIBLE or np.linalg.norm(self.sure.velocity_m_s) < SLOW_M_S:
            self.sure = self.filter.state()
        memory_s = _USUAL_S if brightness > 2 * _VISIBLE else _FADING_S
        gain = 1 / self.looks if self.id < 0 else min(step_s / memory_s, 1)
        self._reflectivity += gain * (fix.reflectivity - self._reflectivity)
        if fix.detections_m is not None:
            extent_m = float(np.sqrt(((fix.detections_m - fix.position_m[:2]) ** 2).sum(1).mean()))
            self._extent_m += gain * (extent_m - self._extent_m)

    def miss(self, others_m: list[Real], step_s: float) -> None:
        """Having no fix is a measurement too: the person is in a shadow, and may have stopped or turned."""
        self._visibility *= max(1 - step_s / _VISIBILITY_S, 0)
        self.filter.update(_VELOCITY, np.zeros(3), _SLOWING_M2_S / step_s * np.eye(3))
        place_m = self.filter.state().position_m
        if nearer_m := [each for each in others_m if hides(each, place_m)]:
            x, y = min(nearer_m, key=lambda each: behind(each, place_m)[1])[:2]
            sideways = np.array([[y, -x, 0, 0, 0, 0]]) / math.hypot(x, y)
            self.filter.update(sideways, np.zeros(1), np.array([[_SHADOW_M2_S / step_s]]))


class BodyTracker:
    """One `ImmFilter` for each person. Beams stay the same, so a track is confirmed by lasting."""

    def __init__(self, setup: SensingSetup) -> None:
        self._radio, self._settings = setup.radio, setup.settings
        self._block_s = 1 / setup.frame.blocks_per_s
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
                by_id[fix.track].take(fix, self._block_s)
            elif len(self._bodies) < 2 * self._settings.max_targets:
                self._bodies.append(_Body(next(self._tentative_ids), fix, self._radio))
        seen = {fix.track for fix in estimate.fixes if fix.track > 0}
        places_m = [by_id[track].state.position_m for track in seen]
        for body in self._bodies:
            if body.id > 0 and body.id not in seen:
                body.miss(places_m, self._block_s)
        self._bodies = [body for body in self._bodies if not self._lost(body)]
        for body in [each for each in self._bodies if each.id < 0]:
            body.chances += 1
            self._decide(body)
        return [body.state for body in self._bodies]

    def clear(self) -> None:
        self._bodies.clear()

    def _lost(self, body: _Body) -> bool:
        if body.id < 0:
            return self._time_s - body.fixed_s > _TENTATIVE_GAP_S
        if self._time_s - body.sure.time_s > max(_HIDDEN_S, self._settings.coast_s):
            return True
        if self._time_s - body.fixed_s <= self._settings.coast_s:
            return False
        place_m = body.state.position_m
        return not any(hides(other.state.position_m, place_m) for other in self._bodies if other.id > 0)

    def _decide(self, body: _Body) -> None:
        """Give a tentative track a lost one's id, confirm it, drop it, or wait."""
        confirmed, age_s = [other for other in self._bodies if other.id > 0], self._time_s - body.born_s
        lost = [
            other
            for other in confirmed
            if self._time_s - other.sure.time_s > _RETURN_S
            and _apart_m(other, body) < _REACH_M + _WALKING_M_S * (self._time_s - other.sure.time_s)
        ]
        steady = body.looks >= max(STEADY_SHARE * body.chances, _LEAST_LOOKS)
        loudest = max(other.state.reflectivity for other in [body, *confirmed])
        steady &= body.state.reflectivity**2 > GHOST_SHARE * loudest**2
        former = min(lost, key=lambda other: _apart_m(other, body), default=None)
        alike = former is not None and body.state.reflectivity**2 > _VISIBLE * former.state.reflectivity**2
        if steady and former and age_s >= (_RETURN_S if alike else STEADY_S):
            body.id = former.id
            self._bodies.remove(former)
        elif age_s >= STEADY_S and steady and len(confirmed) < self._settings.max_targets:
            body.id = next(self._confirmed_ids)
        elif age_s >= STEADY_S:
            self._bodies.remove(body)


def _apart_m(one: _Body, other: _Body) -> float:
    return float(np.hypot(*(one.sure.position_m - other.sure.position_m)[:2]))
