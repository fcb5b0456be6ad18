"""Beam gain, MUSIC and the PEB over a cut through the room."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.physics import Aperture, Band, Radio
from twin.physics.beamformed import BandBeamformed
from twin.physics.fisher import envelope_peb
from twin.physics.geometry import to_cartesian, to_spherical
from twin.sensing import Spectra
from twin.station import ElementGains, Setup

Side: TypeAlias = Literal["tx", "rx", "both"]

RANGE, THETA, PHI = range(3)
NAMES = ("Range", "θ from +z", "φ from +x")
UNITS = ("m", "°", "°")

_NEAREST_M = 0.3
_MARGIN_DEG = 5.0
_GRID_ENTRIES = 2_500_000
# These grids are new for every map, and so are smaller.
_NEAR_ENTRIES = 120_000
_PEB_ENTRIES = 130_000
# A point costs about seven times as much in a wide band.
_WIDE_PEB_ENTRIES = 65_000
_NEAR_M = 1.0
_NEAR_STEPS = {THETA: 6, PHI: 6}
_NOMINAL = ElementGains()
# Steering is worked out in pieces this large, which stay in the processor's cache.
_PIECE_ENTRIES = 16_384


@dataclass(frozen=True)
class Cut:
    """Two of RANGE, THETA and PHI, with the third held."""

    across: int
    up: int
    held_at: float = math.nan
    origin: tuple[float, ...] | None = None
    """Range, θ and φ of the middle of a close-up, from which its axes count."""

    @property
    def held(self) -> int:
        return 3 - self.across - self.up


@dataclass(frozen=True, eq=False)
class Map:
    cut: Cut
    across: Real
    up: Real
    values: Real
    """(up, across)."""
    levels: tuple[float, float]
    """The values at the ends of the colour bar."""

    def places(self) -> Real:
        """(up, across, 3) of range, θ and φ."""
        return _places(self.cut, self.across, self.up)

    def share_below(self, level: float) -> float:
        """Of the cut's area in square metres, not of its picture."""
        points_m = _points(self.places())
        areas = np.linalg.norm(np.cross(*np.gradient(points_m, axis=(0, 1))), axis=-1)
        areas[[0, -1]] /= 2
        areas[:, [0, -1]] /= 2
        return float(areas[self.values <= level].sum() / areas.sum())


def coordinates(points_m: Real) -> Real:
    """Points (..., xyz) as (..., 3) of range, θ and φ, in `UNITS`."""
    range_m, theta, phi = to_spherical(points_m)
    return np.stack([range_m, np.degrees(theta), np.degrees(phi)], -1)


