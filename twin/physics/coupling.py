"""H_SI as an operator, in low-rank form where it has one."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from hwif.arrays import Complex
from twin.physics.radio import Radio
from twin.physics.toeplitz import BlockToeplitz
from twin.physics.units import SPEED_OF_LIGHT_M_S

TOLERANCE = 1e-7
"""What a low-rank form or a band's nodes may leave out, as a share of H_SI's Frobenius norm."""
# The ranks that are tried in turn. Free space between two panels of 256 elements needs fewer than 20.
_RANKS = (24, 96, 192)
# From this many entries (8 MB), H_SI outgrows a processor's cache, and each pass over it is worth saving.
_LARGE = 1 << 19


@dataclass(frozen=True, eq=False)
class Factors:
    """A matrix's truncated SVD, with enough of the matrix to recognise it again."""

    left: Complex | None
    """U, where a thin one is exact."""
    right: Complex
    """ΣVᴴ."""
    first_row: Complex
    checksum: Complex
    toeplitz: BlockToeplitz | None = None
    """The same matrix, if it is large and has that form. Its products are then the fastest."""
    bands: dict[Hashable, list["BandCoupling"]] = field(default_factory=dict)
    """The matrix across the last band that was asked for. They last exactly as long as the factors do."""

    def describe(self, matrix: Complex) -> bool:
        return np.array_equal(self.first_row, matrix[0]) and np.array_equal(self.checksum, _checksum(matrix))


class Coupling:
    """H_SI = left @ right, or `right` alone where no thin form is exact. It is factored when first used.

    Keep one for as long as its matrix stays unchanged, since factoring costs more than many products.
    """

    def __init__(self, matrix: Complex) -> None:
        self.matrix = matrix
        """(rx_element, tx_element)."""
        self._factors: Factors | None = None

    @classmethod
    def reusing(cls, matrix: Complex, factors: Factors | None) -> Self:
        """The operator of `matrix`, which takes over `factors` if they are those of an equal matrix."""
        coupling = cls(matrix)
        if factors is not None and factors.describe(matrix):
            coupling._factors = factors
        return coupling

    def refresh(self) -> None:
        """Drop the factors if the matrix was changed in place. A large read-only one is only sampled."""
        matrix, factors = self.matrix, self._factors
        if factors is None:
            return
        sampled = matrix.size >= _LARGE and not matrix.flags.writeable
        if not (np.array_equal(factors.first_row, matrix[0]) if sampled else factors.describe(matrix)):
            self._factors = None

    @property
    def factors(self) -> Factors:
        if self._factors is None:
            self._factors = _factor(self.matrix)
        return self._factors

    @property
    def left(self) -> Complex | None:
        return self.factors.left

    @property
    def right(self) -> Complex:
        return self.matrix if self.left is None else self.factors.right

    @property
    def leading(self) -> Complex:
        """ΣVᴴ of its largest singular values."""
        return self.factors.right[: _RANKS[0]]

    def exactly(self, radiated: Complex) -> Complex:
        """`forward` to rounding, which a low-rank form is not. A check of deep nulls needs that."""
        toeplitz = self.matrix.size >= _LARGE and self.factors.toeplitz
        return toeplitz.forward(radiated) if toeplitz else radiated @ self.matrix.T

    def forward(self, radiated: Complex) -> Complex:
        """H f for each row f."""
        if toeplitz := self.factors.toeplitz:
            return toeplitz.forward(radiated)
        inner = radiated @ self.right.T
        return inner if self.left is None else inner @ self.left.T

    def backward(self, weights: Complex) -> Complex:
        """wᵀ H for each row w."""
        if toeplitz := self.factors.toeplitz:
            return toeplitz.backward(weights)
        return (weights if self.left is None else weights @ self.left) @ self.right

    def across(self, radio: Radio, tolerance: float = TOLERANCE) -> "BandCoupling":
        """`BandCoupling` of this operator, which is made once for each band and count of nodes."""
        if not radio.band.wide:
            return BandCoupling(radio, self)
        layout = [a.tobytes() for s in (radio.tx, radio.rx) for a in (s.panel.positions_m, s.feed_skew_s)]
        bands, key = self.factors.bands, (radio.band, radio.wavelength_m, radio.feed_delay_s, *layout)
        if key not in bands:
            bands.clear()
        made = bands.setdefault(key, [])
        for each in made:
            if len(radio.band.nodes(each.spread_s, tolerance).weights) == len(each.couplings):
                return each
        made.append(BandCoupling(radio, self, tolerance))
        return made[-1]


def incident(si_channel: Complex | Coupling, radiated: Complex) -> Complex:
    """H f for each row f, exactly, unless H is a large `Coupling`, which goes by its low-rank form."""
    if isinstance(si_channel, Coupling) and si_channel.matrix.size >= _LARGE:
        return si_channel.forward(radiated)
    return radiated @ matrix_of(si_channel).T


def matrix_of(si_channel: Complex | Coupling) -> Complex:
    return si_channel.matrix if isinstance(si_channel, Coupling) else si_channel


def prepared(si_channel: Complex) -> Coupling:
    """The operator of a channel that will not change. A large one is factored now, before any clock runs."""
    matrix = si_channel.view()
    matrix.flags.writeable = False
    incident(operator := Coupling(matrix), np.zeros((1, matrix.shape[1]), complex))
    return operator


