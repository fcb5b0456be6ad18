"""The two earlier designs that the paper compares itself with, reconstructed from its account of them.

Their own papers were not available. Each is tried in several readings, and the exact rate and PEB pick the
best, which is more help than the originals can have had.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.api import posed
from twin.design.formulation.echo import Echo
from twin.design.formulation.factorisation import factorise
from twin.design.formulation.model import Model
from twin.design.formulation.network import Applied, Setting
from twin.design.formulation.start import WarmStart, closed_form, from_radiated, rx_phases_for, span, unit
from twin.design.options import Options
from twin.design.problem import Problem
from twin.design.refinement.lagrangian import ROUND, Refinement
from twin.design.refinement.rounding import level_step, rounded
from twin.design.result import Design
from twin.design.verification import verified
from twin.physics import Aperture

# The echo's share of the power.
_SHARES = (1e-5, 1e-4, 0.001, 0.01, 0.1, 0.4, 0.9)
# The RMS phase, in radians, of a squint.
_SQUINTS = (0.5, 0.9)
# How often the SI that the codebook lets through is projected out again.
_NULLINGS = 3
# The readings of the trace bound. See `TraceEcho`.
_UNITS = (0, 1)
# The trace bound's limit, over its value under the PEB's own limit.
_TIGHTENINGS = (0.3, 0.1, 0.03, 0.01)
# Units and tightening from the middle of those, for a live design that cannot wait for the search.
_FIRST_READING = (1, 0.1)
# A trace grows best along one axis alone, so a descent may be better stopped early. In rounds:
_STAGE_ROUNDS = (1, 1, 2, 2)
# How far inside its limits a descent aims, in the logarithm.
_MARGIN = 0.02


def snr_design(problem: Problem, options: Options) -> Design:
    """After Gavras et al., EUSIPCO 2023: the most downlink and echo SNR, with the SI nulled afterwards.

    Beams that are matched in every slot identify no position, so the slots squint about the target.
    """
    model = Model(posed(problem, options), options)
    return _best(_squinted(model, squint) for squint in _SQUINTS)


def trace_design(problem: Problem, options: Options) -> Design:
    """After Gavras and Alexandropoulos, SPAWC 2024: the PEB is replaced by a bound from the Fisher trace.

    That bound lies below the PEB, so its limit is tightened to whatever serves the exact PEB best.
    """
    model = Model(posed(problem, options), options)
    start = closed_form(model, np.random.default_rng(0))
    return _best(_tightened(model, start, units) for units in _UNITS)


def trace_redesign(problem: Problem, previous: Design | None, options: Options) -> Design:
    """One descent of `trace_design`, with the reading and the tightening that served `previous` best."""
    model = Model(posed(problem, options, previous), options)
    units, tightening = _FIRST_READING
    if previous is not None and isinstance(previous.warm, _TraceStart):
        units, tightening = previous.warm.units, previous.warm.tightening
    start = closed_form(model, np.random.default_rng(0))
    return _within(model, start, TraceEcho(model.problem, units), tightening * problem.max_peb_m)[0]


@dataclass(frozen=True, eq=False)
class _TraceStart(WarmStart):
    units: int
    tightening: float
    """The trace bound's limit over the PEB's."""


class TraceEcho(Echo):
    """Tr(J⁻¹) ≥ (Tr √M)² / Tr(M J), for any weight M.

    M is the first J that it is shown, to the power -`units`. At 0 that is the plain trace, and at 1 each
    axis counts in units of its first error.
    """

    def __init__(self, problem: Problem, units: int) -> None:
        super().__init__(problem)
        self.units = units
        self._weight: tuple[Real, Real] | None = None

    def criterion(self, information: Real) -> tuple[Real, Real]:
        if self._weight is None:
            values, vectors = np.linalg.eigh(information)
            values = np.abs(values / values[:, -1:]).clip(1e-14) ** -float(self.units)
            self._weight = (vectors * values[:, None]) @ vectors.swapaxes(1, 2), np.sqrt(values).sum(-1) ** 2
        weight, numerator = self._weight
        trace = np.abs((weight * information).sum((1, 2)))
        return numerator / trace, weight * (numerator / trace**2)[:, None, None]


def _within(model: Model, start: Setting, echo: TraceEcho, limit_m: float) -> tuple[Design, float]:
    """The best design on a descent that holds the trace bound to `limit_m`, and the bound that it reaches."""
    relaxed = Model(replace(model.problem, max_peb_m=limit_m, min_echo_snr=0.0), model.options)
    relaxed.echo = echo
    refinement = Refinement(relaxed, start)
    designs = []
    for rounds in _STAGE_ROUNDS:
        refinement.run(rounds * ROUND, _MARGIN)
        setting = model.network.unpack(refinement.last.vector)
        if level_step(model):
            setting = rounded(relaxed, setting, refinement.multipliers, _MARGIN)
        designs.append(_verified(model, setting, "trace baseline (reconstruction)"))
    best = _best(designs)
    warm = _TraceStart(**vars(best.warm), units=echo.units, tightening=limit_m / model.problem.max_peb_m)
    return replace(best, warm=warm), refinement.best.peb_m


def _tightened(model: Model, start: Setting, units: int) -> Design:
    problem = model.problem
    within = partial(_within, model, start, TraceEcho(problem, units))
    first, bound_m = within(problem.max_peb_m)
    if first.peb_met or model.options.objective != "isac":
        return first
    # Where even the bound misses the limit, all the power goes to one axis, and a looser limit does better.
    bound_m *= 1 if bound_m <= problem.max_peb_m else 1 / _TIGHTENINGS[-1]
    return _best([first, _searched(lambda factor: within(factor * bound_m)[0], _TIGHTENINGS, (1.7, 0.6))])


def _squinted(model: Model, squint: float) -> Design:
    """Sequential lobing: the slots lean up and down, each panel in its own order, and the chains sideways."""
    problem, side = model.problem, model.network.rx
    slot, chain = np.arange(problem.slots)[:, None], np.arange(side.panel.chains if side.links else 1)
    up, sideways = (-1.0) ** (slot // 2 + chain), (-1.0) ** (slot + chain)
    heard = _squinted_beams(problem.radio.rx, problem.points_m, squint * sideways, squint * up)
    echo = _squinted_beams(
        problem.radio.tx, problem.points_m, np.zeros(problem.slots), squint * (-1.0) ** slot[:, 0]
    )
    downlink, rx_phases = unit(problem.downlink.conj()), rx_phases_for(side, heard)
    # In phase, the two beams help each other wherever they overlap.
    echo = echo * np.exp(-1j * np.angle(np.vdot(downlink, echo.mean(0))))

    def shared(share: float) -> Design:
        wanted = unit(np.sqrt(1 - share) * downlink + np.sqrt(share) * echo)
        return _verified(model, _nulled(model, wanted, rx_phases), "SNR baseline (reconstruction)")

    return _searched(shared, _SHARES, (0.3, 0.55, 0.75, 0.87))


def _squinted_beams(aperture: Aperture, points_m: Real, sideways: Real, up: Real) -> Complex:
    """Matched beams (..., element), turned off the points by phase slopes of these RMS sizes."""
    offsets_m = aperture.panel.positions_m - aperture.centre_m
    x, _, z = (offsets_m / (offsets_m.std(0) + 1e-12)).T
    matched = unit(aperture.envelope(points_m)[:, 0]).sum(0).conj()
    return unit(matched * np.exp(1j * (sideways[..., None] * x + up[..., None] * z)))


def _searched(solve: Callable[[float], Design], coarse: Iterable[float], finer: Iterable[float]) -> Design:
    """The best design at the `coarse` values, and then at each of `finer` times the best value so far."""
    designs = {value: solve(value) for value in coarse}
    for factor in finer:
        value = factor * max(designs, key=lambda value: designs[value].merit)
        designs[value] = solve(value)
    return _best(designs.values())


def _nulled(model: Model, wanted: Complex, rx_phases: Real) -> Setting:
    """`wanted` less what reaches the combiner. What the codebook then lets through is taken out again."""
    network, coupling = model.network, model.leakage.coupling
    if network.rx.links:
        leaks = [span(rows, 1e-6) for rows in model.leakage.exposure(network.rx.weights(rx_phases)[0])]
    else:
        strong = np.linalg.norm(coupling.leading, axis=1) ** 2 * model.problem.max_power_w
        leaks = [unit(coupling.leading[strong > model.problem.max_si_w])] * network.slots

    def leaking(radiated: Complex) -> Complex:
        return np.array([(rows @ each) @ rows.conj() for rows, each in zip(leaks, radiated, strict=True)])

    wanted = wanted - leaking(wanted)
    settings = [from_radiated(model, wanted, rx_phases)]
    for nulling in range(_NULLINGS + 1 if network.tx.links else 0):
        if nulling:
            wanted = wanted - leaking(network.shape(settings[-1]))
        phases, precoder = factorise(network.tx, settings[-1].tx_phases, wanted, 2, 5)
        settings.append(replace(settings[-1], tx_phases=phases, precoder=precoder))

    def excess(setting: Setting) -> float:
        applied = Applied(network, network.pack(setting))
        return float(model.leakage(applied.radiated, applied.weights).excess.clip(0).sum())

    return min(settings[1:] or settings, key=excess)


def _verified(model: Model, setting: Setting, name: str) -> Design:
    return verified(model, setting, WarmStart.of(model, setting), [], name)


def _best(designs: Iterable[Design]) -> Design:
    return reduce(lambda best, other: other if other.better_than(best) else best, designs)
