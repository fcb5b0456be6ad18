"""The room as lines and points, each (point, xyz) in metres. A NaN row breaks a line."""

from collections.abc import Iterable

import numpy as np

from gui.models.store import Store
from hwif.arrays import Real
from twin.physics.geometry import to_cartesian
from twin.station import Setup, Target

ELLIPSE_SHARE = 0.95
_BREAK = np.full((1, 3), np.nan)
_TURN = np.linspace(0, 2 * np.pi, 49)
# Height is not measured: a person is drawn from this far below the torso's middle to this far above it.
_FEET_M, _CROWN_M = 1.2, 0.55


def track_trails(store: Store, ids: Iterable[int]) -> Real:
    trails: dict[int, list[Real]] = {key: [] for key in ids}
    for estimate in store.estimates:
        for track in estimate.tracks:
            if track.id in trails:
                trails[track.id].append(track.position_m)
    return joined(np.reshape(trail, (-1, 3)) for trail in trails.values())


def truth_trails(store: Store) -> Real:
    if not store.truths:
        return np.empty((0, 3))
    shape = store.truths[-1].targets_m.shape
    paths = np.array([truth.targets_m for truth in store.truths if truth.targets_m.shape == shape])
    return joined(paths.swapaxes(0, 1))


def ellipse(position_m: Real, covariance: Real, axes: tuple[int, int]) -> Real:
    """The outline that holds `ELLIPSE_SHARE` of a Gaussian error, as seen in the plane of `axes`."""
    variances, directions = np.linalg.eigh(covariance[np.ix_(axes, axes)])
    radii = np.sqrt(-2 * np.log(1 - ELLIPSE_SHARE) * variances.clip(0))
    outline = np.tile(position_m, (len(_TURN), 1))
    outline[:, axes] += (np.stack([np.cos(_TURN), np.sin(_TURN)], -1) * radii) @ directions.T
    return outline


def body_outline(track: Target, from_above: bool) -> Real:
    """From above, the disc over which detections would scatter as widely as the track's do."""
    across_m, around = np.sqrt(2) * track.extent_m * np.cos(_TURN), np.sin(_TURN)
    if from_above:
        return np.asarray(
            track.position_m + np.c_[across_m, np.sqrt(2) * track.extent_m * around, 0 * around]
        )
    up_m = (_CROWN_M + _FEET_M) / 2 * np.cbrt(around) + (_CROWN_M - _FEET_M) / 2
    return np.asarray(track.position_m + np.c_[0 * around, across_m, up_m])


def detections(track: Target) -> Real:
    """A person's detections, at the track's own height."""
    plan_m = np.empty((0, 2)) if track.detections_m is None else track.detections_m
    return np.column_stack([plan_m, np.full(len(plan_m), track.position_m[2])])


def walls(room_m: Real | None, axes: tuple[int, int]) -> Real:
    """A room (xyz, least and greatest), as a rectangle in the plane of `axes`."""
    if room_m is None:
        return np.empty((0, 3))
    corners = np.zeros((5, 3))
    corners[:, axes] = np.c_[room_m[axes[0], [0, 1, 1, 0, 0]], room_m[axes[1], [0, 0, 1, 1, 0]]]
    return corners


def search_outline(setup: Setup, from_above: bool) -> Real:
    """The search volume's widest section, level or upright."""
    swept, held = (setup.phi_deg, setup.theta_deg) if from_above else (setup.theta_deg, setup.phi_deg)
    sweep = np.radians(np.linspace(swept[0], swept[1], 41))
    other = np.radians(np.clip(90, held[0], held[1]))
    angles = np.concatenate([sweep, sweep[::-1], sweep[:1]])
    ranges = np.repeat([*setup.range_m, setup.range_m[0]], [len(sweep), len(sweep), 1])
    return to_cartesian(ranges, other, angles) if from_above else to_cartesian(ranges, angles, other)


def panel_centres(setup: Setup) -> Real:
    """TX, then RX."""
    return np.array([panel.positions_m.mean(0) for panel in (setup.capabilities.tx, setup.capabilities.rx)])


def joined(lines: Iterable[Real]) -> Real:
    return np.concatenate([np.empty((0, 3)), *(part for line in lines for part in (line, _BREAK))])
