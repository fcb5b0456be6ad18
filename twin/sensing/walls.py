"""The room as the operator measured it: a box, and the mirror images that its six surfaces make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwif.arrays import Real
from twin.design import WallCoupling
from twin.physics import Radio

REFLECTION = 0.45
"""The most of the field that a wall sends straight back. Glass does 0.44, and concrete 0.39."""
ERROR_M = 0.1
"""How far each surface may stand from where it was measured."""


def reflection(cosine: Real) -> Real:
    """The most that a wall sends on at that cosine of incidence, which is Fresnel's for the TE wave."""
    inside = np.sqrt(((1 + REFLECTION) / (1 - REFLECTION)) ** 2 - 1 + cosine**2)
    return np.asarray((inside - cosine) / (inside + cosine))


@dataclass(frozen=True, eq=False)
class Walls:
    radio: Radio
    room_m: Real
    """(xyz, 2). The least and the greatest of each coordinate."""

    def images(self, points_m: Real) -> Real:
        """(..., surface, xyz). Points (..., xyz) mirrored in each surface."""
        images = np.repeat(points_m[..., None, :], 6, axis=-2)
        axes = np.arange(6) // 2
        images[..., np.arange(6), axes] = 2 * self.room_m.ravel() - points_m[..., axes]
        return images

    @property
    def variants(self) -> list["Walls"]:
        """The room at its smallest, as measured, and at its largest."""
        return [Walls(self.radio, self.room_m + np.array([-by_m, by_m])) for by_m in (-ERROR_M, 0, ERROR_M)]

    def ways(self, point_m: Real) -> tuple[Real, Real]:
        """A point and its images by one and two bounces, as (variant, way, xyz).

        The second result (way, xyz) counts the bounces across each axis.
        """
        # Surfaces at right angles give one image in either order.
        first, second = np.array(
            [(a, b) for a in range(6) for b in range(6) if a < b or (a == b + 1 and a % 2)]
        ).T
        images_m = []
        for walls in self.variants:
            once_m = walls.images(point_m)
            images_m.append(np.vstack([point_m, once_m, walls.images(once_m)[first, second]]))
        bounces = np.eye(3).repeat(2, axis=0)
        return np.array(images_m), np.vstack([np.zeros(3), bounces, bounces[first] + bounces[second]])

    @cached_property
    def coupling(self) -> WallCoupling:
        """The SI by one bounce."""
        tx_m = self.radio.tx.panel.positions_m
        images_m = np.array([walls.images(tx_m) for walls in self.variants]).transpose(2, 0, 1, 3)
        rays = images_m.mean(2) - self.radio.rx.centre_m
        across = np.abs(rays[np.arange(6), :, np.arange(6) // 2])
        cosines = across / (np.linalg.norm(rays, axis=-1) + self.radio.wavelength_m)
        return WallCoupling(self.radio, images_m, reflection(cosines))
