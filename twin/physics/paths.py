"""Specular paths among flat surfaces by the image method, and the shadows that bodies cast on them.

Mirroring the far end in each surface of a path unfolds the path into one straight ray. The ray's length and
direction then give the delay and each element's phase, just as they do in free space.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex, Integer, Mask, Real
from twin.physics.reflection import fresnel

# A path that meets an edge of the room exactly must not be lost to rounding.
_SLACK = 1e-9
_TINY = 1e-30
# A body is an upright cylinder of about a torso's mean half-width.
BODY_RADIUS_M = 0.18
# What bends round a body: two knife edges, 0.18 m off a path of 4 m at 120 GHz, leave about -25 dB.
DEEPEST_SHADOW = 0.056


@dataclass(frozen=True, eq=False)
class Surface:
    """A rectangle that reflects on both sides."""

    centre_m: Real
    half_edges_m: Real
    """(2, xyz), at right angles."""
    permittivity: complex | None = None
    reflection: float = -1.0
    """Without a permittivity: of the field along the surface, at every angle."""
    obstructs: bool = True
    """False for the walls of a box, which no path inside it can cross."""

    @property
    def frame(self) -> Real:
        """Rows that turn an offset from the centre into shares of the half edges, and a height."""
        normal = np.cross(*self.half_edges_m)
        shares = self.half_edges_m / (self.half_edges_m**2).sum(1, keepdims=True)
        return np.vstack([shares, normal / np.linalg.norm(normal)])


@dataclass(frozen=True, eq=False)
class Paths:
    """From each start to its end, by way of each image. Image 0 is the direct path."""

    images_m: Real
    """(row, image, xyz). The end, as the start sees it."""
    sources_m: Real
    """(row, image, xyz). The start, as the end sees it."""
    coefficients: Complex
    """(row, image). What multiplies free space, between vertically polarised ends. 0 where there is none."""
    corners_m: Real
    """(row, image, order + 2, xyz). The start, each bounce, and the end, which is repeated to fill up."""
    mirrors: Real
    """(image, 4, 4). What takes an end to its image, in homogeneous coordinates."""
    names: Integer
    """(image,). Rising numbers, by which an image is the same in every trace."""

    def rows(self, rows: slice) -> "Paths":
        parts = self.images_m[rows], self.sources_m[rows], self.coefficients[rows], self.corners_m[rows]
        return Paths(*parts, self.mirrors, self.names)


class Mirrors:
    """Every sequence of up to `order` surfaces, unfolded once for any pair of ends."""

    def __init__(self, surfaces: Sequence[Surface], order: int) -> None:
        self._obstacles = [surface for surface in surfaces if surface.obstructs]
        single = [_mirror(surface) for surface in surfaces]
        frames = [np.c_[each.frame, -each.frame @ each.centre_m] for each in surfaces]
        # A sequence of surfaces, its mirror, and each surface's frame as the start sees it.
        level: list[tuple[list[int], Real, list[Real]]] = [([], np.eye(4), [])]
        sequences = list(level)
        for _ in range(order):
            level = [
                ([*met, index], mirror @ single[index], [*seen, frames[index] @ np.linalg.inv(mirror)])
                for met, mirror, seen in level
                for index in range(len(surfaces))
                if met[-1:] != [index]
            ]
            sequences += level
        self._mirrors = np.array([mirror for _, mirror, _ in sequences])
        self._inverses = np.linalg.inv(self._mirrors)
        self._met = np.full((len(sequences), order), -1)
        self._frames = np.zeros((len(sequences), order, 3, 4))
        for row, (met, _, seen) in enumerate(sequences):
            self._met[row, : len(met)], self._frames[row, : len(met)] = met, np.reshape(seen, (-1, 3, 4))
        self._mirrored_frames = self._frames @ self._mirrors[:, None]
        # Walls at right angles give one image in either order, and a path takes only one of those orders.
        alike: dict[tuple[object, ...], list[int]] = {}
        for row, (met, mirror, _) in enumerate(sequences):
            alike.setdefault((*sorted(met), (mirror.round(9) + 0.0).tobytes()), []).append(row)
        most = max(map(len, alike.values()))
        self._orders = np.array([rows + rows[:1] * (most - len(rows)) for rows in alike.values()])
        self._centres_m = np.array([each.centre_m for each in surfaces])
        self._half_edges_m = np.array([each.half_edges_m for each in surfaces])
        self._permittivity = np.array([each.permittivity or 2 for each in surfaces], complex)
        self._fixed = np.array([np.nan if each.permittivity else each.reflection for each in surfaces])

    def trace(self, starts_m: Real, ends_m: Real) -> Paths:
        """The paths between starts and ends, each (row or 1, xyz). Images that no row has are left out."""
        starts_m, ends_m = np.broadcast_arrays(starts_m, ends_m)
        near, far = _apply(self._frames, starts_m), _apply(self._mirrored_frames, ends_m)
        along, hits = _crossing(near, far)
        unused = self._met < 0
        inside = (near[..., 2] * far[..., 2] < 0) & _within(hits)
        inside[..., 1:] &= along[..., 1:] >= along[..., :-1] - _SLACK
        possible = np.asarray((inside | unused).all(-1))[:, self._orders]
        orders = self._orders[kept := possible.any((0, 2))]
        possible = possible[:, kept]
        taken = orders[np.arange(len(orders)), possible.argmax(-1)]

        mirrors, met = self._mirrors[orders[:, 0]], self._met[taken]
        images_m = _apply(mirrors[:, :3], ends_m)
        corners_m = np.empty((*taken.shape, met.shape[-1] + 2, 3))
        corners_m[:, :, 0], corners_m[:, :, 1:] = starts_m[:, None], ends_m[:, None, None]
        if met.size:
            hits, edges_m = hits[np.arange(len(taken))[:, None], taken], self._half_edges_m[met]
            bounces_m = self._centres_m[met] + hits[..., :1] * edges_m[..., 0, :]
            bounces_m += hits[..., 1:] * edges_m[..., 1, :]
            np.copyto(corners_m[:, :, 1:-1], bounces_m, where=met[..., None] >= 0)
        coefficients = self._reflected(images_m - starts_m[:, None], taken, mirrors[:, :3, 2])
        coefficients *= possible.any(-1) & self._unobstructed(corners_m)
        sources_m = _apply(self._inverses[orders[:, 0], :3], starts_m)
        return Paths(images_m, sources_m, coefficients, corners_m, mirrors, np.flatnonzero(kept))

    def _reflected(self, rays_m: Real, taken: Integer, mirrored_up: Real) -> Complex:
        """Carry a vertical polarisation along each unfolded ray, and project it on the far end's."""
        rays = _unit(rays_m)
        # Nudged, so that a ray straight up has a polarisation too.
        field = _across(np.array([0, _SLACK, 1.0]), rays).astype(complex)
        for bounce in range(self._met.shape[1]):
            met, normals = self._met[taken, bounce], self._frames[taken, bounce, 2, :3]
            te, tm = fresnel(self._permittivity[met], np.abs(np.vecdot(rays, normals)))
            fixed = np.where(met < 0, 1, self._fixed[met])
            te, tm = (np.where(np.isnan(fixed), each, fixed) for each in (te, tm))
            in_plane = _across(normals, rays)
            field = te[..., None] * field + ((tm - te) * np.vecdot(in_plane, field))[..., None] * in_plane
        return np.asarray(np.vecdot(_across(mirrored_up + np.array([0, _SLACK, 0]), rays), field))

    def _unobstructed(self, corners_m: Real) -> Mask:
        clear = np.ones(corners_m.shape[:2], bool)
        for surface in self._obstacles:
            local = (corners_m - surface.centre_m) @ surface.frame.T
            near, far = local[:, :, :-1], local[:, :, 1:]
            clear &= ~((near[..., 2] * far[..., 2] < -_SLACK) & _within(_crossing(near, far)[1])).any(-1)
        return clear


