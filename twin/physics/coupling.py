"""H_SI as an operator, in low-rank form where it has one."""

import weakref
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex

# What a low-rank form may leave out, as a share of H_SI's Frobenius norm.
_TOLERANCE = 1e-7
_RANKS = (24, 96, 192)
_LARGE = 1 << 19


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
    changeable = si_channel if si_channel.flags.writeable else si_channel[:1]
    fingerprint = changeable @ np.cos(np.arange(si_channel.shape[1]) ** 2)
    if key not in _known:
        weakref.finalize(si_channel, _known.pop, key, None)
    if key not in _known or not np.array_equal(_known[key][0], fingerprint):
        _known[key] = (fingerprint, *_factor(si_channel))
    _, left, right = _known[key]
    return Coupling(left, si_channel if left is None else right, right[: _RANKS[0]])


def incident(si_channel: Complex, radiated: Complex) -> Complex:
    """H f for each row f. A large channel that is marked read-only goes by its low-rank form."""
    if si_channel.size < _LARGE or si_channel.flags.writeable:
        return radiated @ si_channel.T
    return coupling(si_channel).forward(radiated)


def frozen(si_channel: Complex) -> Complex:
    """A read-only view of a channel that will not change. It is factored now, before any clock runs."""
    view = si_channel.view()
    view.flags.writeable = False
    incident(view, np.zeros((1, view.shape[1]), complex))
    return view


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
