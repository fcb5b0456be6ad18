"""The frame: panels in the xz-plane facing +y, θ from +z and φ from +x."""

import numpy as np
from numpy.typing import ArrayLike

from hwif.arrays import Complex, Real


def to_cartesian(range_m: ArrayLike, theta: ArrayLike, phi: ArrayLike) -> Real:
    """Points (..., xyz) from broadcastable ranges and angles in radians."""
    r, theta, phi = np.broadcast_arrays(range_m, theta, phi)
    return np.stack([r * np.sin(theta) * np.cos(phi), r * np.sin(theta) * np.sin(phi), r * np.cos(theta)], -1)


def to_spherical(points_m: Real) -> tuple[Real, Real, Real]:
    """Range, θ and φ of points (..., xyz)."""
    x, y, z = np.moveaxis(points_m, -1, 0)
    return np.linalg.norm(points_m, axis=-1), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def column_positions(
    columns: int, per_column: int, first_x_m: float, column_step_m: float, element_step_m: float
) -> Real:
    """(element, xyz) of upright columns that stand side by side along x."""
    column, row = np.divmod(np.arange(columns * per_column), per_column)
    return np.stack([first_x_m + column * column_step_m, np.zeros(len(row)), row * element_step_m], -1)


def direction(azimuth: ArrayLike, elevation: ArrayLike) -> Real:
    """Unit vectors (..., xyz), in radians from +y: the azimuth towards +x, and the elevation towards +z."""
    return to_cartesian(1.0, np.pi / 2 - np.asarray(elevation), np.pi / 2 - np.asarray(azimuth))


def microstrip(per_strip: int, step_m: float, attenuation_per_m: Real, wavenumber_per_m: Real) -> Complex:
    """P[n] = exp(-n·step·(α + jβ)) as (element,), for one α and β per strip."""
    distance = np.arange(per_strip) * step_m
    gains: Complex = np.exp(-np.outer(attenuation_per_m + 1j * wavenumber_per_m, distance))
    return gains.ravel()
