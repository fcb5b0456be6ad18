"""The RX step of a partially connected panel, in factored form.

Its unit diagonals tie X to every element, so it cannot be reduced to a span. With X = R Rᴴ for a thin R of
unit rows, they hold by construction (Burer and Monteiro), and each evaluation is linear in the elements.
"""

import numpy as np
from scipy.optimize import minimize

from hwif.arrays import Complex, Real
from twin.design.formulation.start import unit
from twin.design.paper.relaxation import Step, moments
from twin.design.refinement.lbfgs import capped
from twin.physics.link import power

# A point's response and three derivatives, and one more for the constant.
_RANK = 5
# Tuned, and loose because the result is only a start: updates of the multipliers, evaluations between them,
# and the change of the objective and the SI's excess at which to stop.
_ROUNDS, _STEPS, _CONVERGED = 10, 25, 2e-3


def solve(step: Step, start: Complex | None = None) -> Complex:
    """R (block, n, rank) for the least worst PEB within the SI limit, strongest column first."""
    blocks, points, nodes, _, size = step.sensing.shape
    mapping, weights = step.information()
    mapping = mapping.reshape(points, 25, -1)
    rows = np.concatenate([step.sensing.reshape(blocks, -1, size), step.leakage], 1)
    count = 4 * nodes * points
    adjoint = rows.conj().swapaxes(1, 2)
    # The constant's entry outweighs any element's, so its variable takes shorter steps.
    reach = np.ones((size, 1))
    reach[-1] = np.sqrt(size)
    shares, price, penalty = np.full(points, 1 / points), 0.0, 30 / (1 + power(step.leakage).sum())
    reached = shares, price, np.inf

    def merit(vector: Real) -> tuple[float, Real]:
        """The augmented Lagrangian of the worst log PEB², and its gradient."""
        nonlocal reached
        free = vector.view(complex).reshape(blocks, size, -1)
        lengths = np.sqrt(power(free))[..., None]
        roots = free / lengths
        outputs = rows @ roots
        sensed, leaked = outputs[:, :count].reshape(blocks, points, nodes, 4, -1), outputs[:, count:]
        fisher = (mapping @ moments(sensed).sum(0).reshape(points, -1, 1)).real.reshape(points, 5, 5)
        solved = np.linalg.solve(fisher + 1e-12 * np.eye(5), weights)
        squared = np.abs((weights * solved).sum((1, 2)))
        amplitude = np.sqrt(power(leaked).sum() + 1e-100)
        active = capped(shares + 2 * np.log(squared) + 1e3, 1.0)
        pressure = max(price + penalty * (amplitude - 1), 0)
        reached = active, pressure, amplitude - 1
        value = active @ np.log(squared) - power(active - shares) / 4 + pressure**2 / (2 * penalty)

        by_fisher = (solved @ solved.swapaxes(1, 2)).reshape(points, 1, 25) * (-active / squared)[
            :, None, None
        ]
        by_sensed = 2 * (by_fisher @ mapping).reshape(points, nodes, 4, 4).conj() @ sensed
        by_outputs = np.concatenate([by_sensed.reshape(blocks, count, -1), pressure / amplitude * leaked], 1)
        by_roots = adjoint @ by_outputs
        by_roots -= np.vecdot(roots, by_roots).real[..., None] * roots
        return float(value), (by_roots / lengths).view(float).ravel()

    roots = np.random.default_rng(0).standard_normal((blocks, size, 2 * _RANK)).view(complex)
    if start is not None:
        roots = start + 0.02 * roots
    before = np.inf
    for _ in range(_ROUNDS):
        vector = (unit(roots) * reach).view(float).ravel()
        found = minimize(merit, vector, jac=True, method="L-BFGS-B", options={"maxfun": _STEPS, "ftol": 1e-5})
        roots = found.x.view(complex).reshape(roots.shape)
        shares, price, excess = reached
        penalty = min(max(penalty, 4 * price), 1e4)
        if excess < _CONVERGED and abs(found.fun - before) < _CONVERGED:
            break
        before = found.fun
    left, values, _ = np.linalg.svd(unit(roots), full_matrices=False)
    return np.asarray(np.pad(left * values[:, None], ((0, 0), (0, 0), (0, _RANK - values.shape[1]))))
