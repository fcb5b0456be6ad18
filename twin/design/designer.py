"""The designer's two entry points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Literal

import numpy as np

from hwif.arrays import Real
from twin.design.bound import rate_bound
from twin.design.model import Model
from twin.design.network import Setting
from twin.design.options import Options
from twin.design.problem import Problem, check
from twin.design.refinement.refine import ROUND, Refinement
from twin.design.refinement.rounding import level_step, rounded
from twin.design.result import Design
from twin.design.start import Warm, closed_form, resteer
from twin.design.verify import verified
from twin.errors import InputError

MAX_REFERENCE_ELEMENTS = 64
_DEFAULTS = Options()
# How far inside its constraints a refinement aims, in the logarithm, so that it ends within them.
_QUICK_MARGIN, _FINE_MARGIN = 0.08, 0.002
_WORTH_MORE = 0.03
_AGREEMENT = 0.004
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

    The `reference` solver poses each relaxation on the full matrices. Raises `InputError` for a bad problem.
    """
    check(problem, options)
    _check_solver(problem, solver)
    # Importing CVXPY takes a second, which `redesign` must never pay.
    from twin.design.paper.alternation import alternate

    problem = _with_ends(problem, options, lambda ends: design(problem, ends, seed=seed))
    model = relaxed = Model(problem, options)
    if options.objective == "pareto":
        # The weighted sum is not convex, but its optimum is that of a PEB limit at its own PEB.
        limit_m = min(redesign(problem, None, options).peb_m, 1e6)
        relaxed = Model(replace(problem, max_peb_m=limit_m), options.model_copy(update={"objective": "isac"}))
    rng, name = np.random.default_rng(seed), _NAMES[problem.radio.tx.panel.architecture]
    name += ", reference solver" if solver == "reference" else ""
    history: list[tuple[float, float]] = []
    for index, setting in enumerate(alternate(relaxed, solver, rng)):
        result = verified(model, setting, _warm(model, setting, np.zeros(model.pebs.stop)), history, name)
        history = list(result.history) if index else []
    if refine:
        others = (closed_form(model, rng, vary=index > 2) for index in range(options.starts - 1))
        refined = _polished(_most_promising(model, chain([setting], others)), history, f"{name}, refined")
        result = refined if refined.better_than(result) else result
    return replace(result, rate_bound_bps_hz=max(rate_bound(model, search=True), result.rate_bps_hz))


def redesign(problem: Problem, previous: Design | None, options: Options = _DEFAULTS) -> Design:
    """A design in milliseconds, from `previous` or else from beams in closed form. It needs no CVXPY."""
    check(problem, options)
    if options.objective == "pareto" and problem.pareto_ends is None and previous is not None:
        problem = replace(problem, pareto_ends=previous.warm.pareto_ends)
    problem = _with_ends(problem, options, lambda ends: redesign(problem, None, ends))
    model = Model(problem, options)
    start = None if previous is None else resteer(model, previous.warm)
    budget, margin = options.warm_evaluations, _QUICK_MARGIN + _rounding_margin(model)
    if start is None:
        refinement = Refinement(model, closed_form(model, np.random.default_rng(0)))
        refinement.run(5 * budget, margin)
    else:
        refinement = Refinement(model, *start)
        refinement.run(budget // 2, margin)
        before = refinement.promise
        refinement.run(budget - budget // 2, margin)
        # A target that has moved far leaves more to gain.
        if refinement.promise - before > _WORTH_MORE * refinement.scale:
            refinement.run(budget // 2, margin)
    end = (4 if start else 12) * budget
    while not refinement.settled and refinement.evaluations < end:
        refinement.run(ROUND, margin + _QUICK_MARGIN)
    return _finished(refinement, [], "closed-form start" if start is None else "warm start", margin)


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


def _most_promising(model: Model, starts: Iterable[Setting]) -> Refinement:
    """Successive halving: refine every start a little, and the better half further, until one is left.

    If the first three head for the same score, there is no sign of a second optimum and no more are tried.
    """
    field: list[Refinement] = []
    for start in starts:
        field.append(Refinement(model, start))
        field[-1].run(4 * ROUND, _FINE_MARGIN)
        if len(field) == 3 and np.ptp([refinement.promise for refinement in field]) < _AGREEMENT:
            return max(field, key=lambda refinement: refinement.promise)
    while len(field) > 1:
        field = sorted(field, key=lambda refinement: -refinement.promise)[: (len(field) + 1) // 2]
        for refinement in field:
            refinement.hop()
            refinement.run(4 * ROUND, _FINE_MARGIN)
    return field[0]


def _polished(refinement: Refinement, history: Sequence[tuple[float, float]], name: str) -> Design:
    """Refine to the end. While the result misses a limit, by rounding or slow progress, aim further in."""
    model, best = refinement.model, None
    margin, budget = _FINE_MARGIN + _rounding_margin(model) / 8, model.options.cold_evaluations
    for _ in range(budget // 100):
        if refinement.hop():
            refinement.run(4 * ROUND, margin)
    for attempt in range(4):
        refinement.run(budget // 3 if attempt else budget, margin, tolerance=2e-4)
        result = _finished(refinement, history, name, margin, stages=5)
        best = result if best is None or result.better_than(best) else best
        if best.merit[:2] == (0, True):
            break
        if refinement.settled and refinement.priced_out and best.merit[0] == 0:
            break
        margin *= 3
    assert best is not None
    return best


def _rounding_margin(model: Model) -> float:
    return min(level_step(model) / 3, 0.3)


def _finished(
    refinement: Refinement, history: Sequence[tuple[float, float]], name: str, margin: float, stages: int = 0
) -> Design:
    model = refinement.model
    setting = model.network.unpack(refinement.best.vector)
    warm = _warm(model, setting, refinement.multipliers)
    if level_step(model):
        setting = rounded(model, setting, refinement.multipliers, margin, stages)
    return verified(model, setting, warm, [*history, *refinement.history], name)


def _warm(model: Model, setting: Setting, multipliers: Real) -> Warm:
    problem = model.problem
    return Warm(setting, multipliers, problem.points_m.copy(), problem.downlink.copy(), problem.pareto_ends)
