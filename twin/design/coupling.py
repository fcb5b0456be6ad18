"""H_SI as an operator, in low-rank form where it has one."""

import weakref
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex
from twin.physics.link import power

# What a low-rank form may leave out, as a share of H_SI's Frobenius norm.
_TOLERANCE = 1e-7
_RANKS = (24, 96)


@dataclass(frozen=True, eq=False)
class Coupling:
    """H_SI = left @ right, or `right` alone where no thin form is exact."""

    left: Complex | None
    right: Complex
    leading: Complex
    """ΣVᴴ of its largest singular values."""

    def forward(self, radiated: Complex) -> Complex:
        """H f for each row f."""
        inner = radiated @ self.right.T
        return inner if self.left is None else inner @ self.left.T

    def backward(self, weights: Complex) -> Complex:
        """wᵀ H for each row w."""
        return (weights if self.left is None else weights @ self.left) @ self.right


_known: dict[int, tuple[Complex, Complex | None, Complex]] = {}


def coupling(si_channel: Complex) -> Coupling:
    """The operator for this array. Its factors are kept for as long as the array lives unchanged."""
    key = id(si_channel)
    # One product notices an array that was changed in place.
    fingerprint = si_channel @ np.cos(np.arange(si_channel.shape[1]) ** 2)
    if key not in _known:
        weakref.finalize(si_channel, _known.pop, key, None)
    if key not in _known or not np.array_equal(_known[key][0], fingerprint):
        _known[key] = (fingerprint, *_factor(si_channel))
    _, left, right = _known[key]
    return Coupling(left, si_channel if left is None else right, right[: _RANKS[0]])


def _factor(matrix: Complex) -> tuple[Complex | None, Complex]:
    """U, where a thin one is exact, and ΣVᴴ. A randomised range finder passes over the matrix a few times."""
    rng = np.random.default_rng(0)
    for rank in _RANKS:
        sketch = matrix @ rng.standard_normal((matrix.shape[1], rank + 4)).astype(complex)
        basis, probes = np.linalg.qr(sketch[:, :rank])[0], sketch[:, rank:]
        missed = probes - basis @ (basis.conj().T @ probes)
        exact = power(missed.ravel()) <= _TOLERANCE**2 * power(probes.ravel())
        if exact or 4 * _RANKS[-1] > min(matrix.shape):
            break
    inner, values, right = np.linalg.svd(basis.conj().T @ matrix, full_matrices=False)
    keep = values >= _TOLERANCE * values[0]
    return basis @ inner[:, keep] if exact else None, values[keep, None] * right[keep]
