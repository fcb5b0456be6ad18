"""A panel's response to a point, a(p)[n] = λ/(4πr_n) · exp(-κr_n/2) · exp(-j2πr_n/λ), and its fast forms.

| Form | For | Agrees to about |
|---|---|---|
| `Aperture.steering`, `envelope`, `refocusing` | Anything | Double precision |
| `Aperture.relative_steering` | Maps of many points | 10⁻⁴ |
| `WeightedEnvelope` | One beam table at many points, with slopes | 10⁻⁵ |
| `FresnelTable` | Many beam tables at one grid of points | A tenth of a radian |

Each depends on the frequency only through its aperture's own `wavelength_m`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import fft

from hwif import Panel
from hwif.arrays import Complex, Integer, Real
from twin.physics.propagation import free_space
from twin.physics.units import SPEED_OF_LIGHT_M_S

# A Fresnel table's steps, in beam widths and in radians of curvature at a column's ends. Half a step of
# either turns the end elements by about a tenth of a radian.
_STEPS_PER_BEAM, _CURVATURE_STEP = 12, 0.2
# Points that are worked on at a time, so that their rows stay in the processor's cache.
_PIECE = 1024
# Beyond this many columns × outputs, half as many random mixes of them show where the gain lies.
_MIXES = 16
# From this many rows on, an FFT gives all of a column's slopes faster than a product does.
_ROWS_FOR_A_TRANSFORM = 200


@dataclass(frozen=True, eq=False)
class Aperture:
    """A panel in its medium. By reciprocity one response serves for sending and for receiving."""

    panel: Panel
    wavelength_m: float
    absorption_per_m: float = 0.0
    element_gains: Complex | None = None
    """(element,). Each element's own error, where one is simulated or has been measured."""

    @cached_property
    def centre_m(self) -> Real:
        return np.asarray(self.panel.positions_m.mean(0))

    @cached_property
    def _offsets_m(self) -> Real:
        return np.ascontiguousarray((self.panel.positions_m - self.centre_m).T)

    @cached_property
    def _single_offsets(self) -> tuple[Real, Real]:
        """-2·o_n as (xyz, element) and |o_n|², for `_path_differences`."""
        offsets_m = self.panel.positions_m - self.centre_m
        squares = np.vecdot(offsets_m, offsets_m).astype(np.float32)
        return np.ascontiguousarray(-2 * offsets_m.T, np.float32), squares

    @property
    def wavenumber_per_m(self) -> float:
        return 2 * np.pi / self.wavelength_m

    @cached_property
    def feed_delay_s(self) -> float:
        """The mean over the elements."""
        return 0.0 if self.panel.feed_delay_s is None else float(self.panel.feed_delay_s.mean())

    @cached_property
    def feed_skew_s(self) -> Real:
        """(element,). Each feed's delay beyond the mean."""
        delays_s = self.panel.feed_delay_s
        return np.zeros(self.panel.elements) if delays_s is None else delays_s - self.feed_delay_s

    @cached_property
    def spread_s(self) -> float:
        """The most by which any element's delay can differ from that of the panel's centre."""
        reach_s = np.linalg.norm(self._offsets_m, axis=0) / SPEED_OF_LIGHT_M_S
        return float((reach_s + np.abs(self.feed_skew_s)).max())

    def at(self, offset_hz: float) -> Self:
        """The aperture at that distance from its frequency, without the feeds' mean delay."""
        if not offset_hz:
            return self
        gains = self.element_gains
        if self.panel.feed_delay_s is not None:
            gains = np.exp(-2j * np.pi * offset_hz * self.feed_skew_s) * (1 if gains is None else gains)
        wavelength_m = 1 / (1 / self.wavelength_m + float(offset_hz) / SPEED_OF_LIGHT_M_S)
        return replace(self, wavelength_m=wavelength_m, element_gains=gains)

    def across(self, channel: Complex, point_m: Real | None, offsets_hz: Real) -> Complex:
        """(frequency, element): a `channel` to a point, known at the carrier, at other frequencies.

        Each element's delay follows from the geometry. The delay that they share is left out.
        """
        delays_s = self.feed_skew_s
        if point_m is not None:
            distances_m = np.linalg.norm(point_m - self.panel.positions_m, axis=-1)
            delays_s = delays_s + (distances_m - distances_m.mean()) / SPEED_OF_LIGHT_M_S
        shorter = 1 / (1 + offsets_hz * self.wavelength_m / SPEED_OF_LIGHT_M_S)
        return np.asarray(channel * shorter[:, None] * np.exp(-2j * np.pi * np.outer(offsets_hz, delays_s)))

    def beam_width(self, axis: int) -> float:
        """From the peak to the first null, in the direction cosine along x (axis 0) or z (axis 2)."""
        extent_m = np.ptp(self.panel.positions_m[:, axis]) + self.wavelength_m / 2
        return float(self.wavelength_m / extent_m)

    def steering(self, points_m: Real) -> Complex:
        """The near-field response a(p), (..., element), at points (..., xyz)."""
        rays = (points_m - self.centre_m)[..., None] - self._offsets_m
        return self._response(rays, np.sqrt(np.einsum("...an,...an->...n", rays, rays)))

    def at_nodes(self, points_m: Real, offsets_hz: Real) -> Complex:
        """(..., frequency, element): `steering` at each offset, without the phase of the panel's centre."""
        reach_m = np.linalg.norm(points_m - self.centre_m, axis=-1)[..., None]
        sides = [self.at(offset_hz) for offset_hz in offsets_hz]
        return np.stack([s.steering(points_m) * np.exp(1j * s.wavenumber_per_m * reach_m) for s in sides], -2)

    def relative_steering(self, points_m: Real) -> Complex:
        """`steering` (point, element) over the free-space response of the panel's centre.

        Only differences of paths are left, for which single precision does. That is many times faster.
        """
        rays = (points_m - self.centre_m).astype(np.float32)
        reach = np.sqrt((rays**2).sum(-1, keepdims=True))
        distance, extra = _path_differences(rays, reach, *self._single_offsets)
        size = reach / distance
        if self.absorption_per_m:
            size *= np.exp(distance * np.float32(-self.absorption_per_m / 2))
        if exponent := float(self.panel.pattern_exponent):
            ahead = rays[:, 1:2] - self._offsets_m[1].astype(np.float32)
            size *= _element_pattern(ahead / distance, exponent)
        steering = phasors(extra * np.float32(-self.wavenumber_per_m), size)
        return steering if self.element_gains is None else steering * self.element_gains

    def envelope(self, points_m: Real) -> Complex:
        """a(p)·exp(+j2π|p - centre|/λ) and its derivatives in x, y and z, as (..., 4, element).

        The carrier's phase at the panel's centre carries no position, since β absorbs it. Left in, it would
        dwarf the rest of each derivative.
        """
        ray = points_m - self.centre_m
        reach = np.sqrt(np.einsum("...a,...a->...", ray, ray))[..., None]
        rays = ray[..., None] - self._offsets_m
        distance = np.sqrt(np.einsum("...an,...an->...n", rays, rays))
        wavenumber = self.wavenumber_per_m
        value = self._response(rays, distance) * np.exp(1j * wavenumber * reach)

        half_exponent = self.panel.pattern_exponent / 2
        inverse = (1 / distance)[..., None, :]
        directions = rays * inverse
        result = np.empty((*ray.shape[:-1], 4, self.panel.elements), complex)
        result[..., 0, :] = 1
        result.real[..., 1:, :] = directions * (-(1 + half_exponent) * inverse - self.absorption_per_m / 2)
        result.imag[..., 1:, :] = wavenumber * ((ray / reach)[..., None] - directions)
        if half_exponent:
            result[..., 2, :] += half_exponent / np.maximum(rays[..., 1, :], 1e-9)
        result *= value[..., None, :]
        return result

    def refocusing(self, from_m: Real, to_m: Real) -> Complex:
        """The phase factors (element,) that carry a beam from one point to another, with no common phase."""
        distances = np.linalg.norm(np.array([from_m, to_m])[:, None] - self.panel.positions_m, axis=-1)
        longer = distances[1] - distances[0]
        return np.asarray(np.exp(1j * self.wavenumber_per_m * (longer - longer.mean())))

    def _response(self, rays: Real, distance: Real) -> Complex:
        response = free_space(distance, self.wavelength_m, self.absorption_per_m)
        if exponent := self.panel.pattern_exponent:
            response *= _element_pattern(rays[..., 1, :] / distance, exponent)
        return response if self.element_gains is None else response * self.element_gains