def shadow(corners_m: Real, heads_m: Real, wavelength_m: float) -> Real:
    """(...). The share of the field that passes bodies whose heads' tops are at (body, xyz).

    It is a half where a path (..., corner, xyz) grazes a body, as behind a knife edge, and changes smoothly
    from `DEEPEST_SHADOW` to 1 across the first Fresnel zone.
    """
    if not len(heads_m):
        return np.ones(corners_m.shape[:-2])
    # Coordinates first, so that the long axis is the inner one.
    corners = np.ascontiguousarray(corners_m.reshape(-1, *corners_m.shape[-2:]).T)
    steps = corners[:, 1:] - corners[:, :-1]
    (dx, dy, dz), (x, y, z) = steps, heads_m.T[:, :, None, None] - corners[:, None, :-1]
    plan = dx * dx + dy * dy
    share = np.clip((x * dx + y * dy) / (plan + _TINY), 0, 1)
    beside_m = np.sqrt((x - share * dx) ** 2 + (y - share * dy) ** 2) - BODY_RADIUS_M
    lengths_m = np.sqrt(plan + dz * dz)
    before_m, total_m = lengths_m.cumsum(0) - (1 - share) * lengths_m, lengths_m.sum(0) + _TINY
    zone_m = np.sqrt(wavelength_m * np.maximum(before_m * (1 - before_m / total_m), wavelength_m))
    clear = np.clip((np.maximum(beside_m, share * dz - z) / zone_m).min(1), -1, 1)
    passed = DEEPEST_SHADOW + (1 - DEEPEST_SHADOW) * (1 + np.sin(np.pi / 2 * clear)) / 2
    return np.asarray(passed.prod(0).reshape(corners_m.shape[:-2]))


def _mirror(surface: Surface) -> Real:
    normal, mirror = surface.frame[2], np.eye(4)
    mirror[:3] -= 2 * np.outer(normal, [*normal, -normal @ surface.centre_m])
    return mirror


def _apply(maps: Real, points_m: Real) -> Real:
    """(row, ..., 3) from affine maps (..., 3, 4) and points (row, xyz)."""
    flat = maps.reshape(-1, 4)
    return np.asarray(points_m @ flat[:, :3].T + flat[:, 3]).reshape(len(points_m), *maps.shape[:-1])


def _crossing(near: Real, far: Real) -> tuple[Real, Real]:
    """How far along, and where, lines between points in a surface's frame meet its plane."""
    drop = near[..., 2] - far[..., 2]
    along = near[..., 2] / np.where(drop == 0, 1, drop)
    return along, near[..., :2] + along[..., None] * (far[..., :2] - near[..., :2])


def _within(hits: Real) -> Mask:
    return np.asarray(np.maximum(np.abs(hits[..., 0]), np.abs(hits[..., 1])) <= 1 + _SLACK)


def _unit(vectors: Real) -> Real:
    return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors) + _TINY)[..., None])


def _across(vectors: Real, rays: Real) -> Real:
    """The direction of the part of each vector that is at right angles to its ray."""
    return _unit(vectors - np.vecdot(vectors, rays)[..., None] * rays)
