"""The SI by a room's surfaces. Its shape follows from their places, and its phase does not."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from hwif import Panel
from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.physics.link import power
from twin.physics.steering import phasors
from twin.physics.units import SPEED_OF_LIGHT_M_S

# What the band's nodes and the low-rank forms may miss of a surface's SI. For the paper's node, 0.5 m from a
# wall, that is 18 dB below the default limit under the worst beams.
_TOLERANCE = 1e-3
# A wall at 0.5 m needs about 8 directions between panels of 256 elements.
_FIRST_RANK = 16
# Keeps the slope of a zero power finite.
_TINY = 1e-100

_Pullback: TypeAlias = Callable[[Real], tuple[Complex, Complex | None]]


class WallCoupling:
    """For each surface, the SI channels of a few places where it may stand, across the band.

    The channels of one surface are kept as left @ core @ right, and differ only in their small cores.
    """

    def __init__(self, radio: Radio, images_m: Real, reflections: Real) -> None:
        """`images_m` (surface, place, tx_element, xyz) are the TX panel's mirror images.

        `reflections` (surface, place) are the most of the field that each sends on.
        """
        tx, rx = radio.tx, radio.rx
        nodes = radio.band.nodes(radio.echo_spread_s, _TOLERANCE)
        wavenumbers = 2 * np.pi * nodes.offsets_hz / SPEED_OF_LIGHT_M_S
        skew_m = SPEED_OF_LIGHT_M_S * (rx.feed_skew_s[:, None] + tx.feed_skew_s)
        gains = np.outer(*(np.ones(1) if s.element_gains is None else s.element_gains for s in (rx, tx)))
        forms = []
        for places_m, shares in zip(images_m, reflections, strict=True):
            channels = []
            for image_m, share in zip(places_m, shares, strict=True):
                distances_m = cdist(rx.panel.positions_m, image_m).clip(radio.wavelength_m)
                # A delay that all pairs share changes no power.
                extra_m, sizes = (
                    distances_m - distances_m.mean(),
                    share / (2 * tx.wavenumber_per_m * distances_m),
                )
                carrier = (gains * phasors(-tx.wavenumber_per_m * extra_m, sizes)).astype(np.complex64)
                channels += [
                    weight**0.5 * carrier * phasors(-wavenumber * (extra_m + skew_m))
                    for weight, wavenumber in zip(nodes.weights.tolist(), wavenumbers, strict=True)
                ]
            left, right = _span(channels), _span([each.T for each in channels]).T
            forms.append(
                (left, np.array([left.conj().T @ each @ right.conj().T for each in channels]), right)
            )
        rank = max(max(cores.shape[1:]) for _, cores, _ in forms)
        self._places = images_m.shape[1]
        self._left = np.array([_padded(left, len(left), rank) for left, _, _ in forms])
        self._cores = np.array([_padded(cores, rank, rank).reshape(-1, rank) for _, cores, _ in forms])
        self._right = np.array([_padded(right, rank, right.shape[1]) for _, _, right in forms])

    @property
    def shape(self) -> tuple[int, int]:
        """(rx_element, tx_element)."""
        return self._left.shape[1], self._right.shape[2]

    def waves(self, radiated: Complex, count: int) -> Complex:
        """(wave, slot, rx_element). The strongest of what may reach the RX panel, as orthogonal waves."""
        incident = self._inner(radiated) @ self._left.swapaxes(1, 2)[:, None] / np.sqrt(self._places)
        incident = incident.swapaxes(0, 1).reshape(len(radiated), -1, self.shape[0])
        mixes = np.linalg.eigh(incident @ incident.conj().swapaxes(1, 2))[1][..., : -count - 1 : -1]
        return np.asarray((mixes.conj().swapaxes(1, 2) @ incident).swapaxes(0, 1))

    def amplitude(self, radiated: Complex, rx: Panel, gains: Complex) -> Real:
        """`bound` under a beam table's RX gains (slot, element, link)."""
        return self.bound(radiated, None if rx.architecture == "fda" else rx.matrix(gains).swapaxes(1, 2))[0]

    def bound(self, radiated: Complex, weights: Complex | None) -> tuple[Real, _Pullback]:
        """The SI's greatest amplitude (slot,): each surface at its worst place, and all of them in phase.

        `weights` are (slot, rx_chain, rx_element), or None for a fully digital receiver. The second result
        goes from a weight on each slot's amplitude to the gradients in `radiated` and in `weights`.
        """
        inner = self._inner(radiated)
        opened = None if weights is None else weights @ self._left[:, None]
        heard = inner if opened is None else inner @ opened.swapaxes(2, 3)
        by_place = heard.reshape(*heard.shape[:2], self._places, -1)
        powers = power(by_place)
        amplitudes = np.sqrt(powers.max(-1) + _TINY)

        def pullback(multipliers: Real) -> tuple[Complex, Complex | None]:
            worst = np.arange(self._places) == powers.argmax(-1)[..., None]
            scale = worst * (multipliers / amplitudes)[..., None]
            by_heard = (scale[..., None] * by_place.conj()).reshape(heard.shape)
            by_inner = by_heard if opened is None else by_heard @ opened
            by_radiated = (by_inner.reshape(*inner.shape[:2], -1) @ self._cores @ self._right).sum(0)
            if opened is None:
                return by_radiated, None
            return by_radiated, (by_heard.swapaxes(2, 3) @ inner @ self._left.swapaxes(1, 2)[:, None]).sum(0)

        return amplitudes.sum(0), pullback

    def _inner(self, radiated: Complex) -> Complex:
        """(surface, slot, place × node, direction). The incident waves, along the columns of `left`."""
        inner = radiated @ self._right.swapaxes(1, 2) @ self._cores.swapaxes(1, 2)
        return np.asarray(inner.reshape(*inner.shape[:2], -1, self._cores.shape[-1]))


def _span(matrices: Sequence[Complex]) -> Complex:
    """Orthonormal columns for all the matrices' own, by the range finder of Halko, Martinsson and Tropp."""
    rng, rank = np.random.default_rng(0), _FIRST_RANK
    while True:
        sketch = sum(each @ rng.standard_normal((each.shape[1], 2 * rank), np.float32) for each in matrices)
        vectors, values, _ = np.linalg.svd(np.asarray(sketch, complex), full_matrices=False)
        if (needed := int((values >= _TOLERANCE / 4 * values[0]).sum())) <= rank or rank >= len(vectors):
            return np.asarray(vectors[:, :needed])
        rank *= 2


def _padded(values: Complex, rows: int, columns: int) -> Complex:
    result = np.zeros((*values.shape[:-2], rows, columns), complex)
    result[..., : values.shape[-2], : values.shape[-1]] = values
    return result