def _checksum(matrix: Complex) -> Complex:
    """The product with a chirp, which any entry's change alters."""
    return matrix @ np.cos(np.arange(matrix.shape[1]) ** 2)


class BandCoupling:
    """H_SI across a radio's band, from its value at the carrier and each pair of elements' own delay.

    H_SI on the tones is `nodes.interpolation` over `couplings`, times `band.delayed(delay_s)`.
    """

    def __init__(self, radio: Radio, carrier: Coupling, tolerance: float = TOLERANCE) -> None:
        self.carrier, self.delay_s, self.spread_s = carrier, 0.0, 0.0
        self.nodes = radio.band.gauss(1)
        self.couplings: tuple[Coupling, ...] = (carrier,)
        if not radio.band.wide:
            return
        delays_s = cdist(radio.rx.panel.positions_m, radio.tx.panel.positions_m) / SPEED_OF_LIGHT_M_S
        delays_s += radio.rx.feed_skew_s[:, None] + radio.tx.feed_skew_s
        middle_s = float(delays_s.max() + delays_s.min()) / 2
        self.delay_s = middle_s + radio.feed_delay_s
        delays_s -= middle_s
        # λ's own change with frequency is as a delay of one period.
        period_s = radio.wavelength_m / SPEED_OF_LIGHT_M_S
        self.spread_s = float(delays_s.max()) + period_s
        self.nodes = radio.band.nodes(self.spread_s, tolerance)
        self.couplings = tuple(
            prepared(carrier.matrix * np.exp(-2j * np.pi * offset_hz * delays_s) / (1 + offset_hz * period_s))
            for offset_hz in self.nodes.offsets_hz
        )

    def incident(self, radiated: Complex) -> Complex:
        """(node, slot, rx_element). H f for each row f."""
        return np.array([incident(coupling, radiated) for coupling in self.couplings])

    def forward(self, radiated: Complex) -> Complex:
        """(node, row, rx_element). √weight·H f, whose powers sum over the nodes to the mean over the tones.

        The rows f may differ from node to node.
        """
        if len(self.couplings) == 1:
            return self.couplings[0].forward(radiated.reshape(1, -1, radiated.shape[-1]))
        left, right = self._stacked
        inner = radiated @ right.swapaxes(1, 2)
        return inner if left is None else inner @ left.swapaxes(1, 2)

    def backward(self, weights: Complex) -> Complex:
        """(node, row, tx_element). √weight·wᵀ H, likewise."""
        if len(self.couplings) == 1:
            return self.couplings[0].backward(weights.reshape(1, -1, weights.shape[-1]))
        left, right = self._stacked
        return (weights if left is None else weights @ left) @ right

    @property
    def right(self) -> Complex:
        """Rows whose powers on any f sum to the mean of ‖H f‖² over the tones."""
        right = self._stacked[1]
        return right.reshape(-1, right.shape[-1])

    @cached_property
    def leading(self) -> Complex:
        """ΣVᴴ of the largest singular values of `right`."""
        if len(self.couplings) == 1:
            return self.couplings[0].leading
        rows = [np.sqrt(w) * c.leading for w, c in zip(self.nodes.weights, self.couplings, strict=True)]
        _, values, right = np.linalg.svd(np.concatenate(rows), full_matrices=False)
        return np.asarray((values[:, None] * right)[: _RANKS[0]])

    @cached_property
    def _stacked(self) -> tuple[Complex | None, Complex]:
        """Every node's factors, padded to one rank so that one product serves them all."""
        couplings, roots = self.couplings, np.sqrt(self.nodes.weights)[:, None, None]
        lefts = [each.left for each in couplings if each.left is not None]
        if len(couplings) == 1:
            return lefts[0][None] if lefts else None, couplings[0].right[None]
        if len(lefts) < len(couplings):
            return None, roots * np.array([each.matrix for each in couplings])
        rank = max(left.shape[1] for left in lefts)
        return (
            np.array([np.pad(left, ((0, 0), (0, rank - left.shape[1]))) for left in lefts]),
            roots * np.array([np.pad(c.right, ((0, rank - len(c.right)), (0, 0))) for c in couplings]),
        )


def _factor(matrix: Complex) -> Factors:
    """By the randomised range finder of Halko, Martinsson and Tropp, in a few passes over the matrix."""
    rng = np.random.default_rng(0)
    toeplitz = BlockToeplitz.of(matrix) if matrix.size >= _LARGE else None
    for rank in _RANKS:
        mixes = rng.standard_normal((matrix.shape[1], rank + 4)).astype(complex)
        sketch = toeplitz.forward(mixes.T).T if toeplitz else matrix @ mixes
        basis, probes = np.linalg.qr(sketch[:, :rank])[0], sketch[:, rank:]
        missed = probes - basis @ (basis.conj().T @ probes)
        exact = np.linalg.norm(missed) <= TOLERANCE * np.linalg.norm(probes)
        if exact or 16 * rank > min(matrix.shape):
            break
    projected = toeplitz.backward(basis.conj().T) if toeplitz else basis.conj().T @ matrix
    inner, values, right = np.linalg.svd(projected, full_matrices=False)
    keep = values >= TOLERANCE * values[0]
    left = basis @ inner[:, keep] if exact else None
    return Factors(left, values[keep, None] * right[keep], matrix[0].copy(), _checksum(matrix), toeplitz)
