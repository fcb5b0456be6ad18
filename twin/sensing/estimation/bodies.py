"""The `body` estimator: the detections of one person make one fix, at the middle of the torso."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hwif.arrays import Real
from twin.physics import reflectivity
from twin.sensing.estimation.body_mixture import Bodies, plan, polar, share_out
from twin.sensing.estimation.cloud import Cloud, CloudDetector
from twin.sensing.floor_plan import GHOST_SHARE, hides
from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import Cancelled, SensingSetup

# A walker's echoes lie within this of the torso's middle, on the floor plan.
_BODY_M = 0.45
# A torso's cells scatter by about this about its middle, along the range and across it. Across, the second
# is a share of the range, since the azimuth of several scatterers in one cell wanders.
_SCATTER_M, _GLINT = 0.06, 0.01
# Height is not measured. This is how torsos differ.
_HEIGHT_M = 0.15
# The torso moves within this of the mean of its cells' range rates, which limbs pull on.
_RANGE_RATE_M_S = 0.2
# Two fixes this close in place and in range rate are of one body.
_APART_M, _IN_STEP_M_S = 0.4, 0.6
# The torso's middle keeps this far from a measured wall. An echo that bounces once on it appears at the wall.
_CLEARANCE_M = 0.3
_MIN_DETECTIONS = 2
# A body's strongest detection lies about this far from its middle.
_SEED_M = 0.15
# A person has -1.4 dBsm, of which the beams light a part. More is asked of one who would be holding the UE.
_FAINTEST_DBSM = {False: -22.0, True: -12.0}
# With less than this share of the usual echo, or of the cells that it claims, a body is out of sight.
_DIMMEST, _LEAST_OWN = 0.06, 0.4
# An echo fades to this share of the usual one by itself. Below it, the variance grows with the loss.
_FADE = 0.5
# Part of a body that is in shade is missing from its echo, which multiplies the variance by this.
# The loss then counts twice, since stray echoes stay where they are and averaging does not remove them.
_SHADED = 2.0
# A prediction is allowed at most these deviations in range (m), across it (m) and in range rate (m/s).
# Someone further away than that is found as a newcomer.
_WIDEST = np.array([0.4, 0.4, 1.0])
# With no room given, the walls behind the node and ahead of it are allowed for at these distances. The side
# walls' echoes are faint.
_GUESSED_ROOMS_M = [[(-50, 50), (-0.5 - 0.4 * (step % 2), 3.5 + step / 2)] for step in range(14)]
# A body whose echo has less than this share at any Doppler shift stands still. Walking across, a body keeps
# about a tenth in its limbs.
_STILL_SHARE = 0.02


class BodyEstimator:
    """A fix is the mean of a body's share of the detections, which `body_mixture` finds."""

    def __init__(self, setup: SensingSetup) -> None:
        self._settings, self._radio, self._detector = setup.settings, setup.radio, CloudDetector(setup)
        self._rad_per_m = 4 * np.pi / setup.radio.wavelength_m
        self._rooms_m = np.array([setup.settings.room_m] if setup.settings.room_m else _GUESSED_ROOMS_M)

    def estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        fixes: list[Fix] = []
        for block, time_s in enumerate(cancelled.times_s.tolist()):
            cloud = self._detector.detect(cancelled, block)
            cloud = cloud[self._settings.within_walls(cloud.points_m, -_CLEARANCE_M)]
            known, unexplained = self._followed(
                cloud, [each for each in predictions if each.confirmed], time_s
            )
            found = self._newcomers(cloud, unexplained, predictions, cancelled.ue, time_s)
            fixes += known + [fix for fix in found if fix.track]
        return Estimate((*fixes, *(fix for fix in found if not fix.track)))

    def _followed(self, cloud: Cloud, tracks: list[TrackState], time_s: float) -> tuple[list[Fix], Real]:
        """The tracks' fixes, and the share of each detection that no track explains."""
        if not (tracks and len(cloud)):
            return [], np.ones(len(cloud))
        bodies = _expected(tracks, time_s)
        sharing = share_out(self._places(cloud), cloud.strengths, bodies, self._rooms_m)
        owned = [
            self._own(track, tracks, cloud, shares, time_s)
            for track, shares in zip(tracks, sharing.shares.T, strict=True)
        ]
        fixes = {index: fix for index, fix in enumerate(owned) if fix}
        for pair in combinations(fixes, 2):
            if self._one_body(*(fixes[index] for index in pair)):
                # Two tracks have shared one body out between them. The less certain one must coast.
                weaker = max(pair, key=lambda index: tracks[index].spread_m)
                return self._followed(cloud, tracks[:weaker] + tracks[weaker + 1 :], time_s)
        return list(fixes.values()), sharing.unexplained

    def _own(
        self, track: TrackState, tracks: Sequence[TrackState], cloud: Cloud, shares: Real, time_s: float
    ) -> Fix | None:
        """A track's fix, which is the less certain the dimmer and the more contested its echo is."""
        claimed = float(cloud.strengths @ shares)
        brightness = claimed / track.reflectivity**2
        own = float(cloud.strengths @ shares**2) / (claimed + 1e-300)
        if brightness < _DIMMEST or own < _LEAST_OWN:
            return None
        loss = max(_FADE / brightness, 1)
        doubt = loss / own**2
        if any(hides(each.position_m, track.position_m) for each in tracks if each is not track):
            doubt *= _SHADED * loss
        return self._fix(track.id, cloud, shares, time_s, doubt)

    def _one_body(self, one: Fix, other: Fix) -> bool:
        in_step = abs(one.doppler_rad_s - other.doppler_rad_s) < _IN_STEP_M_S * self._rad_per_m
        return bool(in_step and np.linalg.norm(one.position_m - other.position_m) < _APART_M)

    def _places(self, cloud: Cloud) -> Real:
        return np.column_stack([polar(cloud.points_m), -cloud.dopplers_rad_s / self._rad_per_m])

    def _newcomers(
        self,
        cloud: Cloud,
        unexplained: Real,
        tracks: Sequence[TrackState],
        ue: TrackState | None,
        time_s: float,
    ) -> list[Fix]:
        """Fixes from what confirmed tracks leave: the tentative tracks', and then the brightest others.

        Each takes its later echoes with it. None can take a share of a body that has a better claim.
        """
        found: list[Fix] = []
        places = self._places(cloud)
        loudest = max([0.0, *(track.reflectivity for track in tracks)])
        tentative = sorted(
            (each for each in tracks if not each.confirmed), key=lambda each: -each.reflectivity
        )
        for track in [*tentative, *[None] * self._settings.max_targets]:
            left = cloud.strengths * unexplained
            if left.sum() <= GHOST_SHARE * loudest**2:
                break
            body = _expected([track], time_s) if track else _brightest(places, left)
            if not track and body.strengths[0] <= GHOST_SHARE * loudest**2:
                break
            sharing = share_out(places, left, body, self._rooms_m)
            shares, unexplained = unexplained * sharing.shares[:, 0], unexplained * sharing.unexplained
            if (shares > 0.5).sum() < _MIN_DETECTIONS:
                continue
            fix = self._fix(track.id if track else 0, cloud, shares, time_s)
            if self._could_be_a_person(fix, tracks, ue):
                found.append(fix)
                loudest = max(loudest, fix.reflectivity)
        return [fix for fix in found if fix.reflectivity**2 > GHOST_SHARE * loudest**2]

    def _could_be_a_person(self, fix: Fix, tracks: Sequence[TrackState], ue: TrackState | None) -> bool:
        plan_m, settings = fix.position_m[:2], self._settings
        near_ue = ue is not None and np.linalg.norm(plan_m - ue.position_m[:2]) < _BODY_M
        faintest = reflectivity(_FAINTEST_DBSM[bool(near_ue)], self._radio.wavelength_m)
        placed = settings.within_walls(plan_m, _CLEARANCE_M) and settings.covers_plan(plan_m)
        # Furniture flickers in a shadow.
        flicker = not fix.doppler_rad_s and any(
            hides(each.position_m, plan_m) for each in tracks if each.id != fix.track
        )
        return bool(placed and fix.reflectivity > faintest and not flicker)

    def _fix(self, track: int, cloud: Cloud, shares: Real, time_s: float, doubt: float = 1.0) -> Fix:
        """`doubt` multiplies the covariance."""
        strengths = cloud.strengths * shares
        middle = np.average(polar(cloud.points_m), 0, np.sqrt(cloud.strengths) * shares)
        sideways = np.array([np.cos(middle[1]), -np.sin(middle[1]), 0])
        covariance = np.diag([_SCATTER_M**2, _SCATTER_M**2, 0, (_RANGE_RATE_M_S * self._rad_per_m) ** 2])
        covariance[:3, :3] += (_GLINT * middle[0]) ** 2 * np.outer(sideways, sideways)
        covariance *= doubt
        covariance[2, 2] = _HEIGHT_M**2
        doppler = float(np.average(cloud.dopplers_rad_s, weights=strengths))
        if strengths[cloud.dopplers_rad_s != 0].sum() < _STILL_SHARE * strengths.sum():
            doppler = 0.0
        position_m = np.r_[plan(middle), self._settings.torso_height_m]
        amplitude, own_m = float(np.sqrt(strengths.sum())), cloud.points_m[shares >= shares.max() / 2]
        return Fix(track, position_m, covariance[:3, :3], doppler, time_s, amplitude, covariance, own_m)


