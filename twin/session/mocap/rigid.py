"""Rigid transforms, and the least-squares one between two sets of points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hwif.arrays import Real

# Below this, the pitch is a right angle, at which yaw and roll are one turn.
_GIMBAL_LOCK = 1e-9


def rotation_matrix(angles_deg: tuple[float, float, float]) -> Real:
    """Rz(yaw) Ry(pitch) Rx(roll)."""
    return np.asarray(Rotation.from_euler("ZYX", angles_deg, degrees=True).as_matrix())


def angles_deg(rotation: Real) -> tuple[float, float, float]:
    """The inverse of `rotation_matrix`."""
    upright = math.hypot(rotation[2, 1], rotation[2, 2])
    pitch = math.degrees(math.atan2(-rotation[2, 0], upright))
    roll = math.degrees(math.atan2(rotation[2, 1], rotation[2, 2])) if upright > _GIMBAL_LOCK else 0.0
    heading = rotation @ rotation_matrix((0, pitch, roll)).T
    return math.degrees(math.atan2(heading[1, 0], heading[0, 0])), pitch, roll


def up_turns() -> list[Real]:
    """The turns that bring each of z, y, -z, -y, x and -x up."""
    tilts_deg = ((0, 0), (0, 90), (0, 180), (0, -90), (-90, 0), (90, 0))
    return [rotation_matrix((0, *tilt_deg)).round() for tilt_deg in tilts_deg]


@dataclass(frozen=True, eq=False)
class Model:
    """A family of transforms y = R (scale x) + t, in which the heading is free unless it is `fixed`."""

    scale: float
    turn: Real | None
    """R is a heading after this turn, which brings the capture's vertical up. None frees all of R."""
    fixed: bool = False
    """Whether R is `turn` itself."""
    offset_m: Real | None = None
    """t, if it is known. Only with `fixed`."""

    def solve(self, points_m: Real, tracks_m: Real) -> tuple[Real, Real]:
        """The R and t that minimise Σ |y - R (scale x) - t|² over pairs of rows.

        See Umeyama, "Least-squares estimation of transformation parameters between two point patterns".
        """
        centre_m = points_m.mean(0)
        moments = (tracks_m - tracks_m.mean(0)).T @ (points_m - centre_m)
        if self.turn is None:
            left, _, right = np.linalg.svd(moments)
            rotation = (left * [1, 1, np.linalg.det(left @ right)]) @ right
        elif self.fixed:
            rotation = self.turn
        else:
            cosine, sine = _heading_terms(moments @ self.turn.T)
            rotation = rotation_matrix((math.degrees(math.atan2(sine, cosine)), 0, 0)) @ self.turn
        if self.offset_m is not None:
            return rotation, self.offset_m
        return rotation, tracks_m.mean(0) - self.scale * rotation @ centre_m

    def correlation(self, moments: Real) -> Real:
        """The greatest Σ yᵀ R x, for each (..., 3, 3) matrix Σ y xᵀ of centred points."""
        if self.turn is None:
            values = np.linalg.svd(moments, compute_uv=False)
            return np.asarray(values[..., :2].sum(-1) + np.sign(np.linalg.det(moments)) * values[..., 2])
        turned = (moments.reshape(-1, 3) @ self.turn.T).reshape(moments.shape)
        cosine, sine = _heading_terms(turned)
        return np.asarray((cosine if self.fixed else np.hypot(cosine, sine)) + turned[..., 2, 2])


def _heading_terms(moments: Real) -> tuple[Real, Real]:
    """What multiplies the heading's cosine and sine in Σ yᵀ R x."""
    return moments[..., 0, 0] + moments[..., 1, 1], moments[..., 1, 0] - moments[..., 0, 1]
