"""Algorithms 1 and 2: the relaxations in turn, each followed by its projection onto the codebook."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.formulation.factorisation import closest, factorise
from twin.design.formulation.model import PEB_PRICE, Model
from twin.design.formulation.network import Applied, Setting
from twin.design.formulation.start import closed_form, rx_phases_for, unit
from twin.design.paper import conic, lowrank
from twin.design.paper.relaxation import Step, rx_step, tx_step
from twin.physics.link import power

Solver: TypeAlias = Literal["fast", "reference"]
# Of the matched gain. A floor nearer to it leaves the conic solver no interior to work in.
_MAX_FLOOR = 0.95


def alternate(model: Model, solver: Solver, rng: np.random.Generator) -> Iterator[Setting]:
    """The start, then the setting after each alternation, until the paper's stopping rule or I_max."""
    network, options = model.network, model.options
    setting = closed_form(model, rng)
    if options.initialisation == "random":
        setting = Setting(
            network.tx.confine(rng.uniform(-np.pi, np.pi, setting.tx_phases.shape)),
            np.exp(2j * np.pi * rng.random(setting.precoder.shape)),
            setting.level,
            network.rx.confine(rng.uniform(-np.pi, np.pi, setting.rx_phases.shape)),
        )
    yield setting
    now, rx_roots = Applied(network, network.pack(setting)), None
    for _ in range(options.max_alternations):
        before = now
        if (tx_roots := _solve_tx(model, tx_step(model, now.weights), solver)) is not None:
            setting = _with_tx(model, setting, spread_over_slots(tx_roots[0], network.slots))
            now = Applied(network, network.pack(setting))
        if network.rx.links and model.senses:
            step = rx_step(model, now.radiated)
            factored = solver == "fast" and step.unit_diagonal
            rx_roots = lowrank.solve(step, rx_roots) if factored else solve(step, solver)
            if rx_roots is not None:
                setting = replace(setting, rx_phases=_rx_phases(model, rx_roots))
                now = Applied(network, network.pack(setting))
        yield setting
        moves = [(now.radiated, before.radiated), (now.weights, before.weights)]
        if all(a is None or b is None or _distance(a, b) <= options.epsilon for a, b in moves):
            return


def solve(
    step: Step, solver: Solver, max_peb_m: float | None = None, min_gain: float = 0.0
) -> Complex | None:
    """`conic.solve`, on the full matrices or within the step's span."""
    if solver == "reference":
        return conic.solve(step, max_peb_m, min_gain)
    reduced, basis = step.reduced()
    roots = conic.solve(reduced, max_peb_m, min_gain)
    return None if roots is None else basis @ roots


def spread_over_slots(roots: Complex, slots: int) -> Complex:
    """Vectors (slot, n) whose mean covariance is that of the leading columns. Each carries them all."""
    columns = _gauged(roots[:, :slots])
    return np.exp(2j * np.pi / slots * np.outer(range(slots), range(columns.shape[1]))) @ columns.T


def _solve_tx(model: Model, step: Step, solver: Solver) -> Complex | None:
    problem, objective = model.problem, model.options.objective
    snr = problem.max_power_w * float(power(model.downlink).sum()) / problem.radio.ue_noise_w
    floor = min(math.expm1(min(problem.min_rate_bps_hz * math.log(2), 500)) / snr, _MAX_FLOOR)
    if objective != "peb":
        roots = solve(step, solver, math.inf if objective == "rate" else problem.max_peb_m)
        if roots is not None and step.downlink is not None and power(step.downlink @ roots[0]).sum() >= floor:
            return roots
        floor = max(floor, 1 / PEB_PRICE)
    return solve(step, solver, None, floor) if model.senses else None


def _with_tx(model: Model, setting: Setting, wanted: Complex) -> Setting:
    side, options = model.network.tx, model.options
    level = np.minimum(np.log(power(wanted) + 1e-30) / 2, 0)
    if side.panel.architecture == "fda":
        return replace(setting, precoder=wanted, level=level)
    # The factorisation starts from the last phases or from the closed form, whichever ends nearer.
    starts = [closest(side, wanted)[0], *([setting.tx_phases] if side.links else [])]
    fits = [
        factorise(side, s, wanted, options.max_factorisations, options.max_riemannian_steps) for s in starts
    ]
    shapes = [(precoder[:, None] @ side.weights(phases)[0])[:, 0] for phases, precoder in fits]
    best = int(np.argmin([power(shape - wanted).sum() for shape in shapes]))
    if not side.links:
        return replace(setting, precoder=shapes[best], level=level)
    return replace(setting, tx_phases=fits[best][0], precoder=fits[best][1], level=level)


def _rx_phases(model: Model, roots: Complex) -> Real:
    side, slots = model.network.rx, model.network.slots
    chains = side.panel.chains
    fully_connected = side.panel.architecture == "fcps"
    width = chains if fully_connected else 1
    # One slot takes the leading eigenvectors, as in the paper. Several take different unitary mixes of more.
    rank = width if slots == 1 else max(width, 4)
    columns = np.zeros((*roots.shape[:2], rank), complex)
    columns[..., : roots.shape[-1]] = _gauged(roots[..., :rank])
    mixes = np.linalg.qr(np.random.default_rng(0).standard_normal((slots, rank, 2 * rank)).view(complex))[0]
    mixes = np.eye(rank)[None] if slots == 1 else mixes[..., :width]
    mixed: Complex = np.asarray(columns @ mixes[:, None])
    if fully_connected:
        return rx_phases_for(side, mixed[:, 0].swapaxes(1, 2))
    return side.confine(np.angle(mixed[:, :, :-1, 0] * mixed[:, :, -1:, 0].conj()).reshape(slots, 1, -1))


def _gauged(columns: Complex) -> Complex:
    """Eigenvectors have no phase of their own. Give each one that does not depend on the solver."""
    reference = np.exp(1j * np.arange(columns.shape[-2]) ** 2)
    return np.asarray(columns * np.exp(-1j * np.angle(reference @ columns))[..., None, :])


def _distance(new: Complex, old: Complex) -> float:
    """‖new - old‖² in the worst slot, apart from each row's common phase, which changes nothing."""
    turned = new * unit(np.vecdot(new, old)[..., None])
    return float(power((turned - old).reshape(len(new), -1)).max())
