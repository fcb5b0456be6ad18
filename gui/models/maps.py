"""Beam gain over a cut through the room."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.physics import Aperture, Radio
from twin.physics.geometry import to_cartesian, to_spherical
from twin.physics.propagation import free_space
from twin.station import Setup

Side: TypeAlias = Literal["tx", "rx", "both"]

RANGE, THETA, PHI = range(3)
NAMES = ("Range", "θ from +z", "φ from +x")
UNITS = ("m", "°", "°")

_NEAREST_M = 0.3
_MARGIN_DEG = 5.0
_GRID_ENTRIES = 2_500_000
_CACHE_BYTES = 96_000_000
# Steering is worked out in pieces this large, which stay in the processor's cache.
_PIECE_ENTRIES = 16_384


@dataclass(frozen=True)
class Cut:
    """Two of RANGE, THETA and PHI, with the third held."""

    across: int
    up: int
    held_at: float = math.nan

    @property
    def held(self) -> int:
        return 3 - self.across - self.up


@dataclass(frozen=True, eq=False)
class GainMap:
    cut: Cut
    across: Real
    up: Real
    gain_dbi: Real
    """(up, across)."""
    peak_dbi: float
    """What matched beams would give, with isotropic elements."""


def coordinates(points_m: Real) -> Real:
    """Points (..., xyz) as (..., 3) of range, θ and φ, in `UNITS`."""
    range_m, theta, phi = to_spherical(points_m)
    return np.stack([range_m, np.degrees(theta), np.degrees(phi)], -1)


class Mapper:
    """Maps for one set-up. Steering costs far more than applying beams, so recent cuts keep theirs."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._radio = Radio.of(setup.capabilities)
        self._cache: OrderedDict[tuple[Cut, Aperture], Complex] = OrderedDict()
        panels = (setup.capabilities.tx, setup.capabilities.rx)
        self._elements = max(panel.elements for panel in panels)
        size = np.max([np.ptp(panel.positions_m, axis=0) for panel in panels], 0) / self._radio.wavelength_m
        # A fifth of the lobe that the panels' height, or width, gives.
        self._steps = {THETA: min(11.5 / max(size[2], 1), 3.0), PHI: min(11.5 / max(size[0], 1), 3.0)}
        self.extent = (
            (_NEAREST_M, setup.range_m[1]),
            *((low - _MARGIN_DEG, high + _MARGIN_DEG) for low, high in (setup.theta_deg, setup.phi_deg)),
        )

    def through(self, cut: Cut, point_m: Real | None) -> Cut:
        """`cut` moved to pass by a point, or the search volume's middle. It moves in steps, for the cache."""
        known = point_m is not None and np.isfinite(point_m).all()
        value = (
            coordinates(point_m)[cut.held]
            if point_m is not None and known
            else np.mean(self.extent[cut.held])
        )
        step = 0.5 if cut.held == RANGE else 2 * self._steps[PHI] if cut.held == PHI else self._steps[THETA]
        if abs(value - cut.held_at) < 0.75 * step:
            return cut
        held_at = round(value / step) * step
        return Cut(cut.across, cut.up, max(held_at, _NEAREST_M) if cut.held == RANGE else held_at)

    def gain(self, beams: Beams, cut: Cut, side: Side, slot: int | None = None) -> GainMap:
        """The gain over an isotropic antenna at each panel's centre, in one slot or as the mean of all."""
        chosen = slice(None) if slot is None else slice(slot, slot + 1)
        across, up = self._axes(cut)
        tx, rx = self._radio.tx, self._radio.rx
        gain: Real = np.ones((1, 1), np.float32)
        peak = 1
        if side != "rx":
            radiated = tx.panel.radiate(beams.tx[chosen], beams.precoder[chosen])
            gain = gain * _gain(self._steering(cut, tx), radiated[..., None])
            peak *= tx.panel.elements
        if side != "tx":
            steering = self._steering(cut, rx)
            if rx.panel.architecture == "fda":
                gain = gain * (np.abs(steering) ** 2).sum(-1, keepdims=True)
            else:
                gain = gain * _gain(steering, rx.panel.matrix(beams.rx[chosen]))
            peak *= rx.panel.elements
        gain_dbi = 10 * np.log10(np.maximum(gain.mean(-1), 1e-12))
        return GainMap(cut, across, up, gain_dbi.reshape(len(up), len(across)), 10 * math.log10(peak))

    def _axes(self, cut: Cut) -> tuple[Real, Real]:
        shown = (cut.across, cut.up)
        counts = [
            40 if axis == RANGE else np.ptp(self.extent[axis]) / self._steps[axis] + 1 for axis in shown
        ]
        shrink = min(1, math.sqrt(_GRID_ENTRIES / (math.prod(counts) * self._elements)))
        across, up = (
            np.linspace(*self.extent[axis], max(round(count * shrink), 8), dtype=float)
            for axis, count in zip(shown, counts, strict=True)
        )
        return across, up

    def _steering(self, cut: Cut, aperture: Aperture) -> Complex:
        """(point, element), without the loss on the way from the panel's centre."""
        key = (cut, aperture)
        if key not in self._cache:
            across, up = self._axes(cut)
            grid = {cut.across: across[None, :], cut.up: up[:, None], cut.held: np.array(cut.held_at)}
            points_m = to_cartesian(grid[RANGE], np.radians(grid[THETA]), np.radians(grid[PHI])).reshape(
                -1, 3
            )
            distance_m = np.linalg.norm(points_m - aperture.centre_m, axis=-1, keepdims=True)
            scale = 1 / np.abs(free_space(distance_m, aperture.wavelength_m))
            steering = np.empty((len(points_m), aperture.panel.elements), np.complex64)
            count = max(_PIECE_ENTRIES // aperture.panel.elements, 1)
            for first in range(0, len(points_m), count):
                piece = slice(first, first + count)
                steering[piece] = aperture.steering(points_m[piece]) * scale[piece]
            self._cache[key] = steering
            while sum(kept.nbytes for kept in self._cache.values()) > _CACHE_BYTES:
                self._cache.popitem(last=False)
        self._cache.move_to_end(key)
        return self._cache[key]


def _gain(steering: Complex, weights: Complex) -> Real:
    """(point, slot) from weights (slot, element, chain). The chains' powers add, and no slot amplifies."""
    slots, elements, chains = weights.shape
    norms = np.linalg.norm(weights, 2, axis=(1, 2), keepdims=True)
    columns = (weights / np.where(norms > 0, norms, 1)).swapaxes(0, 1).reshape(elements, -1)
    received = np.abs(steering @ columns.astype(np.complex64)) ** 2
    return np.asarray(received.reshape(-1, slots, chains).sum(-1))
