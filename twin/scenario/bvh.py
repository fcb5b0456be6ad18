"""A BVH motion capture as a body of scatterers, through the `pybvh` library.

Skeletons name their joints as they please, so the trunk and the limbs are told by their shape alone.
"""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hwif.arrays import Integer, Real
from twin.errors import InputError
from twin.node import gait
from twin.support.text import quoted

_MAX_BYTES = 50_000_000
# Rows that turn a file's axes into ours, without mirroring.
_UPRIGHT = {
    "y": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    "-y": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
    "z": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "-z": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],
}
# As a share of the height: a forearm is about 0.13, and a foot or a hand under 0.1.
_SHORTEST_LIMB = 0.1
# An adult's hip joints are at 0.53 of the height.
_HIPS = 0.53
# A first frame that jumps this many times further than any next one is a calibration pose, as CMU's is.
_POSE_JUMP = 5
_HEIGHTS_M = (0.5, 2.5)


@dataclass(frozen=True, eq=False)
class Capture:
    frames_m: Real
    """(frame, point, xyz), with the floor at z = 0."""
    frame_s: float
    height_m: float

    def placed(self, start_m: Real, heading_deg: float | None, floor_m: float | None) -> Real:
        """The frames, with the torso starting at `start_m`, or on the floor there if there is one."""
        first_m, last_m = gait.middle(self.frames_m[[0, -1]])
        moved_m = self.frames_m - first_m
        if heading_deg is not None:
            way_m = last_m - first_m
            turn = math.radians(heading_deg) - math.atan2(way_m[1], way_m[0])
            plan = (moved_m[..., 0] + 1j * moved_m[..., 1]) * np.exp(1j * turn)
            moved_m[..., 0], moved_m[..., 1] = plan.real, plan.imag
        return np.asarray(
            moved_m + np.r_[start_m[:2], start_m[2] if floor_m is None else floor_m + first_m[2]]
        )


def read_bvh(
    path: Path, up_axis: str, unit_m: float | None, height_m: float, rng: np.random.Generator
) -> Capture:
    """Without `unit_m`, the skeleton is scaled to `height_m`. Raises `InputError`."""
    try:
        joints, parents, frame_s = _joints(path)
        joints = joints @ np.array(_UPRIGHT[up_axis], float).T
        steps = np.abs(np.diff(joints[:12], axis=0)).max((1, 2))
        if len(steps) > 1 and steps[0] > _POSE_JUMP * steps[1:].max():
            joints = joints[1:]
        extents = np.median(np.ptp(joints, axis=1), axis=0)
        if not extents[2] > extents[:2].max() / 2:
            raise InputError(f'its figure does not stand along {up_axis}. Set up_axis to "y" or "z".')
        scale = height_m / extents[2] if unit_m is None else unit_m
        if not _HEIGHTS_M[0] <= (tall_m := round(float(scale * extents[2]), 6)) <= _HEIGHTS_M[1]:
            raise InputError(f"its figure would be {tall_m:.3g} m tall. Correct unit_m, or remove it.")
        joints = scale * (joints - [0, 0, np.median(joints[..., 2].min(1))])
        return Capture(_dressed(joints, parents, tall_m, rng), frame_s, tall_m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _joints(path: Path) -> tuple[Real, Integer, float]:
    """(frame, joint, xyz) in the file's terms, each joint's parent, and the time between frames."""
    try:
        import pybvh  # type: ignore[import-untyped]
    except ImportError:
        raise InputError('reading BVH needs the mocap extra: pip install "fdtwin[mocap]"') from None
    if not path.is_file():
        raise InputError("there is no such file. Give its path, relative to the scenario.")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"it is larger than the limit of {_MAX_BYTES // 10**6} MB; shorten it.")
    try:
        # The library warns of axes and names that are not used here.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            capture = pybvh.read_bvh_file(path)
            joints, edges, frame_s = capture.node_positions(), capture.node_edges, float(capture.frame_time)
    except Exception as error:
        # Damage surfaces as many kinds of exception.
        raise InputError(f"it cannot be read as BVH ({quoted(str(error))}). Export it again.") from None
    if not (len(joints) and np.isfinite(joints).all() and 1e-4 <= frame_s <= 10):
        raise InputError("it needs frames of finite numbers, and a Frame Time in seconds. Export it again.")
    parents = np.zeros(joints.shape[1], int)
    for child, parent in edges:
        parents[child] = parent
    return joints, parents, frame_s


def _dressed(joints_m: Real, parents: Integer, height_m: float, rng: np.random.Generator) -> Real:
    """(frame, point, xyz): our figure's trunk round the spine, and its limbs' points along the long bones."""
    spine = [int(np.median(joints_m[..., 2], axis=0).argmax())]
    while spine[-1]:
        spine.append(int(parents[spine[-1]]))
    spine.reverse()
    lengths_m = np.linalg.norm(joints_m[0] - joints_m[0, parents], axis=1)
    limbs = np.setdiff1d(np.flatnonzero(lengths_m > _SHORTEST_LIMB * height_m), spine)
    # The thighs are the long bones that start nearest to the root.
    starts = np.unique(parents[limbs])
    hips = starts[np.linalg.norm(joints_m[:, starts] - joints_m[:, :1], axis=2).mean(0).argsort()[:2]]
    if len(limbs) < 4 or len(hips) < 2 or not lengths_m[spine].sum() > 0:
        raise InputError("its skeleton has no spine with limbs. Export a whole body, and check up_axis.")

    def along(bones: Integer, shares: Real) -> Real:
        """Points at those shares of the bones' whole length."""
        ends_m = lengths_m[bones].cumsum()
        index = np.searchsorted(ends_m, shares * ends_m[-1])
        back = (ends_m[index] - shares * ends_m[-1]) / lengths_m[bones[index]]
        tips_m = joints_m[:, bones[index]]
        return np.asarray(tips_m + back[:, None] * (joints_m[:, parents[bones[index]]] - tips_m))

    trunk_m, bones = gait.trunk(rng), np.array(spine)
    up = _unit(joints_m[:, spine[-1]] - joints_m[:, 0])
    ahead = _unit(np.cross(joints_m[:, hips[0]] - joints_m[:, hips[1]], up))
    rises = ((trunk_m[:, 2] / gait.HEIGHT_M - _HIPS) / (1 - _HIPS)).clip(0, 1)
    around_m = trunk_m[:, :2] @ np.stack([ahead, np.cross(up, ahead)], 1) * (height_m / gait.HEIGHT_M)
    on_limbs_m = along(limbs, (np.arange(gait.LIMB_POINTS) + 0.5) / gait.LIMB_POINTS)
    return np.concatenate([along(bones[lengths_m[bones] > 0], rises) + around_m, on_limbs_m], axis=1)


def _unit(vectors: Real) -> Real:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12))
