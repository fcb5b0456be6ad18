"""The downlink's data symbols, and noise."""

from functools import cache

import numpy as np

from hwif.arrays import Complex

_LEVELS = {"qpsk": 2, "16qam": 4, "64qam": 8}


@cache
def constellation(name: str) -> Complex:
    """A square constellation of unit mean power."""
    axis = np.linspace(-1, 1, _LEVELS[name])
    points = (axis[:, None] + 1j * axis).ravel()
    return np.asarray(points / np.sqrt(np.mean(np.abs(points) ** 2)), np.complex64)


def draw_symbols(name: str, count: int | tuple[int, ...], rng: np.random.Generator) -> Complex:
    points = constellation(name)
    return points.take(rng.integers(len(points), size=count))


def gaussian(rng: np.random.Generator, *shape: int, single: bool = False) -> Complex:
    """Circular complex Gaussian values of unit power."""
    if single:
        parts = rng.standard_normal((*shape, 2), np.float32)
        parts *= 0.5**0.5
        return parts.view(np.complex64)[..., 0]
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]
