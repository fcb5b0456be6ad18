"""The entry points: a whole design, a quick redesign, and the verification of anyone's beams."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Literal

import numpy as np

from hwif import Beams
from twin.design.formulation.bound import rate_bound
from twin.design.formulation.model import Model
from twin.design.formulation.network import Setting
from twin.design.formulation.start import WarmStart, closed_form, resteer
from twin.design.options import Options
from twin.design.problem import Problem, check, with_coupling
from twin.design.refinement.lagrangian import ROUND, Refinement
from twin.design.refinement.rounding import level_step, rounded
from twin.design.result import Design
from twin.design.selection import select
from twin.design.verification import check_form, verified, verified_beams
from twin.errors import InputError
from twin.physics.codebook import has_codebook

MAX_REFERENCE_ELEMENTS = 64
"""The reference solver already takes more than seven minutes for a panel of this size."""
_DEFAULTS = Options()
# How far inside its constraints a refinement aims, in the logarithm, so that it ends within them.
_QUICK_MARGIN, _FINE_MARGIN = 0.08, 0.002
# The next three are tuned, and are in nats of rate. A warm start goes on if its second half gained the first.
_WORTH_MORE = 0.03
# Starts whose predicted scores differ by less than this, 0.006 bit/s/Hz, head for the same optimum.
_AGREEMENT = 0.004
# A round that gains less than this has converged.
_CONVERGED = 2e-4
# In warm budgets: a start in closed form, and the most that a warm and a cold redesign may spend.
_COLD_BUDGETS, _MAX_WARM_BUDGETS, _MAX_COLD_BUDGETS = 5, 4, 12
# A whole design that misses a limit tries again, with a margin this many times as wide.
_ATTEMPTS, _MARGIN_GROWTH = 4, 3
# Five halvings leave 3% of the phases to be rounded at once.
_ROUNDING_STAGES = 5
# Rounding errs by 0.29 of a step, RMS. The cap keeps coarse shifters from aiming far inside the limits.
_STEPS_PER_MARGIN, _MAX_ROUNDING_MARGIN = 3, 0.3
# Stands in for an infinite PEB, and is the largest limit that a scenario may set.
_LOOSEST_PEB_M = 1e6
_NAMES = {
    "fcps": "Algorithm 1",
    "pcps": "Algorithm 2 on phase shifters",
    "pcm": "Algorithm 2",
    "fda": "TX relaxation",
}


def design(
    problem: Problem,
    options: Options = _DEFAULTS,
    *,
    solver: Literal["fast", "reference"] = "fast",
    refine: bool = True,
    seed: int = 0,
) -> Design:
    """The paper's whole algorithm for the problem's hardware, then refinement from it and other starts.

    By default it maximises the mean rate over the slots, within the limits on power, SI and PEB.
    The `reference` solver poses each relaxation on the full matrices. Raises `InputError` for a bad problem.
    With a fixed codebook, it chooses among the beams instead.
    """
    check(problem, options)
    _check_solver(problem, solver)
    if has_codebook(problem.radio):
        return redesign(problem, None, options)
    # Importing CVXPY takes a second, which `redesign` must never pay.
    from twin.design.paper.alternation import alternate

    problem = with_coupling(problem)
    problem = _with_ends(problem, options, lambda ends: design(problem, ends, seed=seed))
    model = relaxed = Model(problem, options)
    if options.objective == "pareto":
        # The weighted sum is not convex, but its optimum is that of a PEB limit at its own PEB.
        limit_m = min(redesign(problem, None, options).peb_m, _LOOSEST_PEB_M)
        relaxed = Model(
            replace(problem, max_peb_m=limit_m, min_echo_snr=0.0),
            options.model_copy(update={"objective": "isac"}),
        )
    rng, name = np.random.default_rng(seed), _NAMES[problem.radio.tx.panel.architecture]
    name += ", reference solver" if solver == "reference" else ""
    history: list[tuple[float, float]] = []
    for index, setting in enumerate(alternate(relaxed, solver, rng)):
        result = verified(model, setting, WarmStart.of(model, setting), history, name)
        history = list(result.history) if index else []
    if refine:
        others = (closed_form(model, rng, vary=index > 2) for index in range(options.starts - 1))
        refined = _polished(_successive_halving(model, chain([setting], others)), history, f"{name}, refined")
        result = refined if refined.better_than(result) else result
    return replace(result, rate_bound_bps_hz=max(rate_bound(model, search=True), result.rate_bps_hz))


def redesign(problem: Problem, previous: Design | None, options: Options = _DEFAULTS) -> Design:
    """A design in milliseconds, from `previous` or else from beams in closed form. It needs no CVXPY."""
    model = Model(posed(problem, options, previous), options)
    if has_codebook(problem.radio):
        return select(model)
    warm = _warm_start(previous)
    start = None if warm is None else resteer(model, warm)
    budget, margin = options.warm_evaluations, _QUICK_MARGIN + _rounding_margin(model)
    if start is None:
        refinement = Refinement(model, closed_form(model, np.random.default_rng(0)))
        refinement.run(_COLD_BUDGETS * budget, margin)
    else:
        refinement = Refinement(model, *start)
        refinement.run(budget // 2, margin)
        before = refinement.predicted_score
        refinement.run(budget - budget // 2, margin)
        # A target that has moved far leaves more to gain.
        if refinement.predicted_score - before > _WORTH_MORE * refinement.scale:
            refinement.run(budget // 2, margin)
    end = (_MAX_WARM_BUDGETS if start else _MAX_COLD_BUDGETS) * budget
    while not refinement.settled and refinement.evaluations < end:
        refinement.run(ROUND, margin + _QUICK_MARGIN)
    return _finished(refinement, [], "closed-form start" if start is None else "warm start", margin)


def verify(problem: Problem, beams: Beams, options: Options = _DEFAULTS) -> Design:
    """Any beams, put on the codebook and turned down into the power and SI limits, with what they reach.

    No slot is turned up. Raises `InputError` for a bad problem, and for beams of the wrong type or shape,
    or that are not finite.
    """
    problem = posed(problem, options)
    check_form(problem, beams)
    return verified_beams(Model(problem, options), beams)


def posed(problem: Problem, options: Options, previous: Design | None = None) -> Problem:
    """The problem, checked, with H_SI's factors and the Pareto ends, from `previous` where it has them."""
    check(problem, options)
    warm = _warm_start(previous)
    problem = with_coupling(problem, None if warm is None else warm.si_factors)
    if options.objective == "pareto" and problem.pareto_ends is None and warm is not None:
        problem = replace(problem, pareto_ends=warm.pareto_ends)
    return _with_ends(problem, options, lambda ends: redesign(problem, None, ends))