class Mapper:
    """Maps for one set-up. Steering costs far more than applying beams, so the last cut keeps its own."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._radio = Radio.of(setup.capabilities).with_band(Band.of(setup.frame))
        self._cache: dict[Aperture, tuple[Cut, Complex]] = {}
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

    def around(self, cut: Cut, point_m: Real) -> Cut:
        """A close-up of a point, in the plane of `cut`."""
        origin = tuple(coordinates(point_m).tolist())
        return Cut(cut.across, cut.up, origin[cut.held], origin)

    def gain(
        self, beams: Beams, cut: Cut, side: Side, slot: int | None = None, gains: ElementGains = _NOMINAL
    ) -> Map:
        """dBi over an antenna at each panel's centre, in one slot or as the mean of all."""
        chosen = slice(None) if slot is None else slice(slot, slot + 1)
        across, up = self._axes(cut)
        tx, rx = self._radio.tx, self._radio.rx
        gain: Real = np.ones((1, 1), np.float32)
        peak = 1
        if side != "rx":
            radiated = tx.panel.radiate(beams.tx[chosen], beams.precoder[chosen])
            gain = gain * _gain(self._steering(cut, tx), radiated[..., None], gains.tx)
            peak *= tx.panel.elements
        if side != "tx":
            steering = self._steering(cut, rx)
            if rx.panel.architecture == "fda":
                gain = gain * (np.abs(steering * _own(gains.rx)) ** 2).sum(-1, keepdims=True)
            else:
                gain = gain * _gain(steering, rx.panel.matrix(beams.rx[chosen]), gains.rx)
            peak *= rx.panel.elements
        gain_dbi = 10 * np.log10(np.maximum(gain.mean(-1), 1e-12))
        top = round(10 * math.log10(peak))
        levels = (top - (60 if side == "both" else 45), top)
        return Map(cut, across, up, gain_dbi.reshape(len(up), len(across)), levels)

    def music(self, spectra: Spectra, cut: Cut, gains: ElementGains = _NOMINAL) -> Map:
        """In dB. It is 0 where a point's echo would lie wholly in the noise subspace."""
        across, up = self._axes(cut)
        # On the weights, so that the steering can be kept.
        seen = replace(
            spectra,
            radiated=spectra.radiated * _own(gains.tx),
            combiner=spectra.combiner * _own(gains.rx)[:, None],
        )
        values = seen.music_db(self._steering(cut, self._radio.tx), self._steering(cut, self._radio.rx))
        return Map(cut, across, up, values.reshape(len(up), len(across)), (0, 30))

    def peb(
        self, beams: Beams, cut: Cut, reflectivity: float, limit_m: float, gains: ElementGains = _NOMINAL
    ) -> Map:
        """log10 of the PEB in mm that the beams would give a target of that |β| at each point."""
        entries = _WIDE_PEB_ENTRIES if self._radio.band.wide else _PEB_ENTRIES
        across, up = self._axes(cut, entries, searched=True)
        radio = self._radio.with_element_gains(gains.tx, gains.rx)
        radiated, combiner = radio.tx.panel.radiate(beams.tx, beams.precoder), radio.rx.panel.matrix(beams.rx)
        points_m = _points(_places(cut, across, up)).reshape(-1, 3)
        pieces = np.array_split(points_m, max(len(points_m) * self._elements // _PIECE_ENTRIES, 1))
        formed = BandBeamformed(radio, radiated, radio.whiten(combiner)[1])
        scale = reflectivity * math.sqrt(self.setup.frame.symbols / len(radiated))
        # Each tone of each chain is one more observation.
        envelopes = (formed.envelope(piece).reshape(len(piece), 4, len(radiated), -1) for piece in pieces)
        bounds_m = np.concatenate([envelope_peb(scale * envelope) for envelope in envelopes])
        limit = math.log10(1e3 * limit_m)
        values = np.log10(1e3 * bounds_m).reshape(len(up), len(across))
        return Map(cut, across, up, values, (limit - 0.5, limit + 2))

    def _axes(self, cut: Cut, entries: int = 0, searched: bool = False) -> tuple[Real, Real]:
        shown, setup = (cut.across, cut.up), self.setup
        if cut.origin:
            reaches = [_NEAR_M if a == RANGE else _NEAR_STEPS[a] * self._steps[a] for a in shown]
            # An odd count puts a point on the track itself.
            count = max(math.isqrt((entries or _NEAR_ENTRIES) // self._elements), 8) | 1
            across, up = (np.linspace(-reach, reach, count, dtype=float) for reach in reaches)
            return across, up
        extent = (setup.range_m, setup.theta_deg, setup.phi_deg) if searched else self.extent
        counts = [40 if axis == RANGE else np.ptp(extent[axis]) / self._steps[axis] + 1 for axis in shown]
        shrink = min(1, math.sqrt((entries or _GRID_ENTRIES) / (math.prod(counts) * self._elements)))
        across, up = (
            np.linspace(
                extent[axis][0],
                max(extent[axis][1], extent[axis][0] + 0.01),
                max(round(count * shrink), 8),
                dtype=float,
            )
            for axis, count in zip(shown, counts, strict=True)
        )
        return across, up

    def _steering(self, cut: Cut, aperture: Aperture) -> Complex:
        """(point, element)."""
        if aperture in self._cache and self._cache[aperture][0] == cut:
            return self._cache[aperture][1]
        self._cache.pop(aperture, None)
        points_m = _points(_places(cut, *self._axes(cut))).reshape(-1, 3)
        steering = np.empty((len(points_m), aperture.panel.elements), np.complex64)
        count = max(_PIECE_ENTRIES // aperture.panel.elements, 1)
        for first in range(0, len(points_m), count):
            steering[first : first + count] = aperture.relative_steering(points_m[first : first + count])
        self._cache[aperture] = cut, steering
        return steering


def _places(cut: Cut, across: Real, up: Real) -> Real:
    places = np.zeros((len(up), len(across), 3))
    places[..., cut.across], places[..., cut.up] = across, up[:, None]
    places += cut.origin or 0
    places[..., cut.held] = cut.held_at
    return places


def _points(places: Real) -> Real:
    return to_cartesian(places[..., RANGE], np.radians(places[..., THETA]), np.radians(places[..., PHI]))


def _own(gains: Complex | None) -> Complex:
    return np.ones(1, complex) if gains is None else gains


def _gain(steering: Complex, weights: Complex, own: Complex | None) -> Real:
    """(point, slot) from weights (slot, element, chain). The chains' powers add, and no slot amplifies."""
    slots, elements, chains = weights.shape
    norms = np.linalg.norm(weights, 2, axis=(1, 2), keepdims=True)
    columns = (
        (weights * _own(own)[:, None] / np.where(norms > 0, norms, 1)).swapaxes(0, 1).reshape(elements, -1)
    )
    received = np.abs(steering @ columns.astype(np.complex64)) ** 2
    return np.asarray(received.reshape(-1, slots, chains).sum(-1))
