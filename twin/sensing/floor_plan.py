"""Who stands behind whom, and where their ghosts appear. Only x and y of a place count."""

import math

import numpy as np

from hwif.arrays import Real

GHOST_SHARE = 0.05
"""A wall reflects at most a fifth of the power, so a mirror image has less than this share of its body's."""

# A body's half width, and half the gap between the panels, either of which it may shade, and a step.
_SHADOW_M = 0.75


def behind(place_m: Real, nearer_m: Real) -> tuple[float, float]:
    """How far a place lies beyond another along the line of sight to that, and how far to one side."""
    (x, y), range_m = place_m[:2].tolist(), math.hypot(*nearer_m[:2])
    across, ahead = (nearer_m[:2] / range_m).tolist()
    return x * across + y * ahead - range_m, abs(x * ahead - y * across)


def hides(body_m: Real, place_m: Real) -> bool:
    """Whether a person may shade a place from either panel."""
    beyond_m, aside_m = behind(body_m, place_m)
    return beyond_m < 0 and aside_m < _SHADOW_M


def wall_echoes(places_m: Real, room_m: Real) -> Real:
    """(..., echo, xy). Where the echoes of places (..., xy) seem to be that meet a wall on one leg.

    `room_m` is (..., axis, 2). Such an echo has the mean of the range and direction of the place and of its
    image. The last is by the wall behind the node on both legs, which the panels cannot tell from one ahead.
    """
    walls_m = room_m[..., :2, :].reshape(*room_m.shape[:-2], 4, 1)
    normals = np.eye(2).repeat(2, axis=0)
    places_m = places_m[..., None, :]
    images_m = places_m + 2 * normals * (walls_m - places_m)
    ways_m = np.concatenate([np.broadcast_to(places_m, images_m.shape)[..., :1, :], images_m], -2)
    ranges_m = np.linalg.norm(ways_m, axis=-1)
    legs = np.array([[0, 0, 0, 0, 3], [1, 2, 3, 4, 3]])
    across, ranges_m = (ways_m[..., 0] / ranges_m)[..., legs].mean(-2), ranges_m[..., legs].mean(-2)
    return np.asarray(ranges_m[..., None] * np.stack([across, np.sqrt(1 - across**2)], -1))
