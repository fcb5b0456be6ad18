"""The designer's two entry points."""

import numpy as np

from twin.design.model import Model
from twin.design.options import Options
from twin.design.problem import Problem, check
from twin.design.refine import Refinement
from twin.design.result import Design
from twin.design.start import Warm, closed_form, resteer
from twin.design.verify import verified

_DEFAULTS = Options()
# How far inside its constraints a short refinement aims, so that it ends within them.
_QUICK_MARGIN = 0.03


def redesign(problem: Problem, previous: Design | None, options: Options = _DEFAULTS) -> Design:
    """A design in milliseconds, from `previous` or else from beams in closed form. It needs no CVXPY."""
    check(problem, options)
    model = Model(problem, options)
    start = None if previous is None else resteer(model, previous.warm)
    budget = options.warm_evaluations
    if start is None:
        refinement = Refinement(model, closed_form(model, np.random.default_rng(0)))
        refinement.run(3 * budget, _QUICK_MARGIN)
    else:
        refinement = Refinement(model, *start)
        refinement.run(budget, _QUICK_MARGIN)
    for _ in range(3):
        if not refinement.settled:
            refinement.run(budget // 3, 2 * _QUICK_MARGIN)
    unpack = model.network.unpack
    warm = Warm(
        unpack(refinement.last.vector),
        refinement.multipliers,
        problem.points_m.copy(),
        problem.downlink.copy(),
    )
    name = "closed-form start" if start is None else "warm start"
    return verified(model, unpack(refinement.best.vector), warm, refinement.history, name)
