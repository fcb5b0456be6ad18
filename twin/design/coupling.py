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

    def forward(self, radiated: Complex) -> Complex:
        """H f for each row f."""
        inner = radiated @ self.right.T
        return inner if self.left is None else inner @ self.left.T

    def backward(self, weights: Complex) -> Complex:
        """wᵀ H for each row w."""
        return (weights if self.left is None else weights @ self.left) @ self.right


_known: dict[int, tuple[Complex, Complex, Complex] | tuple[Complex, None, None]] = {}


def coupling(si_channel: Complex) -> Coupling:
    """The operator for this array. Its factors are kept for as long as the array lives unchanged."""
    key = id(si_channel)
    # One product notices an array that was changed in place.
    fingerprint = si_channel @ np.cos(np.arange(si_channel.shape[1]) ** 2)
    if key not in _known:
        weakref.finalize(si_channel, _known.pop, key, None)
    if key not in _known or not np.array_equal(_known[key][0], fingerprint):
        factors = _factor(si_channel)
        _known[key] = (fingerprint, None, None) if factors is None else (fingerprint, *factors)
    _, left, right = _known[key]
    return Coupling(left, si_channel if right is None else right)


def _factor(matrix: Complex) -> tuple[Complex, Complex] | None:
    """A randomised range finder, which costs a fixed number of passes over the matrix."""
    rng = np.random.default_rng(0)
    for rank in _RANKS:
        if 4 * rank > min(matrix.shape):
            break
        sketch = matrix @ rng.standard_normal((matrix.shape[1], rank + 4)).astype(complex)
        basis, probes = np.linalg.qr(sketch[:, :rank])[0], sketch[:, rank:]
        missed = probes - basis @ (basis.conj().T @ probes)
        if power(missed.ravel()) <= _TOLERANCE**2 * power(probes.ravel()):
            inner, values, right = np.linalg.svd(basis.conj().T @ matrix, full_matrices=False)
            keep = values >= _TOLERANCE * values[0]
            return basis @ (inner * values)[:, keep], right[keep]
    return None
