"""H_SI as an operator, in low-rank form where it has one."""

from functools import cached_property

import numpy as np

from hwif.arrays import Complex

# What a low-rank form may leave out, as a share of H_SI's Frobenius norm.
_TOLERANCE = 1e-7
_RANKS = (24, 96, 192)
_LARGE = 1 << 19


class Coupling:
    """H_SI = left @ right, or `right` alone where no thin form is exact. It is factored when first used.

    Keep one for as long as its matrix stays unchanged, since factoring is the dear part.
    """

    def __init__(self, matrix: Complex) -> None:
        self.matrix = matrix
        """(rx_element, tx_element)."""

    @cached_property
    def _factors(self) -> tuple[Complex | None, Complex]:
        return _factor(self.matrix)

    @property
    def left(self) -> Complex | None:
        return self._factors[0]

    @property
    def right(self) -> Complex:
        return self.matrix if self.left is None else self._factors[1]

    @property
    def leading(self) -> Complex:
        """ΣVᴴ of its largest singular values."""
        return self._factors[1][: _RANKS[0]]

    def forward(self, radiated: Complex) -> Complex:
        """H f for each row f."""
        inner = radiated @ self.right.T
        return inner if self.left is None else inner @ self.left.T

    def backward(self, weights: Complex) -> Complex:
        """wᵀ H for each row w."""
        return (weights if self.left is None else weights @ self.left) @ self.right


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


def _factor(matrix: Complex) -> tuple[Complex | None, Complex]:
    """U, where a thin one is exact, and ΣVᴴ. A randomised range finder passes over the matrix a few times."""
    rng = np.random.default_rng(0)
    for rank in _RANKS:
        sketch = matrix @ rng.standard_normal((matrix.shape[1], rank + 4)).astype(complex)
        basis, probes = np.linalg.qr(sketch[:, :rank])[0], sketch[:, rank:]
        missed = probes - basis @ (basis.conj().T @ probes)
        exact = np.linalg.norm(missed) <= _TOLERANCE * np.linalg.norm(probes)
        if exact or 16 * rank > min(matrix.shape):
            break
    inner, values, right = np.linalg.svd(basis.conj().T @ matrix, full_matrices=False)
    keep = values >= _TOLERANCE * values[0]
    return basis @ inner[:, keep] if exact else None, values[keep, None] * right[keep]