class WeightedEnvelope:
    """`Aperture.envelope` times weights (element, output), which are folded into the slopes once.

    It is for the aperture `at` each of `offsets_hz`. The work on each element is in single precision, from
    differences of paths that the frequencies share, so it is several times faster.
    """

    def __init__(self, aperture: Aperture, weights: Complex, offsets_hz: Real) -> None:
        self._aperture, self._weights, self._offsets_hz = aperture, weights, offsets_hz
        if aperture.element_gains is not None:
            weights = weights * aperture.element_gains[:, None]
        largest = np.abs(weights).max() + 1e-300
        wavenumbers = aperture.wavenumber_per_m + offsets_hz[:, None, None] * (2 * np.pi / SPEED_OF_LIGHT_M_S)
        self._scale, self._wavenumbers = (
            largest / (2 * wavenumbers[..., None]),
            wavenumbers.astype(np.float32),
        )
        self._feed_phases = None
        if aperture.panel.feed_delay_s is not None and offsets_hz.any():
            self._feed_phases = (-2 * np.pi * offsets_hz[:, None, None] * aperture.feed_skew_s).astype(
                np.float32
            )
        self._plain = np.ascontiguousarray(weights / largest, np.complex64)
        moments = aperture._single_offsets[0].T[:, :, None] * (self._plain / -2)[:, None]
        self._moments = moments.reshape(len(moments), -1)

    def envelope(self, points_m: Real) -> Complex:
        """(frequency, point, 4, output) at (point, xyz)."""
        aperture = self._aperture
        if aperture.panel.pattern_exponent:
            return np.array([aperture.at(f).envelope(points_m) @ self._weights for f in self._offsets_hz])
        wavenumber, loss = self._wavenumbers, aperture.absorption_per_m / 2
        ray = points_m - aperture.centre_m
        reach = np.sqrt(np.vecdot(ray, ray))[:, None]
        near = reach.astype(np.float32)
        distance, extra = _path_differences(ray.astype(np.float32), near, *aperture._single_offsets)
        inverse, phase = 1 / distance, extra * -wavenumber
        turned = phase if self._feed_phases is None else phase + self._feed_phases
        rows = np.empty((3, *phase.shape), np.complex64)
        value, radial, rate = rows
        value[:] = phasors(turned, inverse * (1 - loss * extra) if loss else inverse)

        # An element's slope is value·(-jk - 1/r - κ/2)·(ray - offset)/r, plus the carrier's that is left out.
        radial.real = rate.real = (inverse + loss) * -inverse
        np.multiply(inverse, -wavenumber, out=rate.imag)
        # Along the ray those two nearly cancel, which single precision only survives in closed form.
        np.multiply(phase, inverse / -near, out=radial.imag)
        rows[1:] *= value

        shape, elements = phase.shape[:2], phase.shape[-1]
        plain = (rows[:2].reshape(-1, elements) @ self._plain).reshape(2, *shape, 1, -1)
        result = np.empty((*shape, 4, plain.shape[-1]), complex)
        result[:, :, :1] = plain[0]
        result[:, :, 1:] = ray[:, :, None] * plain[1]
        result[:, :, 1:] -= (rate.reshape(-1, elements) @ self._moments).reshape(*shape, 3, -1)
        result *= self._scale * np.exp(-loss * reach)[:, None]
        return result


