"""The azimuth of a cell that holds several parts of one body, at heights that are not known.

Tall columns give it by the phases between them. A small kit scans, and gives it by the sizes of the echo
under neighbouring beams, since the phase of each of its beams is seldom known.
"""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.physics.codebook import has_codebook
from twin.physics.link import power
from twin.physics.steering import FresnelTable
from twin.sensing.estimation.grid import cosines_to_points
from twin.sensing.virtual_array import VirtualArray

# The panels' parallax changes with the inverse of the range. Between these it changes by 0.025 in the cosine.
_NEARNESS_PER_M = np.arange(0.05, 1.31, 0.05)
# Direction cosines along x. A parabola through the three best gives the rest.
_ACROSS = np.linspace(-0.95, 0.95, 39)
# Directions up a body are sampled twice in each upright beam.
_STEPS_A_BEAM = 2
# The beams' gain is taken at this range, straight ahead.
_AHEAD_M = 3.0
# A scan's gain dips between its looks. A deeper dip than this is outside the scan, and is not made up for.
_DEEPEST_SCALLOP = 0.1


def scans(radio: Radio) -> bool:
    """Whether the node must look in one azimuth at a time, for want of chains or of a choice of beams."""
    rx = radio.rx.panel
    return has_codebook(radio) or len(np.unique(rx.positions_m[:, 0].round(9))) > 2 * rx.chains


class AzimuthGrid:
    """Places in range, azimuth and elevation, at which any table's response is cheap to find."""

    def __init__(self, radio: Radio, up: tuple[float, float]) -> None:
        """`up` bounds the direction cosine along z."""
        count = int(_STEPS_A_BEAM * (up[1] - up[0]) / radio.rx.beam_width(2)) + 2
        nearness, across, ups = np.meshgrid(_NEARNESS_PER_M, _ACROSS, np.linspace(*up, count), indexing="ij")
        self._shape = nearness.shape
        points_m = cosines_to_points(across, ups, 1 / nearness).reshape(-1, 3)
        self._tx, self._rx = FresnelTable(radio.tx, points_m), FresnelTable(radio.rx, points_m)
        self._ahead_m = cosines_to_points(np.zeros(count), np.linspace(*up, count), np.array(_AHEAD_M))
        self._all, self._scans = np.arange(len(points_m)), scans(radio)

    def channels(self, cells: Complex) -> Complex:
        """(..., slot, chain) as (..., channel). Unless the node scans, what all slots share is left out.

        That is the echo of the UE's beam, which lights one height of a body far more than the rest.
        """
        if not self._scans:
            cells = cells - cells.mean(-2, keepdims=True)
        return np.asarray(cells.reshape(*cells.shape[:-2], -1))

    def free_channels(self, slots: int, chains: int) -> int:
        """How many of the `channels` have noise of their own."""
        return (slots - (not self._scans)) * chains

    def signatures(self, array: VirtualArray) -> "Signatures":
        slots, elements, chains = array.combiner.shape
        weights = array.combiner.swapaxes(0, 1).reshape(elements, -1)
        outward = self._tx.outputs(array.radiated.T, array.radio.tx, self._all)
        back = self._rx.outputs(weights, array.radio.rx, self._all).reshape(-1, slots, chains)
        responses = self.channels(outward[..., None] * back).reshape(*self._shape, -1)
        ahead = self.channels(array.radio.echo(array.radiated, array.combiner, self._ahead_m))
        gain = float(power(ahead).mean()) * _AHEAD_M**4
        if not self._scans:
            return Signatures(_leading(responses), np.full(len(_ACROSS), gain), by_size=False)
        sizes = np.sqrt((np.abs(responses) ** 2).mean(2))
        gains = power(sizes)[np.searchsorted(_NEARNESS_PER_M, 1 / _AHEAD_M)]
        gains = gain / gains[len(gains) // 2] * gains.clip(_DEEPEST_SCALLOP * gains.max())
        sizes /= np.sqrt(power(sizes))[..., None] + 1e-30
        return Signatures(sizes.astype(responses.dtype), gains, by_size=True)


class Signatures:
    """For each range and azimuth, the one signature that best stands for all elevations under a table."""

    def __init__(self, signatures: Complex, gains: Real, by_size: bool) -> None:
        self._signatures, self._by_size = signatures, by_size
        self._gains = gains

    def gain(self, across: Real) -> Real:
        """The energy, in one cycle and one tone, of an echo of β = 1, times the fourth power of its range."""
        return np.asarray(np.interp(across, _ACROSS, self._gains))

    def fit(self, cells: Complex, ranges_m: Real) -> tuple[Real, Real]:
        """For cells (cell, channel): the best cosine along x, and the share that it explains.

        This is MUSIC with one source: it minimises the share of the cell outside the signature.
        """
        cells = np.abs(cells).astype(cells.dtype) if self._by_size else cells
        place = np.interp(1 / ranges_m, _NEARNESS_PER_M, np.arange(len(_NEARNESS_PER_M)))
        shares = np.abs(self._signatures[np.rint(place).astype(int)] @ cells.conj()[..., None])[..., 0] ** 2
        shares /= power(cells)[:, None] + 1e-300
        best = shares.argmax(1).clip(1, len(_ACROSS) - 2)
        left, peak, right = np.take_along_axis(shares, best[:, None] + np.arange(-1, 2), axis=1).T
        offset = ((right - left) / (2 * np.maximum(2 * peak - left - right, 1e-12))).clip(-1, 1)
        return _ACROSS[best] + offset * (_ACROSS[1] - _ACROSS[0]), peak + offset * (right - left) / 4


def _leading(responses: Complex) -> Complex:
    """The leading singular vector over the elevations of (range, azimuth, elevation, channel)."""
    # Power iteration, from the strongest elevation's response.
    leading = np.take_along_axis(responses, power(responses).argmax(-1)[..., None, None], axis=2)
    for _ in range(2):
        leading = leading @ responses.conj().swapaxes(-1, -2) @ responses
        leading /= np.sqrt(power(leading))[..., None] + 1e-30
    return leading[:, :, 0]
