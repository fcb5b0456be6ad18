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


def draw_symbols(name: str, count: int, rng: np.random.Generator) -> Complex:
    points = constellation(name)
    return points[rng.integers(len(points), size=count)]


def gaussian(rng: np.random.Generator, *shape: int) -> Complex:
    """Circular complex Gaussian values of unit power."""
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]
