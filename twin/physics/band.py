"""The frequency axis: a frame's tones, and the few frequencies that can stand for all of them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hwif import Frame
from hwif.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class Nodes:
    """Gauss's nodes for the mean over a band's tones. With n of them it is exact to the degree 2n - 1."""

    offsets_hz: Real
    """(node,), from the carrier."""
    weights: Real
    """(node,). They sum to one."""
    interpolation: Real
    """(tone, node). From the values of a smooth function at the nodes to those at the tones."""


@dataclass(frozen=True)
class Band:
    """Evenly spaced tones about the carrier. The default, one tone, is the paper's narrow band."""

    subcarriers: int = 1
    spacing_hz: float = 0.0

    @classmethod
    def of(cls, frame: Frame) -> Self:
        return cls(frame.subcarriers, frame.spacing_hz) if frame.subcarriers > 1 else cls()

    @property
    def wide(self) -> bool:
        return self.subcarriers > 1

    @property
    def width_hz(self) -> float:
        return self.subcarriers * self.spacing_hz

    @property
    def offsets_hz(self) -> Real:
        """(tone,), from the carrier."""
        return (np.arange(self.subcarriers, dtype=float) - (self.subcarriers - 1) / 2) * self.spacing_hz

    def delayed(self, delays_s: Real | float) -> Complex:
        """(..., tone). What delays (...) multiply each tone by, apart from the carrier's own phase."""
        return np.asarray(np.exp(np.multiply.outer(delays_s, -2j * np.pi * self.offsets_hz)))

    def nodes(self, spread_s: float, tolerance: float) -> Nodes:
        """The fewest that follow a response to `tolerance` of its size, if its delays lie within ±`spread_s`.

        A mean of its squared magnitude over them is then right to about the square of that.
        """
        # The Chebyshev series of exp(jxu) on [-1, 1] has the terms 2·J_n(x) ≤ 2·(x/2)ⁿ/n!.
        half = math.pi * self.width_hz * spread_s / 2
        count, term = 1, 2 * half
        while count < self.subcarriers and term > tolerance:
            count += 1
            term *= half / count
        return self.gauss(count)

    def gauss(self, count: int) -> Nodes:
        """That many nodes, or the tones themselves if they are no more."""
        return _gauss(self, min(count, self.subcarriers))


@lru_cache(maxsize=64)
def _gauss(band: Band, count: int) -> Nodes:
    """By Golub and Welsch's method, on the recurrence of the discrete Chebyshev polynomials."""
    tones, degree = band.subcarriers, np.arange(1, count)
    if count == tones:
        return Nodes(band.offsets_hz, np.full(tones, 1 / tones), np.eye(tones))
    beside = degree / 2 * np.sqrt((tones**2 - degree**2) / (4.0 * degree**2 - 1))
    places, vectors = np.linalg.eigh(np.diag(beside, 1) + np.diag(beside, -1))
    offsets_hz = places * band.spacing_hz
    at_nodes, at_tones = (chebvander(2 * f / band.width_hz, count - 1) for f in (offsets_hz, band.offsets_hz))
    return Nodes(offsets_hz, vectors[0] ** 2, at_tones @ np.linalg.inv(at_nodes))
