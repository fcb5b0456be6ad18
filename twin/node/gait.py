"""Our own figure of a person: where its scatterers lie, and how they swing, breathe and sway.

Lengths are for a person of `HEIGHT_M`. Axes are ahead, left, and up from the floor.
"""

import numpy as np

from hwif.arrays import Real

HEIGHT_M, TORSO_M = 1.75, 1.2
"""The top of the head, and the middle of the torso."""
MEAN_RCS_DBSM = -1.37
"""A person's mean cross-section in 3GPP TR 38.901."""
TORSO_POINTS, HEAD_POINTS, LIMB_POINTS = 10, 2, 14
TRUNK_POINTS = TORSO_POINTS + HEAD_POINTS
SHARES = np.repeat([0.65 / TORSO_POINTS, 0.07 / HEAD_POINTS, 0.28 / LIMB_POINTS], [10, 2, 14])
"""Of the cross-section. The torso is the broadest and flattest part, and takes most."""

# Each point of a limb: how far out and up it lies, and its share of the foot's swing.
_LEG = ((0.1, 0.75, 0.2), (0.1, 0.5, 0.5), (0.1, 0.3, 0.75), (0.1, 0.08, 1.0))
_ARM = ((0.22, 1.3, 0.1), (0.24, 1.08, 0.35), (0.24, 0.85, 0.65))
# As shares of a stride: the foot's lift, the knee's bend, and the trunk's bob, surge and roll.
_LIFT, _BEND, _BOB, _SURGE, _ROLL = 0.08, 0.07, 0.014, 0.007, 0.014
# Quiet breathing, and the sway at 1 m above the floor of one who stands.
_BREATH_M, _BREATH_HZ = 0.003, (0.2, 0.33)
_SWAY_M, _SWAY_HZ = 0.002, (0.1, 0.45)


def stride_m(speed_m_s: Real) -> Real:
    """Two steps. Stride and cadence each grow as the root of the speed, to 1.4 m and 0.86 Hz at 1.2 m/s."""
    return np.asarray(1.28 * np.sqrt(speed_m_s))


def middle(points_m: Real) -> Real:
    """(..., xyz): the middle of the torso, from a body's points (..., point, xyz)."""
    return np.asarray(points_m[..., :TORSO_POINTS, :].sum(-2) / TORSO_POINTS)


def trunk(rng: np.random.Generator) -> Real:
    """(point, 3): the torso's points, in opposite pairs on an upright elliptic cylinder, then the head's."""
    pairs = TORSO_POINTS // 2
    angles = (rng.permutation(pairs) + rng.random(pairs)) * np.pi / pairs + np.pi * rng.integers(
        2, size=pairs
    )
    half = np.c_[0.11 * np.cos(angles), 0.17 * np.sin(angles), np.linspace(0.03, 0.27, pairs)]
    middle = np.array([0, 0, TORSO_M])
    return np.vstack([middle + half, middle - half, [[0.07, 0.02, 1.6], [-0.04, -0.03, 1.7]]])


class Gait:
    """A walk as a short Fourier series in the stride's phase, whose terms grow with the stride's length."""

    def __init__(self, rng: np.random.Generator) -> None:
        # The terms are 1, sin φ, cos φ, sin 2φ and cos 2φ. The left foot is in mid-swing at φ = 0.
        rest, terms = list(trunk(rng)), np.zeros((5, len(SHARES), 3))
        terms[1, :TRUNK_POINTS, 1] = _ROLL
        terms[3, :TRUNK_POINTS, 0], terms[4, :TRUNK_POINTS, 2] = -_SURGE, _BOB
        for side in (1, -1):
            # The foot stands still, to the fourth order, in the middle of its stance.
            swing = np.array([0, side * 4 / 3, 0, 1 / 6, 0]) / (2 * np.pi)
            raised = np.array([3, 0, side * 4, 0, 1]) / 8
            for out_m, up_m, share in _LEG:
                terms[:, len(rest), 0] = share * swing + 4 * share * (1 - share) * _BEND * raised
                terms[:, len(rest), 2] = share**2 * _LIFT * raised
                rest.append(np.array([0, side * out_m, up_m]))
            for out_m, up_m, share in _ARM:
                terms[1, len(rest), 0], terms[4, len(rest), 2] = -side * share / (2 * np.pi), _BOB
                rest.append(np.array([0, side * out_m, up_m]))
        self._rest_m, self._terms = np.array(rest), terms.reshape(len(terms), -1)

    def pose(self, phases: Real, strides_m: Real) -> Real:
        """(time, point, 3)."""
        angles = phases[:, None] * [0, 1, 1, 2, 2] + np.pi / 2 * np.array([1, 0, 1, 0, 1])
        moved_m = (np.sin(angles) * strides_m[:, None]) @ self._terms
        return np.asarray(self._rest_m + moved_m.reshape(len(phases), -1, 3))


class Micromotion:
    """Breathing and swaying, which never stop."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rates = 2 * np.pi * np.r_[rng.uniform(*_BREATH_HZ), rng.uniform(*_SWAY_HZ, 4)]
        self._phases = rng.uniform(0, 2 * np.pi, 5)

    def added(self, points_m: Real, times_s: Real, floors_m: Real) -> Real:
        """Points (time, point, xyz) after it, for a body that stands at the heights `floors_m` (time,)."""
        waves = np.sin(times_s[:, None] * self._rates + self._phases)
        moved_m, torso_m = points_m.copy(), points_m[:, :TORSO_POINTS, :2]
        outward = torso_m - middle(points_m)[:, None, :2]
        outward /= np.sqrt(np.vecdot(outward, outward))[..., None] + 1e-9
        moved_m[:, :TORSO_POINTS, :2] += _BREATH_M * waves[:, :1, None] * outward
        leaning = _SWAY_M * (waves[:, 1:3] + waves[:, 3:])
        moved_m[..., :2] += leaning[:, None] * (points_m[..., 2:] - floors_m[:, None, None])
        return moved_m
