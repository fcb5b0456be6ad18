"""The echo of a body: many scatterers, each with many legs, in a few milliseconds."""

from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.node.legs import Side, lengths, radians
from twin.physics.delay_grid import DelayGrid
from twin.physics.link import power
from twin.physics.steering import phasors
from twin.physics.units import SPEED_OF_LIGHT_M_S

NEGLIGIBLE = 1e-3
"""A body's faintest paths are left out until they add up to this share of its echo's power."""


@dataclass(frozen=True, eq=False)
class Gains:
    """Of the legs between one panel and a body at one time."""

    names: Integer
    """(image,), as in `Paths`."""
    sources_m: Real
    """(image, xyz)."""
    values: Complex
    """(point, image, slot, output)."""


@dataclass(frozen=True, eq=False)
class _Used:
    """The legs of one side that some pair needs."""

    points: Integer
    sources_m: Real
    gains: Complex
    """(2, leg, output, slot): at the start, and the change until the end."""
    of_pair: Integer


class Cloud:
    """A body between two times at which its gains are known. Phases follow the scatterers at every sample.

    A product of sums would take three arrays of a block's size for each scatterer. It is several times
    cheaper to list the pairs of legs that matter, and to add them up over delay in one sparse product.
    """

    def __init__(self, sides: list[Side], grid: DelayGrid, start: list[Gains], end: list[Gains]) -> None:
        """Each list has TX's, then RX's."""
        self._sides, self._grid, ends = sides, grid, list(map(_aligned, start, end))
        out, back = (power(gains.reshape(*gains.shape[:3], -1).astype(complex)).sum(0) for _, gains in ends)
        pairs = out[:, :, None] * back[:, None]
        rising = np.sort(pairs, axis=None)
        totals = rising.cumsum()
        faintest = rising[np.searchsorted(totals, NEGLIGIBLE * totals[-1])]
        points, *images = np.nonzero((pairs >= faintest) & (pairs > 0))
        self._used = []
        for image, (sources_m, gains) in zip(images, ends, strict=True):
            used, of_pair = np.unique(points * len(sources_m) + image, return_inverse=True)
            point, image = np.divmod(used, len(sources_m))
            first, last = gains[:, point, image].swapaxes(2, 3)
            self._used.append(_Used(point, sources_m[image], np.array([first, last - first]), of_pair))

    def profile(self, places_m: Real, along: Real, slots: Integer, share: float, beta: complex) -> Complex:
        """(path, bin, rx_chain, sample): the echo over delay, for `on_tones`, by each path of the TX network.

        The scatterers (3, point, xyz) are at -1, 0 and 1 of `along` (sample,). The samples lie that `share`
        of the way from the start to the end.
        """
        tx, waves, total_m = self._sides[0], [], np.zeros(1)
        band, powers = tx.band, np.array([np.ones(len(along)), along, along * along], np.float32)
        # The transform counts from the middle tone, or from the one just above the carrier.
        above = float(band.offsets_hz[band.subcarriers // 2]) / SPEED_OF_LIGHT_M_S
        for used, scale in zip(self._used, (np.complex64(beta), 1), strict=True):
            lengths_m = lengths(used.sources_m, places_m.take(used.points, axis=1))
            turns = lengths_m / tx.aperture.wavelength_m + above * lengths_m[1]
            wave = (scale * (used.gains[0] + share * used.gains[1])).take(slots, axis=2)
            wave *= phasors(_parabola(turns) @ powers)[:, None]
            waves.append(wave)
            total_m = total_m + lengths_m[1].take(used.of_pair)
        spreading = self._grid.spreading(total_m / SPEED_OF_LIGHT_M_S)
        profiles, (outward, back) = [], (used.of_pair for used in self._used)
        for path in range(len(tx.shapes)):
            pairs = waves[1].take(back, axis=0)
            pairs *= waves[0][:, path, None].take(outward, axis=0)
            flat = pairs.reshape(-1, pairs.shape[1] * len(slots)).view(np.float32)
            profiles.append((spreading @ flat).view(np.complex64).reshape(-1, *pairs.shape[1:]))
        return profiles[0][None] if len(profiles) == 1 else np.array(profiles)


def on_tones(profile: Complex, sides: list[Side], grid: DelayGrid) -> Complex:
    """(rx_chain, sample, tone) from a sum of `Cloud.profile`s, which is overwritten."""
    tx, rx = sides
    parts = [
        grid.spectrum(part, (shape * rx.shapes)[:, None])
        for part, shape in zip(profile, tx.shapes, strict=True)
    ]
    return np.asarray(sum(parts[1:], parts[0]))


def _aligned(start: Gains, end: Gains) -> tuple[Real, Complex]:
    """The sources (image, xyz) of the images that either has, and both's values as (2, point, image, ...)."""
    names = np.union1d(start.names, end.names)
    sources_m = np.empty((len(names), 3))
    values = np.zeros((2, len(start.values), len(names), *start.values.shape[2:]), np.complex64)
    for own, gains in zip(values, (start, end), strict=True):
        images = np.searchsorted(names, gains.names)
        sources_m[images], own[:, images] = gains.sources_m, gains.values
    return sources_m, values


def _parabola(turns: Real) -> Real:
    """(leg, 3): the terms in 1, x and x² of the phase of legs that are `turns` long at x = -1, 0 and 1."""
    first, middle, last = turns
    terms = [radians(middle), np.pi * (first - last), np.pi * (2 * middle - first - last)]
    return np.array(terms, np.float32).T
