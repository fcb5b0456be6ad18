"""From a wanted f to analog phases and a precoder. Axes are as in `Side`."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.formulation.network import Side
from twin.physics.link import power

# Armijo's sufficient decrease, at its usual value, and the halvings after which a step is below rounding.
_ARMIJO, _HALVINGS = 1e-4, 30
# Of a Gram matrix's trace, so that chains with equal beams leave it invertible.
_RIDGE = 1e-10
# Tuned. A start's drive lies this far above its peak, so that every element can still grow.
_HEADROOM = 1.15


def split(side: Side, wanted: Complex, headroom: float = 1.0) -> tuple[Real, Complex]:
    """Phases and a precoder with which fully connected shifters give `wanted` exactly.

    The chains form two groups of equal strength, which turn to either side of each element's phase.
    """
    wanted = wanted / side.radius
    peak = headroom * np.abs(wanted).max(-1, keepdims=True) + 1e-200
    opening = np.arccos(np.minimum(np.abs(wanted) / peak, 1))
    group = np.arange(side.panel.chains) % 2
    phases = np.angle(wanted)[:, None] + (1 - 2 * group)[:, None] * opening[:, None]
    return phases, (peak / 2 / np.bincount(group)[group]).astype(complex)


def least_squares(side: Side, phases: Real, wanted: Complex) -> Complex:
    """v = (WᴴW)⁻¹Wᴴf, which minimises ‖f - W v‖² in each slot."""
    weights = side.weights(phases)[0]
    gram = weights.conj() @ weights.swapaxes(1, 2)
    gram += (_RIDGE * gram.trace(0, 1, 2)[:, None, None] + 1e-200) * np.eye(gram.shape[-1])
    return np.asarray(np.linalg.solve(gram, weights.conj() @ wanted[..., None])[..., 0])


def riemannian_fit(start: Complex, drive: Complex, wanted: Complex, steps: int) -> Complex:
    """Unit-modulus w that lowers ‖wanted - Σ_link drive·w‖², by conjugate gradient (Algorithm 1).

    start: (slot, link, element), and `drive` broadcasts against it. Polak-Ribière, with Armijo's rule.
    """

    def tangent(vector: Complex, at: Complex) -> Complex:
        return np.asarray(vector - (vector * at.conj()).real * at)

    def assess(at: Complex) -> tuple[float, Complex]:
        miss = (drive * at).sum(1) - wanted
        return float(np.vdot(miss, miss).real), tangent(2 * drive.conj() * miss[:, None], at)

    point, (cost, gradient) = start, assess(start)
    direction = -gradient
    for _ in range(steps):
        norm, slope = np.vdot(gradient, gradient).real, np.vdot(gradient, direction).real
        if norm <= 1e-24 * np.vdot(wanted, wanted).real ** 2:
            break
        if slope >= 0:
            direction, slope = -gradient, -norm
        # The first trial is the minimum along the tangent, which no retraction has bent yet.
        length = -slope / (2 * power((drive * direction).sum(1)).sum())
        for _ in range(_HALVINGS):
            trial = point + length * direction
            trial /= np.abs(trial)
            trial_cost, trial_gradient = assess(trial)
            if trial_cost <= cost + _ARMIJO * length * slope:
                break
            length /= 2
        else:
            break
        ribiere = np.vdot(trial_gradient, trial_gradient - tangent(gradient, trial)).real / norm
        direction = max(float(ribiere), 0.0) * tangent(direction, trial) - trial_gradient
        point, cost, gradient = trial, trial_cost, trial_gradient
    return point


def factorise(side: Side, phases: Real, wanted: Complex, rounds: int, steps: int) -> tuple[Real, Complex]:
    """The inner loop of Algorithms 1 and 2, which lowers ‖f - W v‖² from `phases`.

    Least squares for v alternates with the Riemannian step, or with a formula where an element has one link.
    """
    for _ in range(rounds):
        drive = side.per_link(least_squares(side, phases, wanted)[..., None])
        if side.panel.architecture == "fcps":
            fitted = riemannian_fit(np.exp(1j * phases), drive * side.radius, wanted, steps)
            phases = side.confine(np.angle(fitted))
        else:
            phases = side.nearest(wanted[:, None] / (drive + 1e-200))
    return phases, least_squares(side, phases, wanted)


def best_drives(side: Side, wanted: Complex, zooms: int) -> tuple[Complex, Real]:
    """For each chain of single-link elements, the drive that best gives `wanted` (element,).

    Also returns the power of the part of `wanted` that the chain then reproduces.
    """
    chains = side.panel.chains
    radius = np.broadcast_to(side.radius, wanted.shape).reshape(chains, 1, -1)
    centre = 0 if side.centre is None else side.centre.reshape(chains, 1, -1)
    wanted = wanted.reshape(chains, 1, -1)
    typical = np.sqrt(power(wanted) / power(radius)) / (1 if side.centre is None else 2) + 1e-200

    def reproduced(logs: Complex) -> Real:
        aims = (wanted / (typical * np.exp(logs))[..., None] - centre) / radius
        if np.isinf(side.edge):
            arms = aims / (np.abs(aims) + 1e-200)
        else:
            arms = np.exp(1j * np.clip(np.angle(aims), -side.edge, side.edge))
        gains = centre + radius * arms
        return np.asarray(np.abs(np.vecdot(gains, wanted)) ** 2 / (power(gains) + 1e-200))

    # Logarithms of the drive: a grid over its size and phase, then finer ones about the best few.
    sizes, turns, rivals = (np.linspace(-1, 3, 11), 32, 3) if zooms else (np.array([0.0, 0.6]), 12, 1)
    logs = np.tile((sizes[:, None] + 2j * np.pi / turns * np.arange(turns)).ravel(), (chains, 1))
    around = (np.linspace(-0.3, 0.3, 5)[:, None] + 1j * np.linspace(-0.15, 0.15, 5)).ravel()
    for zoom in range(zooms):
        best = np.take_along_axis(logs, np.argsort(-reproduced(logs))[:, :rivals], 1)
        logs = (best[..., None] + around / 2.5**zoom).reshape(chains, -1)
    powers = reproduced(logs)
    return typical[:, 0] * np.exp(logs[np.arange(chains), powers.argmax(1)]), powers.max(1)


def closest(side: Side, wanted: Complex, turns: Real | None = None) -> tuple[Real, Complex]:
    """A factorisation without iteration. `turns` (slot, chain) are the phases of the chains' drives."""
    links, chains = side.panel.links, side.panel.chains
    if links > 1 and np.isinf(side.edge):
        phases = split(side, wanted, _HEADROOM)[0]
    else:
        if turns is not None:
            typical = np.sqrt(np.mean(np.abs(wanted / side.radius) ** 2, -1, keepdims=True)) + 1e-200
            drives = typical / 1.3 * np.exp(1j * turns)
        elif links > 1:
            # Chains fed at different phases cover between them what one partial circle cannot.
            drives = np.tile(np.exp(2j * np.pi * np.arange(chains) / max(chains, 3)), (len(wanted), 1))
        else:
            drives = np.array([best_drives(side, each, zooms=0)[0] for each in wanted])
        phases = side.nearest(wanted[:, None] / side.per_link(drives[..., None]))
    return phases, least_squares(side, phases, wanted)
