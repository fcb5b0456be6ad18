"""Spherical waves between a panel's elements and points in space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwif import Panel
from hwif.arrays import Complex, Real


def free_space(distance_m: Real, wavelength_m: float, absorption_per_m: float = 0.0) -> Complex:
    """λ/(4πr) · exp(-κr/2) · exp(-j2πr/λ)."""
    exponent = -absorption_per_m / 2 - 2j * np.pi / wavelength_m
    return np.asarray(np.exp(exponent * distance_m) * (wavelength_m / (4 * np.pi) / distance_m))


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

    def steering(self, points_m: Real) -> Complex:
        """The near-field response a(p), (..., element), at points (..., xyz)."""
        rays = (points_m - self.centre_m)[..., None] - self._offsets_m
        return self._response(rays, np.sqrt(np.einsum("...an,...an->...n", rays, rays)))

    def relative_steering(self, points_m: Real) -> Complex:
        """`steering` (point, element) over the free-space response of the panel's centre.

        Only differences of paths are left, for which single precision does. That is many times faster.
        """
        offsets = (self.panel.positions_m - self.centre_m).astype(np.float32)
        rays = (points_m - self.centre_m).astype(np.float32)
        reach = np.sqrt((rays**2).sum(-1, keepdims=True))
        squares = (offsets**2).sum(-1) - 2 * rays @ offsets.T
        distance = np.sqrt(squares + reach**2)
        phase = squares / (distance + reach) * np.float32(-2 * np.pi / self.wavelength_m)
        size = reach / distance
        if self.absorption_per_m:
            size *= np.exp(distance * np.float32(-self.absorption_per_m / 2))
        if exponent := float(self.panel.pattern_exponent):
            size *= np.sqrt(
                2 * (exponent + 1) * ((rays[:, 1:2] - offsets[:, 1]) / distance).clip(0) ** exponent
            )
        steering = np.empty(phase.shape, np.complex64)
        np.multiply(np.cos(phase), size, out=steering.real)
        np.multiply(np.sin(phase), size, out=steering.imag)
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
        wavenumber = 2 * np.pi / self.wavelength_m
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

    def _response(self, rays: Real, distance: Real) -> Complex:
        response = free_space(distance, self.wavelength_m, self.absorption_per_m)
        if exponent := self.panel.pattern_exponent:
            response *= np.sqrt(2 * (exponent + 1) * np.maximum(rays[..., 1, :] / distance, 0) ** exponent)
        return response if self.element_gains is None else response * self.element_gains
