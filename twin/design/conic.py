"""A `Step` solved by CVXPY. This is the only module that imports it."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hwif.arrays import Complex
from twin.design.relaxation import Step


def solve(step: Step, max_peb_m: float | None = None, min_gain: float = 0.0) -> Complex | None:
    """R (block, n, n) with X = R Rᴴ, strongest column first; None if the solver finds no solution.

    With `max_peb_m`, which may be infinite, X has the most downlink gain within it. Without, X has the least
    PEB that leaves `min_gain` of the matched beam's.
    """
    blocks, points, _, size = step.sensing.shape
    hermitian = _hermitian(size)
    # One real vector, and every matrix a constant map of it: entry by entry, CVXPY compiles for seconds.
    x = cp.Variable(blocks * size**2)

    def linear(forms: Complex) -> Any:
        """Re Σ form·X over the blocks, for forms (block, count, n, n)."""
        return np.hstack([(each.reshape(len(each), -1) @ hermitian).real for each in forms])

    def mean_power(rows: Complex) -> Any:
        return linear((rows.swapaxes(1, 2) @ rows.conj())[:, None])[0]

    embedding = _embedding(hermitian, size)
    constraints = [
        cp.reshape(embedding @ x[i * size**2 : (i + 1) * size**2], (2 * size, 2 * size), order="C") >> 0
        for i in range(blocks)
    ]
    constraints.append(mean_power(step.leakage) @ x <= 1)
    diagonal = x[(np.arange(blocks)[:, None] * size**2 + np.arange(size) * (size + 1)).ravel()]
    constraints.append(diagonal == 1 if step.unit_diagonal else cp.sum(diagonal) <= 1)

    mapping, weights = step.information()
    # Each limit is scaled to one, and with no limit, the isotropic PEB is.
    scale = np.sqrt((weights**2).sum((1, 2)).max())
    limit = cp.Variable() if max_peb_m is None else 1.0
    balance = 1.0 if max_peb_m is None else max(max_peb_m / scale, 1.0)
    for p in range(points if max_peb_m != np.inf else 0):
        rows = step.sensing[:, p]
        forms = rows.swapaxes(1, 2)[:, None] @ mapping[p].reshape(25, 4, 4) @ rows.conj()[:, None]
        fisher = cp.reshape(balance * linear(forms) @ x, (5, 5), order="C")
        # By Schur's complement, `bound` is at least the position's block of the inverse.
        bound, side = (
            cp.Variable((3, 3), symmetric=True),
            weights[p] * np.sqrt(balance) / (max_peb_m or scale),
        )
        constraints += [cp.bmat([[fisher, side], [side.T, bound]]) >> 0, cp.trace(bound) <= limit]

    gain = None if step.downlink is None else mean_power(step.downlink[None, None]) @ x
    if gain is not None and min_gain and max_peb_m is None:
        constraints.append(gain >= min_gain)
    problem = cp.Problem(cp.Minimize(limit) if max_peb_m is None else cp.Maximize(gain), constraints)
    with warnings.catch_warnings():
        # An inaccurate solution is still a good start, and the result is verified.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1, tol_gap_abs=1e-7, tol_gap_rel=1e-7)
        except cp.SolverError:
            return None
    if x.value is None or not np.isfinite(x.value).all():
        return None
    covariances = (hermitian @ x.value.reshape(blocks, -1).T).T.reshape(blocks, size, size)
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1])


def _hermitian(size: int) -> Any:
    """The map to vec(X) from a real matrix with Re X on and above its diagonal, and Im X below it."""
    row, column = np.divmod(np.arange(size**2), size)
    low, high = np.minimum(row, column), np.maximum(row, column)
    values = np.concatenate([np.ones(size**2), 1j * np.sign(row - column)])
    where = np.tile(np.arange(size**2), 2), np.concatenate([low * size + high, high * size + low])
    return sparse.csr_array((values, where))


def _embedding(hermitian: Any, size: int) -> Any:
    """The map to vec [[Re X, -Im X], [Im X, Re X]], which is positive semidefinite when X is."""
    stacked = sparse.vstack([hermitian.real, -hermitian.imag, hermitian.imag, hermitian.real], format="csr")
    embedding = stacked[np.arange(4 * size**2).reshape(2, 2, size, size).swapaxes(1, 2).ravel()]
    embedding.eliminate_zeros()
    return embedding
