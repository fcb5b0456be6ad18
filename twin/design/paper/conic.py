"""A `Step` solved by CVXPY. This is the only module that imports it."""

import warnings
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from hwif.arrays import Complex, Real
from twin.design.paper.relaxation import Step


def solve(step: Step, max_peb_m: float | None = None, min_gain: float = 0.0) -> Complex | None:
    """R (block, n, n) with X = R Rᴴ, strongest column first; None if the solver finds no solution.

    With `max_peb_m`, which may be infinite, X has the most downlink gain within it. Without, X has the least
    PEB that leaves `min_gain` of the matched beam's.
    """
    blocks, points, nodes, _, size = step.sensing.shape
    points = 0 if max_peb_m == np.inf else points
    hermitian, entries = _hermitian(size), blocks * size**2
    # CVXPY's time to compile grows with the number of expressions, so there is one real vector, and every
    # constraint is a constant map of it. It holds each X, each point's 3×3 bound, and their largest trace.
    x = cp.Variable(entries + 6 * points + 1)

    def linear(forms: Complex) -> Real:
        """The map to Re Σ form·X over the blocks, for forms (block, count, n, n)."""
        maps = [(each.reshape(len(each), -1) @ hermitian).real for each in forms]
        return np.hstack([*maps, np.zeros((forms.shape[1], x.size - entries))])

    def mean_power(rows: Complex) -> Real:
        return np.asarray(linear((rows.swapaxes(1, 2) @ rows.conj())[:, None])[0])

    def semidefinite(flat: Any, order: int) -> Any:
        return cp.PSD(cp.reshape(flat, (order, order), order="C"))

    cones = [semidefinite(_embedding(size, i, x.size) @ x, 2 * size) for i in range(blocks)]
    diagonal = (np.arange(blocks)[:, None] * size**2 + np.arange(size) * (size + 1)).ravel()
    largest = np.eye(1, x.size, x.size - 1)[0]
    # Each is (row, most), for row·x ≤ most.
    limits: list[tuple[Any, float]] = [(mean_power(step.leakage), 1.0), (-largest, 0.0)]
    if step.unit_diagonal:
        cones.append(x[diagonal] == 1)
    else:
        limits.append((np.bincount(diagonal, minlength=x.size), 1.0))

    mapping, weights = step.information()
    # The PEB limit is scaled to one; with none, the isotropic PEB is.
    scale = np.sqrt((weights**2).sum((1, 2)).max())
    balance = 1.0 if max_peb_m is None else max(max_peb_m / scale, 1.0)
    for p in range(points):
        rows = step.sensing[:, p, None]
        forms = (rows.swapaxes(3, 4) @ mapping[p].reshape(25, nodes, 4, 4) @ rows.conj()).sum(2)
        # By Schur's complement, [[F, W], [Wᵀ, bound]] ⪰ 0 makes the bound at least Wᵀ F⁻¹ W.
        matrix, constant = np.zeros((8, 8, x.size)), np.zeros((8, 8))
        matrix[:5, :5] = balance * linear(forms).reshape(5, 5, -1)
        i, j = np.add(np.triu_indices(3), 5)
        matrix[i, j, entries + 6 * p + np.arange(6)] = matrix[j, i, entries + 6 * p + np.arange(6)] = 1
        constant[:5, 5:] = weights[p] * np.sqrt(balance) / (max_peb_m or scale)
        cones.append(semidefinite(matrix.reshape(64, -1) @ x + (constant + constant.T).ravel(), 8))
        limits.append((matrix[5:, 5:].trace() - largest, 0.0))

    cost = largest
    if step.downlink is not None:
        gain = mean_power(step.downlink[None])
        limits.append((-gain, -min_gain) if max_peb_m is None else (largest, 1.0))
        cost = largest if max_peb_m is None else -gain
    forms, most = map(np.array, zip(*limits, strict=True))
    problem = cp.Problem(cp.Minimize(cost @ x), [*cones, forms @ x <= most])
    with warnings.catch_warnings():
        # An inaccurate solution is still a good start, and the result is verified.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1, tol_gap_abs=1e-7, tol_gap_rel=1e-7)
        except cp.SolverError:
            return None
    if x.value is None or not np.isfinite(x.value).all():
        return None
    covariances = (hermitian @ x.value[:entries].reshape(blocks, -1).T).T.reshape(blocks, size, size)
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1])


@lru_cache(32)
def _hermitian(size: int) -> Any:
    """The map to vec(X) from a real matrix with Re X on and above its diagonal, and Im X below it."""
    row, column = np.divmod(np.arange(size**2), size)
    low, high = np.minimum(row, column), np.maximum(row, column)
    values = np.concatenate([np.ones(size**2), 1j * np.sign(row - column)])
    where = np.tile(np.arange(size**2), 2), np.concatenate([low * size + high, high * size + low])
    return sparse.csr_array((values, where))


@lru_cache(32)
def _embedding(size: int, block: int, length: int) -> Any:
    """The map from x to one block's vec [[Re X, -Im X], [Im X, Re X]], semidefinite when X is."""
    hermitian = _hermitian(size)
    stacked = sparse.vstack([hermitian.real, -hermitian.imag, hermitian.imag, hermitian.real], format="csr")
    embedding = stacked[np.arange(4 * size**2).reshape(2, 2, size, size).swapaxes(1, 2).ravel()]
    embedding.eliminate_zeros()
    return embedding @ sparse.eye_array(size**2, length, k=block * size**2, format="csr")
