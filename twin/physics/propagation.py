"""A spherical wave in free space."""

import numpy as np

from hwif.arrays import Complex, Real


def free_space(distance_m: Real, wavelength_m: float, absorption_per_m: float = 0.0) -> Complex:
    """λ/(4πr) · exp(-κr/2) · exp(-j2πr/λ)."""
    exponent = -absorption_per_m / 2 - 2j * np.pi / wavelength_m
    return np.asarray(np.exp(exponent * distance_m) * (wavelength_m / (4 * np.pi) / distance_m))
