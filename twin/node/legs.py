"""Echoes by way of walls. A leg joins a panel to a scatterer, and an echo is (Σ legs out) · (Σ legs back).

The work on each element is done once for a leg, so it grows as walls + walls. Echoes here are for β = 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.node.channel import Channel, Tuned
from twin.physics import Aperture, Band, Nodes
from twin.physics.paths import Paths
from twin.physics.steering import phasors
from twin.physics.units import SPEED_OF_LIGHT_M_S

# What interpolation across the band may miss of a leg's gain, which is single precision's share.
_TOLERANCE = 1e-4
# Legs × elements that are worked on at a time, so that they stay in the processor's cache.
_PIECE = 1 << 15


@dataclass(frozen=True, eq=False)
class Side:
    """A panel at a few frequencies, and what its chains do on each tone."""

    aperture: Aperture
    band: Band
    nodes: Nodes
    at_nodes: list[Aperture]
    """Without the elements' gains, which are folded into the weights."""
    gains: Complex
    """(node, element)."""
    shapes: Complex
    """(output or 1, tone). A TX output is a path through the network, and an RX output is a chain."""

    @classmethod
    def both(cls, tuned: Tuned, squint: bool) -> list["Side"]:
        """TX and RX. Without `squint`, the beams of the carrier stand for the whole band's."""
        sides, band = [], tuned.band
        for aperture, shapes in ((tuned.radio.tx, tuned.shapes), (tuned.radio.rx, tuned.rx_responses)):
            spread_s = aperture.spread_s + aperture.wavelength_m / SPEED_OF_LIGHT_M_S
            nodes = band.nodes(spread_s, _TOLERANCE) if squint else band.gauss(1)
            each = [aperture.at(offset_hz) for offset_hz in nodes.offsets_hz]
            ones = np.ones(aperture.panel.elements, complex)
            gains = np.array([ones if at.element_gains is None else at.element_gains for at in each])
            bare = [replace(at, element_gains=None) for at in each]
            shapes = (shapes * band.delayed(aperture.feed_delay_s)).astype(np.complex64)
            sides.append(cls(aperture, band, nodes, bare, gains, shapes))
        return sides


class Beam:
    """A side under one beam table."""

    def __init__(self, side: Side, weights: Complex, sums: bool) -> None:
        """`weights` is (element, slot, output). With `sums` the outputs add up in the air, as TX's do."""
        self.side, self._shape, self._sums = side, weights.shape[1:], sums
        self._weights = (side.gains[..., None] * weights.reshape(len(weights), -1)).astype(np.complex64)

    @classmethod
    def both(cls, sides: list[Side], channel: Channel) -> list["Beam"]:
        return [
            cls(sides[0], channel.radiated.T, True),
            cls(sides[1], channel.combiner.swapaxes(0, 1), False),
        ]

    def gains(self, images_m: Real, coefficients: Complex) -> Complex:
        """(..., node, slot, output) towards images (..., xyz), without the phase of the panel's centre."""
        side, lit = self.side, np.flatnonzero(coefficients)
        flat_m, step = images_m.reshape(-1, 3), max(1, _PIECE // self._weights.shape[1])
        gains = np.zeros((len(flat_m), *self._weights.shape[::2]), np.complex64)
        for first in range(0, len(lit), step):
            rows = lit[first : first + step]
            for node, (aperture, weights) in enumerate(zip(side.at_nodes, self._weights, strict=True)):
                gains[rows, node] = aperture.relative_steering(flat_m[rows]) @ weights
        spreading = coefficients.ravel() / (4 * np.pi * lengths(flat_m, side.aperture.centre_m))
        gains *= np.outer(spreading, [at.wavelength_m for at in side.at_nodes]).astype(np.complex64)[
            ..., None
        ]
        return gains.reshape(*coefficients.shape, -1, *self._shape)

    def spectra(self, paths: Paths) -> Complex:
        """(point, image, slot, chain, tone): each leg's whole response. TX has one chain here."""
        side = self.side
        gains = np.moveaxis(self.gains(paths.images_m, paths.coefficients), 2, -1)
        spectra = gains.reshape(-1, gains.shape[-1]) @ side.nodes.interpolation.T.astype(np.complex64)
        spectra = spectra.reshape(*gains.shape[:-1], -1) * side.shapes
        if self._sums:
            spectra = spectra.sum(-2, keepdims=True)
        per_m = 1 / side.aperture.wavelength_m + side.band.offsets_hz / SPEED_OF_LIGHT_M_S
        turns = lengths(paths.images_m, side.aperture.centre_m)[..., None] * per_m
        return np.asarray(spectra * travelled(turns)[:, :, None, None])


def lengths(from_m: Real, to_m: Real) -> Real:
    rays_m = to_m - from_m
    return np.asarray(np.sqrt(np.vecdot(rays_m, rays_m)))


def summed(spectra: Complex, weights: Real) -> Complex:
    """(point, slot, chain, tone): the sum of each point's legs under weights (point, image)."""
    flat = spectra.reshape(*spectra.shape[:2], -1).view(np.float32)
    total = (weights.astype(np.float32)[:, None] @ flat).view(np.complex64)
    return np.asarray(total.reshape(len(spectra), *spectra.shape[2:]))


def bounced(out: Complex, back: Complex) -> Complex:
    """The product of two sums, without its direct path. Each has its direct leg, then the rest, on axis 0."""
    return np.asarray(out[0] * back[1] + out[1] * (back[0] + back[1]))


def in_time(spectra: Complex, turns: Complex, slots: Integer) -> Complex:
    """(2, sample, chain, tone): a moving point's direct leg, and the sum of its others.

    spectra: (image, slot, chain, tone). turns: (image, sample).
    """
    legs = np.empty((2, len(slots), *spectra.shape[2:]), np.complex64)
    np.multiply(spectra[0].take(slots, axis=0), turns[0, :, None, None], out=legs[0])
    for slot in range(spectra.shape[1]):
        own = np.flatnonzero(slots == slot)
        legs[1, own] = np.tensordot(turns[1:, own].T, spectra[1:, slot], 1)
    return legs


def travelled(turns: Real) -> Complex:
    """What a path that many wavelengths long multiplies a wave by."""
    return phasors(radians(turns))


def radians(turns: Real) -> Real:
    """The phase of a path that many wavelengths long. Within one turn, single precision is ample."""
    return np.asarray((np.rint(turns) - turns) * (2 * np.pi))
