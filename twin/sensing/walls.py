"""The room as the operator measured it: a box, and the mirror images that its six surfaces make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.physics.propagation import free_space

REFLECTION = 0.45
"""The most of the field that a wall sends straight back. Glass does 0.44, and concrete 0.39."""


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

    @cached_property
    def couplings(self) -> Complex:
        """(surface, rx_element, tx_element). The SI by each surface at its strongest, but for its phase."""
        tx, rx = self.radio.tx.panel.positions_m, self.radio.rx.panel.positions_m
        distances_m = np.array([cdist(rx, image) for image in self.images(tx).swapaxes(0, 1)])
        return np.asarray(REFLECTION * free_space(distances_m, self.radio.wavelength_m), np.complex64)
