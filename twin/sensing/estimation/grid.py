"""The search volume as a grid on which a virtual array's response is cheap to find.

A panel is a set of upright columns. In the Fresnel approximation a column's output depends only on the
direction cosine along z and on the wavefront's curvature, so one small table serves the whole volume.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.physics import Aperture, Radio
from twin.sensing.settings import SensingSection
from twin.sensing.virtual_array import VirtualArray

_MAX_POINTS = 1_500_000
MAX_COARSENESS = 4.0
"""Beyond this the grid's points are a whole beam apart, and an echo can fall between them."""
# Points whose two-way gain lies further than this below the best are not searched.
_LIT, MAX_LIT = 3e-3, 100_000
_PIECE = 1024
_MIXES = 16


def beam_width(aperture: Aperture, axis: int) -> float:
    """From the peak to the first null, in the direction cosine along x (axis 0) or z (axis 2)."""
    extent_m = np.ptp(aperture.panel.positions_m[:, axis]) + aperture.wavelength_m / 2
    return float(aperture.wavelength_m / extent_m)


def grating_lobes(radio: Radio) -> int:
    """About how many places answer every beam as one place does: 1 where elements are λ/2 apart or less.

    Each panel has its own aliases, but the two see nearly the same direction, so few of them pair up.
    """
    lobes = 1
    for axis in (0, 2):
        places_m = (np.unique(side.panel.positions_m[:, axis].round(9)) for side in (radio.tx, radio.rx))
        pitch_m = min((np.diff(each).min() for each in places_m if len(each) > 1), default=0.0)
        along = math.ceil(2 * pitch_m / radio.wavelength_m - 0.1)
        lobes *= max(along, 1) * (1 + along // 6)
    return lobes


def cosines_to_points(across: Real, up: Real, range_m: Real) -> Real:
    """Points (..., xyz) from the direction cosines along x and z."""
    ahead = np.sqrt(np.maximum(1 - across**2 - up**2, 0))
    return np.asarray(np.stack([across, ahead, up], -1) * np.asarray(range_m)[..., None])


class _Columns:
    """One panel's part of the grid."""

    def __init__(self, aperture: Aperture, points_m: Real) -> None:
        offsets_m = aperture.panel.positions_m - aperture.centre_m
        x_m, self._column = np.unique(offsets_m[:, 0].round(9), return_inverse=True)
        z_m, self._row = np.unique(offsets_m[:, 2].round(9), return_inverse=True)
        wavenumber = 2 * np.pi / aperture.wavelength_m
        rays = points_m - aperture.centre_m
        range_m = np.linalg.norm(rays, axis=-1)
        across, up = rays[:, 0] / range_m, rays[:, 2] / range_m
        steps = np.array([beam_width(aperture, 2) / 12, 0.2 / (wavenumber * (z_m**2).max() + 1e-9)])
        keys = np.round(np.stack([up, (1 - up**2) / (2 * range_m)], -1) / steps).astype(int)
        _, first, self.entry = np.unique(keys @ [1, 1 << 32], return_index=True, return_inverse=True)
        # An entry's phases are a slope's plus a curvature's. Apart, the two tables stay small for any panel.
        slopes, self._slope = np.unique(keys[first, 0], return_inverse=True)
        curvatures, self._curvature = np.unique(keys[first, 1], return_inverse=True)
        self._sloping = _turn(np.outer(slopes * steps[0], wavenumber * z_m))
        self._curving = _turn(np.outer(curvatures * steps[1], -wavenumber * z_m**2))
        bend = ((1 - across**2) / (2 * range_m))[:, None] * x_m**2
        self._sideways = _turn(wavenumber * (across[:, None] * x_m - bend))

    def _laid(self, weights: Complex, aperture: Aperture) -> Complex:
        """Weights (element, output) as (row, column × output), to some scale."""
        laid = np.zeros((self._sloping.shape[1], self._sideways.shape[1], weights.shape[1]), np.complex64)
        if aperture.element_gains is not None:
            weights = weights * aperture.element_gains[:, None]
        laid[self._row, self._column] = weights / (np.abs(weights).max() + 1e-300)
        return laid.reshape(len(laid), -1)

    def _upright(self, entries: Integer, laid: Complex) -> Complex:
        """(entry, column × output) for rising `entries`, which lie in runs of one curvature."""
        table = np.empty((len(entries), laid.shape[1]), np.complex64)
        starts = np.flatnonzero(np.diff(self._curvature[entries], prepend=-1))
        for first, last in pairwise([*starts, len(entries)]):
            bent = self._curving[self._curvature[entries[first]], :, None] * laid
            table[first:last] = self._sloping[self._slope[entries[first:last]]] @ bent
        return table

    def strength(self, weights: Complex, aperture: Aperture) -> Real:
        """The gain at each entry. With many columns, a few random mixes of them show it well enough."""
        laid = self._laid(weights, aperture)
        if laid.shape[1] > _MIXES:
            laid = laid @ _turn(np.random.default_rng(0).uniform(-np.pi, np.pi, (laid.shape[1], _MIXES // 2)))
        table = self._upright(np.arange(len(self._slope)), laid)
        return np.asarray((table.real**2 + table.imag**2).sum(1))

    def outputs(self, weights: Complex, aperture: Aperture, chosen: Integer) -> Complex:
        """(point, output) at the `chosen` points."""
        needed = np.zeros(len(self._slope), bool)
        needed[self.entry[chosen]] = True
        table = self._upright(np.flatnonzero(needed), self._laid(weights, aperture))
        table, rows = table.reshape(len(table), -1, weights.shape[1]), np.cumsum(needed) - 1
        outputs = np.empty((len(chosen), table.shape[-1]), np.complex64)
        # In pieces that stay in the processor's cache.
        for first in range(0, len(chosen), _PIECE):
            part = chosen[first : first + _PIECE]
            outputs[first : first + _PIECE] = np.einsum(
                "pc,pco->po", self._sideways[part], table[rows[self.entry[part]]]
            )
        return outputs


@dataclass(frozen=True, eq=False)
class Lattice:
    """The grid's axes: the direction cosines along x and z, and the inverse of the range."""

    lows: Real
    spans: Real
    steps: Real
    coarseness: float
    """How much longer than the beams ask for the steps had to be, to bound the number of points."""

    @property
    def counts(self) -> Integer:
        return np.asarray(np.ceil(self.spans / self.steps).astype(int) + 1)

    @classmethod
    def of(cls, radio: Radio, volume: SensingSection) -> Self:
        near_m, far_m = volume.range_m
        upright = min(beam_width(radio.tx, 2), beam_width(radio.rx, 2), 0.5)
        sideways = min(beam_width(radio.tx, 0), beam_width(radio.rx, 0), 1.0)
        baseline_m = float(np.linalg.norm(radio.tx.centre_m - radio.rx.centre_m)) + 1e-3
        # The panels see a point at different elevations, so the other two steps follow the upright beam too.
        steps = np.array(
            [
                min(sideways / 6, 0.8 * upright * near_m / baseline_m),
                upright / 4,
                min(0.7 * upright / baseline_m, 0.1),
            ]
        )
        theta = np.radians(volume.theta_deg)
        lows = np.array([-1, np.cos(theta[1]), 1 / far_m])
        spans = np.array([1, np.cos(theta[0]), 1 / near_m]) - lows
        coarseness = 1.0
        while (excess := np.prod(spans / (steps * coarseness) + 1) / _MAX_POINTS) > 1.05:
            coarseness *= excess ** (1 / 3)
        return cls(lows, spans, steps * coarseness, coarseness)


class Grid:
    def __init__(self, radio: Radio, volume: SensingSection) -> None:
        lattice = Lattice.of(radio, volume)
        lows, spans, steps, counts = lattice.lows, lattice.spans, lattice.steps, lattice.counts
        index = np.indices(tuple(counts)).reshape(3, -1).T
        across, up, nearness = (lows + spans * index / (counts - 1)).T
        points_m = cosines_to_points(across, up, 1 / nearness)
        keep = (points_m[:, 1] > 0) & volume.contains(points_m, slack=0.6 * steps[0])
        self.points_m: Real = points_m[keep]
        self.cells: Integer = np.ravel_multi_index(tuple((index[keep] // [4, 3, 4]).T), tuple(counts))
        """Points of one cell lie on the same peak of a spectrum."""
        self._tx, self._rx = _Columns(radio.tx, self.points_m), _Columns(radio.rx, self.points_m)

    def responses(self, view: VirtualArray) -> tuple[Integer, Complex]:
        """The points that the beams light, and the view's response (point, channel) there, to some scale."""
        slots, elements, chains = view.combiner.shape
        outward = view.radiated.T, view.radio.tx
        back = view.combiner.swapaxes(0, 1).reshape(elements, -1), view.radio.rx
        gain = self._tx.strength(*outward)[self._tx.entry] * self._rx.strength(*back)[self._rx.entry]
        lit = np.flatnonzero(gain >= _LIT * gain.max())
        if len(lit) > MAX_LIT:
            lit = np.sort(np.argpartition(gain, -MAX_LIT)[-MAX_LIT:])
        heard = self._rx.outputs(*back, lit).reshape(-1, slots, chains)
        return lit, (self._tx.outputs(*outward, lit)[..., None] * heard).reshape(len(lit), -1)


def _turn(phases: Real) -> Complex:
    single, turns = phases.astype(np.float32), np.empty(phases.shape, np.complex64)
    np.cos(single, out=turns.real)
    np.sin(single, out=turns.imag)
    return turns