def _expected(tracks: Sequence[TrackState], time_s: float) -> Bodies:
    """The tracks as the mixture takes them."""
    points_m = np.array([track.at(np.array([time_s]))[0][0, :2] for track in tracks])
    velocities_m_s = np.array([track.velocity_m_s[:2] for track in tracks])
    ranges_m = np.linalg.norm(points_m, axis=1, keepdims=True)
    along = points_m / ranges_m
    across = along[:, ::-1] * [1, -1]
    spreads = np.array(
        [[track.covariance[:2, :2]] * 2 + [track.velocity_covariance[:2, :2]] for track in tracks]
    )
    axes = np.stack([along, across, along], 1)
    variances = np.einsum("bki,bkij,bkj->bk", axes, spreads, axes).clip(max=_WIDEST**2) / ranges_m ** [
        0,
        2,
        0,
    ]
    places = np.c_[polar(points_m), np.vecdot(along, velocities_m_s)]
    return Bodies(places, variances, velocities_m_s, np.array([track.reflectivity**2 for track in tracks]))


def _brightest(places: Real, strengths: Real) -> Bodies:
    """A body about the strongest detection."""
    seed = places[strengths.argmax()]
    near = np.linalg.norm(plan(places) - plan(seed), axis=1) < _BODY_M
    deviations = np.array([_SEED_M, _SEED_M / seed[0], _RANGE_RATE_M_S])
    return Bodies(
        seed[None], deviations[None] ** 2, plan(seed)[None] * seed[2] / seed[0], np.array([strengths @ near])
    )
