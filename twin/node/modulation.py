"""The downlink's data symbols, and noise."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hwif.arrays import Complex
from twin.physics.steering import phasors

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
        # Box and Muller's transform, which is vectorised. Its tail ends at a chance of 2⁻²⁴.
        sizes, phases = rng.random((2, *shape), np.float32)
        np.subtract(1, sizes, out=sizes)
        np.log(sizes, out=sizes)
        np.sqrt(np.negative(sizes, out=sizes), out=sizes)
        phases *= 2 * np.pi
        return phasors(phases, sizes)
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]


def gaussians(rngs: Sequence[np.random.Generator], *shape: int, single: bool) -> Complex:
    """`gaussian` from each generator, along a new first axis."""
    drawn = [gaussian(rng, *shape, single=single) for rng in rngs]
    return drawn[0][None] if len(drawn) == 1 else np.array(drawn)
