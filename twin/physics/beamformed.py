"""`Radio.echo_envelope` for one beam table that is asked many times, as in the live loop.

The weights are folded into the slopes once, and the work on each element is in single precision, from path
differences rather than paths. That is several times faster, and agrees to about one part in 10⁵.
"""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.propagation import Aperture
from twin.physics.radio import Radio, product_rule


class _Weighted:
    """`Aperture.envelope` times weights (element, output)."""

    def __init__(self, aperture: Aperture, weights: Complex) -> None:
        self._aperture, self._weights = aperture, weights
        if aperture.element_gains is not None:
            weights = weights * aperture.element_gains[:, None]
        offsets_m = aperture.panel.positions_m - aperture.centre_m
        largest = np.abs(weights).max() + 1e-300
        self._scale = largest * aperture.wavelength_m / (4 * np.pi)
        self._plain = np.ascontiguousarray(weights / largest, np.complex64)
        moments = offsets_m[:, :, None] * (weights / largest)[:, None]
        self._moments = moments.reshape(len(moments), -1).astype(np.complex64)
        self._doubled_m = np.ascontiguousarray(-2 * offsets_m.T, np.float32)
        self._squares = np.vecdot(offsets_m, offsets_m).astype(np.float32)

    def envelope(self, points_m: Real) -> Complex:
        """(point, 4, output) at (point, xyz)."""
        aperture = self._aperture
        if aperture.panel.pattern_exponent:
            return aperture.envelope(points_m) @ self._weights
        wavenumber, loss = 2 * np.pi / aperture.wavelength_m, aperture.absorption_per_m / 2
        ray = points_m - aperture.centre_m
        reach = np.sqrt(np.vecdot(ray, ray))[:, None]
        near = reach.astype(np.float32)
        extra = ray.astype(np.float32) @ self._doubled_m + self._squares
        distance = np.sqrt(near * near + extra)
        extra /= distance + near
        inverse, phase = 1 / distance, extra * -wavenumber
        amplitude = inverse * (1 - loss * extra)
        value, rate, radial = np.empty((3, *extra.shape), np.complex64)
        np.multiply(np.cos(phase), amplitude, out=value.real)
        np.multiply(np.sin(phase), amplitude, out=value.imag)
        # An element's slope is value·(-jk - 1/r - κ/2)·(ray - offset)/r, plus the carrier's that is left out.
        np.multiply(inverse + loss, -inverse, out=rate.real)
        np.multiply(inverse, -wavenumber, out=rate.imag)
        # Along the ray those two nearly cancel, which single precision only survives in closed form.
        radial.real = rate.real
        np.multiply(phase, inverse / -near, out=radial.imag)
        rate *= value
        radial *= value
        result = np.empty((len(ray), 4, self._plain.shape[1]), complex)
        result[:, 0] = value @ self._plain
        result[:, 1:] = ray[:, :, None] * (radial @ self._plain)[:, None]
        result[:, 1:] -= (rate @ self._moments).reshape(result[:, 1:].shape)
        result *= (self._scale * np.exp(-loss * reach))[:, None]
        return result


class Beamformed:
    def __init__(self, radio: Radio, radiated: Complex, combiner: Complex) -> None:
        self._shape = (4, len(combiner), combiner.shape[-1])
        self._tx = _Weighted(radio.tx, radiated.T)
        self._rx = _Weighted(radio.rx, combiner.swapaxes(0, 1).reshape(combiner.shape[1], -1))

    def envelope(self, points_m: Real) -> Complex:
        """(..., 4, slot, rx_chain) at points (..., xyz)."""
        flat = points_m.reshape(-1, 3)
        back = self._rx.envelope(flat).reshape(len(flat), *self._shape)
        return product_rule(self._tx.envelope(flat), back).reshape(*points_m.shape[:-1], *self._shape)
