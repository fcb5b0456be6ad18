"""The `body` estimator: the detections of one person make one fix, at the middle of the torso."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from hwif.arrays import Mask, Real
from twin.physics import reflectivity
from twin.sensing.estimation.cloud import Cloud, CloudDetector
from twin.sensing.floor_plan import GHOST_SHARE, behind, blended, hides, wall_echoes
from twin.sensing.micromotion import SLOW_M_S
from twin.sensing.records import COASTING_AFTER_S, Estimate, Fix, TrackState
from twin.sensing.stages import Cancelled, SensingSetup

BODY_M = 0.45
"""A walker's echoes lie within this of the torso's middle, on the floor plan."""

# No part of a body lies much further than this behind its middle.
_DEPTH_M = 0.3
# The echoes come more from the near side, so the torso's middle lies this far behind theirs.
_SURFACE_M = 0.02
# A torso's cells scatter by about this about its middle, along the range and across it. Across, the second
# is a share of the range, since the azimuth of several scatterers in one cell wanders.
_SCATTER_M, _GLINT = 0.06, 0.015
# Height is not measured. This is how torsos differ.
_HEIGHT_M = 0.15
# The torso moves within this of the mean of its cells' range rates, which limbs pull on.
_RANGE_RATE_M_S = 0.3
# The echoes that a body sends by the floor, or by the wall behind the node, arrive from its own direction
# and up to this much later.
_TRAIL_M = 1.6
# Nobody can be seen this nearly in line behind another, so any echo there is a trail, however strong.
_UMBRA_M = 0.3
# The torso's middle keeps this far from a measured wall. An echo that bounces once on it appears at the wall.
_CLEARANCE_M = 0.3
_MIN_DETECTIONS = 2
# A person has -1.4 dBsm, of which the beams light a part. More is asked of one who would be holding the UE.
_FAINTEST_DBSM = {False: -22.0, True: -12.0}
# A trail has at most 0.45 of its body's amplitude, and varies. A confirmed track gets the benefit of the
# doubt.
_TRAIL_SHARE = {False: 0.7, True: 0.4}
# With less than this share of its usual amplitude, a shaded person is seen by the walls, in the wrong place.
_SHADED_SHARE = 0.4
# With more, the nearer body's own later echoes still mingle, and the fix scatters this many times as widely.
_SHADED_DOUBT = 2.0
# Limbs move this much faster or slower than the torso.
_LIMBS_M_S = 1.0
# The cost of a detection that a track cannot reach, where two tracks are compared.
_WORST = 5.0
# A detection is put down to a wall only if that explains it better by this much.
_BOUNCE_COST = 0.6
# A whole fix that suits a brighter track's echo this well is that echo.
_MIRRORED = 0.8
# Its place may be this far out, squared and over `BODY_M`, since its azimuth is a blend of two.
_BOUNCE_REACH = 2.0
# With no room given, the walls behind the node and ahead of it are allowed for at these distances. The side
# walls' echoes are faint.
_GUESSED_ROOMS_M = [[(-50, 50), (-0.5 - 0.4 * (step % 2), 3.5 + step / 2)] for step in range(14)]
_STEP_S = 0.01
# A body whose echo has less than this share at any Doppler shift stands still.
_STILL_SHARE = 0.1
# For a walker, cells with no Doppler shift count for this much.
_STILL_TRUST = 0.02


class BodyEstimator:
    """A fix is the mean of a body's detections, weighted by their amplitudes.

    It minimises their squared spread.
    """

    def __init__(self, setup: SensingSetup) -> None:
        self._settings, self._radio, self._detector = setup.settings, setup.radio, CloudDetector(setup)
        self._rad_per_m = 4 * np.pi / setup.radio.wavelength_m
        self._rooms_m = np.array([setup.settings.room_m] if setup.settings.room_m else _GUESSED_ROOMS_M)

    def estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        fixes: list[Fix] = []
        for block, time_s in enumerate(cancelled.times_s.tolist()):
            cloud = self._detector.detect(cancelled, block)
            cloud = cloud[self._settings.within_walls(cloud.points_m, -_CLEARANCE_M)]
            known, free = self._followed(cloud, predictions, time_s)
            fixes += known
        fixes += self._newcomers(cloud[free], known, predictions, cancelled.ue, time_s)
        return Estimate(tuple(fixes))

    def _followed(self, cloud: Cloud, tracks: Sequence[TrackState], time_s: float) -> tuple[list[Fix], Mask]:
        """Each detection goes to the likeliest track that can reach it. Also gives those that none can."""
        if not (tracks and len(cloud)):
            return [], np.ones(len(cloud), bool)
        costs = self._costs(cloud, tracks, time_s)
        bounced = self._bounce_costs(cloud.points_m, cloud.dopplers_rad_s, tracks, time_s) + _BOUNCE_COST
        reached = np.asarray(np.isfinite(costs).any(1) | np.isfinite(bounced))
        costs[costs > bounced[:, None]] = np.inf
        while True:
            owners = np.where(np.isfinite(costs).any(1), costs.argmin(1), -1)
            fixes = {
                index: self._fix(
                    track.id, _as_seen_by(track, own), time_s, _shaded(track.id, track.position_m, tracks)
                )
                for index, track in enumerate(tracks)
                if len(own := cloud[owners == index]) >= _MIN_DETECTIONS
            }
            halves = [pair for pair in combinations(fixes, 2) if self._one_body(*(fixes[i] for i in pair))]
            if not halves:
                break
            # Two tracks have shared one body out between them. The one that it suits less must coast.
            shared = np.isin(owners, halves[0])
            misfits = [
                np.average(costs[shared, i].clip(max=_WORST), weights=cloud.strengths[shared])
                for i in halves[0]
            ]
            costs[:, halves[0][int(np.argmax(misfits))]] = np.inf
        kept: list[Fix] = []
        for fix in sorted(fixes.values(), key=lambda fix: float(np.linalg.norm(fix.position_m))):
            kept += [] if self._is_ghost(fix, kept, tracks) else [fix]
        return kept, ~reached

    def _costs(self, cloud: Cloud, tracks: Sequence[TrackState], time_s: float) -> Real:
        """(detection, track).

        Squared distances in place and range rate, over a body's own. Infinite out of reach.
        """
        costs = np.empty((len(cloud), len(tracks)))
        for index, track in enumerate(tracks):
            distances_m = np.linalg.norm(cloud.points_m - track.at(np.array([time_s]))[0][0, :2], axis=1)
            shift = track.velocity_m_s @ self._radio.doppler_gradient(track.position_m)
            rates = np.minimum(((cloud.dopplers_rad_s - shift) / self._rad_per_m / _LIMBS_M_S) ** 2, 1)
            # A track that has only just had a fix, and is confirmed, has the better claim.
            doubt = (not track.confirmed) + min((time_s - track.fixed_s) / COASTING_AFTER_S, 1)
            reach_m = BODY_M + min(_plan_spread_m(track), BODY_M)
            costs[:, index] = np.where(
                distances_m < reach_m, (distances_m / BODY_M) ** 2 + rates + doubt / 2, np.inf
            )
        return costs

    def _bounce_costs(
        self, points_m: Real, dopplers_rad_s: Real, tracks: Sequence[TrackState], time_s: float
    ) -> Real:
        """(detection,). As `_costs`, for the likeliest of the tracks' echoes by a wall."""
        times_s = time_s + np.array([0, _STEP_S])
        places_m = np.array([track.at(times_s)[0][:, :2] for track in tracks]).swapaxes(0, 1)
        echoes_m = wall_echoes(places_m[:, :, None], self._rooms_m)
        now_m, next_m = echoes_m[:, places_m[0, :, 1:] < self._rooms_m[:, 1, 1]].reshape(2, -1, 2)
        rates_m_s = (np.linalg.norm(next_m, axis=1) - np.linalg.norm(now_m, axis=1)) / _STEP_S
        places = ((points_m[:, None] - now_m) ** 2).sum(-1) / BODY_M**2
        rates = ((dopplers_rad_s[:, None] / self._rad_per_m + rates_m_s) / _LIMBS_M_S) ** 2
        return np.asarray(
            np.where((places < _BOUNCE_REACH) & (rates < 1), places + rates, np.inf).min(1, initial=np.inf)
        )

    def _one_body(self, one: Fix, other: Fix) -> bool:
        return bool(np.linalg.norm(one.position_m - other.position_m) < BODY_M) and self._in_step(one, other)

    def _in_step(self, one: Fix, other: Fix) -> bool:
        return abs(one.doppler_rad_s - other.doppler_rad_s) < 2 * _RANGE_RATE_M_S * self._rad_per_m

    def _is_ghost(self, fix: Fix, others: Sequence[Fix], tracks: Sequence[TrackState]) -> bool:
        """Whether it is another body's later echo, a blend of two, or what flickers in a shadow."""
        confirmed = fix.track > 0
        for other in others:
            beyond_m, aside_m = behind(fix.position_m, other.position_m)
            weaker = fix.reflectivity < _TRAIL_SHARE[confirmed] * other.reflectivity
            if (
                (weaker or aside_m < _UMBRA_M)
                and 0 < beyond_m < _TRAIL_M
                and aside_m < BODY_M * (1 + beyond_m / 2)
                and self._in_step(fix, other)
            ):
                return True
        usual = next((track.reflectivity for track in tracks if track.id == fix.track), fix.reflectivity)
        brighter = [track for track in tracks if track.id != fix.track and track.reflectivity > usual]
        place_m, shift = fix.position_m[None, :2], np.array([fix.doppler_rad_s])
        if brighter and self._bounce_costs(place_m, shift, brighter, fix.time_s)[0] < _MIRRORED:
            return True
        if not confirmed and blended(fix.position_m, [t.position_m for t in tracks if t.confirmed]):
            return True
        doubtful = fix.reflectivity < _SHADED_SHARE * usual if confirmed else not fix.doppler_rad_s
        return doubtful and _shaded(fix.track, fix.position_m, tracks)

    def _newcomers(
        self,
        cloud: Cloud,
        known: list[Fix],
        tracks: Sequence[TrackState],
        ue: TrackState | None,
        time_s: float,
    ) -> list[Fix]:
        found: list[Fix] = []
        while len(cloud) >= _MIN_DETECTIONS and len(found) < self._settings.max_targets:
            near = np.linalg.norm(cloud.points_m - cloud.points_m[cloud.strengths.argmax()], axis=1) < BODY_M
            body, cloud = cloud[near], cloud[~near]
            if len(body) < _MIN_DETECTIONS:
                continue
            fix = self._fix(0, body, time_s)
            if self._could_be_a_person(fix, ue) and not self._is_ghost(fix, [*known, *found], tracks):
                found.append(fix)
        loudest = max(
            [0.0, *(track.reflectivity for track in tracks), *(fix.reflectivity for fix in known + found)]
        )
        return [fix for fix in found if fix.reflectivity**2 > GHOST_SHARE * loudest**2]

    def _could_be_a_person(self, fix: Fix, ue: TrackState | None) -> bool:
        plan_m, settings = fix.position_m[:2], self._settings
        near_ue = ue is not None and np.linalg.norm(plan_m - ue.position_m[:2]) < BODY_M
        faintest = reflectivity(_FAINTEST_DBSM[bool(near_ue)], self._radio.wavelength_m)
        placed = settings.within_walls(plan_m, _CLEARANCE_M) and settings.covers_plan(plan_m)
        return bool(placed and fix.reflectivity > faintest)

    def _fix(self, track: int, body: Cloud, time_s: float, shaded: bool = False) -> Fix:
        weights = np.sqrt(body.strengths)
        centre_m = np.average(body.points_m, 0, body.strengths)
        # Neighbours creep in from any side, and the body's own later echoes from behind.
        for _ in range(2):
            beyond_m = np.maximum(body.ranges_m - np.linalg.norm(centre_m), 0)
            inner = np.exp(-((body.points_m - centre_m) ** 2).sum(1) / BODY_M**2 - (beyond_m / _DEPTH_M) ** 4)
            centre_m = np.average(body.points_m, 0, weights * inner + 1e-12)
        range_m = float(np.linalg.norm(centre_m)) + _SURFACE_M
        centre_m *= range_m / (range_m - _SURFACE_M)
        sideways = np.array([centre_m[1], -centre_m[0], 0]) / range_m
        covariance = np.diag([_SCATTER_M**2, _SCATTER_M**2, _HEIGHT_M**2, 0])
        covariance[:3, :3] += (_GLINT * range_m) ** 2 * np.outer(sideways, sideways)
        covariance[3, 3] = (_RANGE_RATE_M_S * self._rad_per_m) ** 2
        covariance *= _SHADED_DOUBT**2 if shaded else 1
        doppler = float(np.average(body.dopplers_rad_s, weights=body.strengths))
        if body.strengths[body.dopplers_rad_s != 0].sum() < _STILL_SHARE * body.strengths.sum():
            doppler = 0.0
        position_m = np.r_[centre_m, self._settings.torso_height_m]
        amplitude = float(np.sqrt(body.strengths.sum()))
        return Fix(
            track, position_m, covariance[:3, :3], doppler, time_s, amplitude, covariance, body.points_m
        )


def _shaded(track: int, place_m: Real, tracks: Sequence[TrackState]) -> bool:
    return any(other.id != track and hides(other.position_m, place_m) for other in tracks)


def _as_seen_by(track: TrackState, body: Cloud) -> Cloud:
    """A walker trusts still cells little: furniture that the shadow sweeps over would hold the track back."""
    if np.linalg.norm(track.velocity_m_s) < SLOW_M_S or not body.dopplers_rad_s.any():
        return body
    return replace(body, strengths=body.strengths * np.where(body.dopplers_rad_s, 1, _STILL_TRUST))


def _plan_spread_m(track: TrackState) -> float:
    return float(np.sqrt(track.covariance[0, 0] + track.covariance[1, 1]))
