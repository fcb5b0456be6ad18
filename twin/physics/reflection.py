"""Building materials after Recommendation ITU-R P.2040, and what a thick wall of one reflects."""

import math

import numpy as np

from hwif.arrays import Complex, Real

_VACUUM_F_M = 8.8541878128e-12
MATERIALS: dict[str, tuple[tuple[float, float, float, float, float], ...]] = {
    "concrete": ((1, 100, 5.24, 0.0462, 0.7822), (110, 330, 5.17, 0.0145, 1.09)),
    "brick": ((1, 40, 3.91, 0.0238, 0.16), (110, 330, 4.15, 0.0006, 1.5712)),
    "plasterboard": ((1, 100, 2.73, 0.0085, 0.9395), (110, 330, 2.56, 0.0001, 1.7799)),
    "wood": ((0.001, 100, 1.99, 0.0047, 1.0718), (110, 330, 1.82, 0.004, 1.0761)),
    "glass": ((0.1, 100, 6.31, 0.0036, 1.3394), (100, 400, 6.5767, 0.0012, 1.4697)),
    "ceiling_board": ((1, 100, 1.48, 0.0011, 1.075), (100, 400, 1.2567, 0.00013, 1.454)),
    "floorboard": ((50, 100, 3.66, 0.0044, 1.3515), (100, 400, 3.1575, 0.001675, 1.32775)),
    "metal": ((1, 100, 1, 1e7, 0),),
}
"""For each range: its ends in GHz, and a, c and d of ε′ = a and σ = c·f^d S/m, with f in GHz."""


def permittivity(material: str, frequency_hz: float) -> complex:
    """ε′ - jσ/(ωε₀). Raises `ValueError` outside the material's ranges."""
    ghz = frequency_hz / 1e9
    for low, high, a, c, d in MATERIALS[material]:
        if low <= ghz <= high:
            return complex(a, -c * ghz**d / (math.tau * frequency_hz * _VACUUM_F_M))
    ranges = " and ".join(f"from {low:g} to {high:g} GHz" for low, high, *_ in MATERIALS[material])
    raise ValueError(
        f"{material} is known {ranges}, and the carrier is {ghz:g} GHz; give another material, or a "
        "reflection coefficient such as -0.4 for a wall or -1 for metal"
    )


def fresnel(permittivity: Complex, cosine: Real) -> tuple[Complex, Complex]:
    """A half-space's TE and TM coefficients, at that cosine of the angle from its normal.

    Both are of the field along the surface, so they agree head-on and are -1 for a perfect conductor.
    """
    root = np.sqrt(permittivity - 1 + cosine**2)
    return (cosine - root) / (cosine + root), (root - permittivity * cosine) / (root + permittivity * cosine)