def _warm_start(previous: Design | None) -> WarmStart | None:
    return previous.warm if previous is not None and isinstance(previous.warm, WarmStart) else None


def _check_solver(problem: Problem, solver: str) -> None:
    if solver not in ("fast", "reference"):
        raise InputError(f"There is no solver {solver!r}. Use fast or reference.")
    if solver == "reference" and (elements := max(problem.si_channel.shape)) > MAX_REFERENCE_ELEMENTS:
        raise InputError(
            f"The reference solver cannot finish {elements} elements a panel: its time grows as their sixth "
            f"power, and its memory as their fourth. Use the fast solver, or lower node.elements_per_chain "
            f"to at most {MAX_REFERENCE_ELEMENTS} elements in all (32 take about half a minute)."
        )


def _with_ends(problem: Problem, options: Options, solve: Callable[[Options], Design]) -> Problem:
    """The problem with the two designs that scale the Pareto objective, if it needs and lacks them."""
    if options.objective != "pareto" or problem.pareto_ends is not None:
        return problem
    rate, peb = (solve(options.model_copy(update={"objective": end})) for end in ("rate", "peb"))
    return replace(problem, pareto_ends=((rate.rate_bps_hz, rate.peb_m), (peb.rate_bps_hz, peb.peb_m)))


def _successive_halving(model: Model, starts: Iterable[Setting]) -> Refinement:
    """Successive halving: refine every start a little, and the better half further, until one is left.

    If the first three head for the same score, there is no sign of a second optimum and no more are tried.
    """
    field: list[Refinement] = []
    for start in starts:
        field.append(Refinement(model, start))
        field[-1].run(4 * ROUND, _FINE_MARGIN)
        if len(field) == 3 and np.ptp([refinement.predicted_score for refinement in field]) < _AGREEMENT:
            return max(field, key=lambda refinement: refinement.predicted_score)
    while len(field) > 1:
        field = sorted(field, key=lambda refinement: -refinement.predicted_score)[: (len(field) + 1) // 2]
        for refinement in field:
            refinement.flip_end_phases()
            refinement.run(4 * ROUND, _FINE_MARGIN)
    return field[0]


def _polished(refinement: Refinement, history: Sequence[tuple[float, float]], name: str) -> Design:
    """Refine to the end. While the result misses a limit, by rounding or slow progress, aim further in."""
    model, best = refinement.model, None
    margin, budget = _FINE_MARGIN + _rounding_margin(model) / 8, model.options.cold_evaluations
    for _ in range(budget // 100):
        if refinement.flip_end_phases():
            refinement.run(4 * ROUND, margin)
    for attempt in range(_ATTEMPTS):
        refinement.run(budget // 3 if attempt else budget, margin, tolerance=_CONVERGED)
        result = _finished(refinement, history, name, margin, stages=_ROUNDING_STAGES)
        best = result if best is None or result.better_than(best) else best
        if best.merit[:2] == (0, True):
            break
        if refinement.settled and refinement.peb_at_full_price and best.merit[0] == 0:
            break
        margin *= _MARGIN_GROWTH
    assert best is not None
    return best


def _rounding_margin(model: Model) -> float:
    return min(level_step(model) / _STEPS_PER_MARGIN, _MAX_ROUNDING_MARGIN)


def _finished(
    refinement: Refinement, history: Sequence[tuple[float, float]], name: str, margin: float, stages: int = 0
) -> Design:
    model = refinement.model
    setting = model.network.unpack(refinement.best.vector)
    warm = WarmStart.of(model, setting, refinement.multipliers)
    if level_step(model):
        setting = rounded(model, setting, refinement.multipliers, margin, stages)
    return verified(model, setting, warm, [*history, *refinement.history], name)