class FresnelTable:
    """The phases of `Aperture.steering` at fixed points, in the Fresnel approximation, to some scale.

    A panel is a set of upright columns. A column's output depends only on the direction cosine along z and
    on the wavefront's curvature, so the points share a small table. `entry` (point,) is each one's row.
    """

    def __init__(self, aperture: Aperture, points_m: Real) -> None:
        offsets_m = aperture.panel.positions_m - aperture.centre_m
        x_m, self._column = np.unique(offsets_m[:, 0].round(9), return_inverse=True)
        z_m, self._row = np.unique(offsets_m[:, 2].round(9), return_inverse=True)
        wavenumber = aperture.wavenumber_per_m
        rays = points_m - aperture.centre_m
        range_m = np.linalg.norm(rays, axis=-1)
        across, up = rays[:, 0] / range_m, rays[:, 2] / range_m
        steps = np.array(
            [aperture.beam_width(2) / _STEPS_PER_BEAM, _CURVATURE_STEP / (wavenumber * (z_m**2).max() + 1e-9)]
        )
        self._transform = _transform_length(z_m, wavenumber * steps[0])
        if self._transform:
            steps[0] = 2 * np.pi / (self._transform * wavenumber * np.diff(z_m).mean())
        keys = np.round(np.stack([up, (1 - up**2) / (2 * range_m)], -1) / steps).astype(int)
        _, first, self.entry = np.unique(keys @ [1, 1 << 32], return_index=True, return_inverse=True)
        # An entry's phases are a slope's plus a curvature's. Apart, the two tables stay small for any panel.
        slopes, self._slope = np.unique(keys[first, 0], return_inverse=True)
        curvatures, self._curvature = np.unique(keys[first, 1], return_inverse=True)
        # A transform needs only the first row's.
        self._sloping = phasors(
            np.outer(slopes * steps[0], wavenumber * z_m[: 1 if self._transform else None])
        )
        self._bins = slopes % (self._transform or 1)
        self._curving = phasors(np.outer(curvatures * steps[1], -wavenumber * z_m**2))
        bend = ((1 - across**2) / (2 * range_m))[:, None] * x_m**2
        self._sideways = phasors(wavenumber * (across[:, None] * x_m - bend))

    def _arranged(self, weights: Complex, aperture: Aperture) -> Complex:
        """Weights (element, output) as (row, column × output), to some scale."""
        laid = np.zeros((self._curving.shape[1], self._sideways.shape[1], weights.shape[1]), np.complex64)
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
            slopes = self._slope[entries[first:last]]
            if self._transform:
                spectrum = fft.ifft(bent.T, self._transform, norm="forward")
                table[first:last] = self._sloping[slopes] * spectrum[:, self._bins[slopes]].T
            else:
                table[first:last] = self._sloping[slopes] @ bent
        return table

    def strength(self, weights: Complex, aperture: Aperture) -> Real:
        """The gain at each entry. With many columns, a few random mixes of them show it well enough."""
        laid = self._arranged(weights, aperture)
        if laid.shape[1] > _MIXES:
            laid = laid @ phasors(
                np.random.default_rng(0).uniform(-np.pi, np.pi, (laid.shape[1], _MIXES // 2))
            )
        table = self._upright(np.arange(len(self._slope)), laid)
        return np.asarray((table.real**2 + table.imag**2).sum(1))

    def outputs(self, weights: Complex, aperture: Aperture, chosen: Integer) -> Complex:
        """(point, output) at the `chosen` points."""
        needed = np.zeros(len(self._slope), bool)
        needed[self.entry[chosen]] = True
        table = self._upright(np.flatnonzero(needed), self._arranged(weights, aperture))
        table, rows = table.reshape(len(table), -1, weights.shape[1]), np.cumsum(needed) - 1
        outputs = np.empty((len(chosen), table.shape[-1]), np.complex64)
        for first in range(0, len(chosen), _PIECE):
            part = chosen[first : first + _PIECE]
            outputs[first : first + _PIECE] = np.einsum(
                "pc,pco->po", self._sideways[part], table[rows[self.entry[part]]]
            )
        return outputs


def _transform_length(z_m: Real, step_per_m: float) -> int:
    """Of the FFT whose bins are phase slopes at most that far apart. 0 where the rows do not suit one."""
    pitches_m = np.diff(z_m)
    # The heights were rounded to a nanometre.
    if len(z_m) < _ROWS_FOR_A_TRANSFORM or np.ptp(pitches_m) > 3e-9:
        return 0
    return int(fft.next_fast_len(math.ceil(2 * np.pi / (step_per_m * pitches_m.mean()))))


def _element_pattern(cosine: Real, exponent: float) -> Real:
    """The amplitude of the power pattern 2(q+1)·cos^q, which is zero behind the panel."""
    return np.asarray(np.sqrt(2 * (exponent + 1) * np.maximum(cosine, 0) ** exponent))


def phasors(phases: Real, sizes: Real | None = None) -> Complex:
    """size·exp(j·phase) in single precision, where NumPy's sine and cosine are vectorised."""
    single, result = phases.astype(np.float32, copy=False), np.empty(phases.shape, np.complex64)
    for part, function in ((result.real, np.cos), (result.imag, np.sin)):
        if sizes is None:
            function(single, out=part)
        else:
            np.multiply(function(single), sizes, out=part)
    return result


def _path_differences(rays: Real, reach: Real, doubled_m: Real, squares: Real) -> tuple[Real, Real]:
    """r_n and r_n - r as (point, element), for rays of length r from the centre, all in single precision.

    The difference is (|o_n|² - 2 ray·o_n) / (r_n + r) for an element's offset o_n, which loses no digits.
    """
    extra = rays @ doubled_m + squares
    distance = np.sqrt(reach * reach + extra)
    extra /= distance + reach
    return distance, extra
