"""Refinement of all phases and precoders together, by an augmented Lagrangian.

Each round minimises -w·R + Σ (μ·g + ρ·g²/2) over the active constraints g ≤ 0 of the `Model`, by L-BFGS, and
then sets each multiplier μ to μ + ρ·g. The constants here are tuned, unless a source is given.

The PEB's multipliers share a cap, its price. A limit within reach is then met exactly, and one out of reach
turns into the least worst-case PEB above the rate's floor, with no change of method in between.
"""

import math

import numpy as np

from hwif.arrays import Mask, Real
from twin.design.formulation.model import Evaluation, Model
from twin.design.formulation.network import Setting
from twin.design.refinement.lbfgs import Lbfgs, capped
from twin.design.refinement.preconditioner import Preconditioner

ROUND = 8
"""Evaluations between updates of the multipliers."""
# Steps that L-BFGS remembers, as SciPy's does.
_DEPTH = 10
# A penalty is at least this many times its multiplier.
_PENALTY = 4.0
# It is also at least this stiff beside the objective.
_PEB_STIFFNESS, _LEAK_STIFFNESS = 4.0, 8.0
# Above this stiffness, taking the SI's directions out of the metric is worth its cost.
_STIFF = 100.0
# The most that a multiplier grows in a round, which may have ended far from its minimum.
_GROWTH = 3.0
# The floor comes before the PEB limit, so its price is a hundred times `PEB_PRICE`.
_FLOOR_PRICE = 3000.0
# The longest step, as a relative change of the weights.
_MAX_STEP = 0.5
# Armijo's sufficient decrease, at its usual value, and the trials after which the memory is dropped instead.
_ARMIJO, _BACKTRACKS = 1e-4, 6
# Rounds between updates of the variables' scales, and of the constraints' slopes. Both change slowly.
_RESCALE_ROUNDS, _SLOPE_ROUNDS = 8, 4
# A penalty that grows by more than this makes the remembered curvature wrong.
_FORGET_GROWTH = 2.9
# Charged in log PEB² for any miss, so that a design that meets the limit wins over one that just misses it.
_MISS_STEP = 0.01
# The share of its price from which the PEB counts as out of reach.
_FULL_PRICE = 0.99
# The other phases adapt to a flip, so only this share of its curvature is charged.
_FLIP_CURVATURE = 0.8
# The effects of flips add, so only one variable in this many flips at once.
_VARIABLES_PER_FLIP = 30
# The RX phases are scaled as if the PEB had at least this share of the objective.
_LEAST_PEB_SHARE = 0.3
# The most that a slot's leakage is worth beside the objective, since turning the slot down always cures it.
_LEAK_PRICE = 8


class Refinement:
    """A descent that can be continued. `best` is the best point so far, once scaled into the SI limits."""

    def __init__(
        self, model: Model, start: Setting, multipliers: Real | None = None, frozen: Mask | None = None
    ) -> None:
        self.model = model
        network = model.network
        vector = network.pack(start)
        self._lower, self._upper = network.lower, network.upper
        if frozen is not None:
            self._lower = np.where(frozen, vector, self._lower)
            self._upper = np.where(frozen, vector, self._upper)
        # Only the span of the vector that has bounds is checked against them.
        bounded = np.flatnonzero(np.isfinite(self._upper))
        self._bounded = slice(bounded[0], bounded[-1] + 1)
        self.last = self.best = model(vector)
        self.score = self._score(self.best)
        self.multipliers = np.zeros(model.pebs.stop) if multipliers is None else multipliers
        self.history: list[tuple[float, float]] = []
        self.evaluations = 1
        self.scale = 1.0
        """How much the score depends on the logarithm of the power."""
        self._memory = Lbfgs(len(vector), _DEPTH)
        self._penalties = np.zeros(model.pebs.stop)
        self._margin = 0.0
        self._rounds = 0

    def run(self, evaluations: int, margin: float, tolerance: float = 0.0, patience: int = 3) -> None:
        """Descend, aiming `margin` inside each constraint, until the budget is spent.

        It ends early once `patience` settled rounds in a row have each moved the score by under `tolerance`.
        """
        self._margin = margin
        end, converged_rounds = self.evaluations + evaluations, 0
        while self.evaluations < end and converged_rounds < patience:
            before = self._score(self.last)
            self._condition()
            rounds = max(round((end - self.evaluations) / ROUND), 1)
            self._descend(self.evaluations + (end - self.evaluations) // rounds)
            self.multipliers = np.minimum(self._merit(self.last)[1], self._ceiling)
            if self.model.senses:
                self.history.append((self.last.rate / math.log(2), self.last.peb_m))
            still = abs(self._score(self.last) - before) < tolerance * self.scale and self.settled
            converged_rounds = converged_rounds + 1 if still else 0

    def flip_end_phases(self) -> bool:
        """Move phases that rest at one end of a partial circle to the other, where that looks better.

        No descent crosses the gap. Returns whether any phase moved.
        """
        point = self.last
        ends = (np.abs(point.vector) == self._upper) & (self._upper > 0) & (self._lower < self._upper)
        if not self._rounds or not ends.any():
            return False
        active = self._merit(point)[1]
        slopes = self._gradient(point, active, radial=True) - 1j * self._gradient(point, active)
        jumps = np.exp(-2j * point.vector) - 1
        gains = -(slopes * jumps).real - _FLIP_CURVATURE * np.abs(jumps) ** 2 / (2 * self._diagonal)
        moving = np.argsort(np.where(ends, -gains, 0))[
            : min((gains[ends] > 0).sum(), len(ends) // _VARIABLES_PER_FLIP + 1)
        ]
        if not len(moving):
            return False
        vector = point.vector.copy()
        vector[moving] *= -1
        self.last = self._try(vector)
        return True

    @property
    def settled(self) -> bool:
        """Whether the best point keeps the rate's floor, and the PEB limit unless that is out of reach."""
        model = self.model
        shortfall, excess = self._scaled(self.best)
        floor_kept = not model.problem.min_rate_bps_hz or self.best.excess[0] + shortfall <= 0
        return bool(floor_kept and (excess <= 0 or self.peb_at_full_price))

    @property
    def peb_at_full_price(self) -> bool:
        """Whether the PEB has reached its full price."""
        return bool(self.multipliers[self.model.pebs].sum() >= _FULL_PRICE * self.model.peb_price)

    @property
    def predicted_score(self) -> float:
        """The score that this descent is heading for, with each miss charged at twice its multiplier."""
        point = self.last
        cost = self.multipliers @ point.excess
        if not self.peb_at_full_price:
            cost += self.multipliers @ np.maximum(point.excess, 0)
        return float(self.model.rate_weight * point.rate - cost)

    def _scaled(self, point: Evaluation) -> tuple[float, float]:
        """At most, the rate lost and the PEB's excess, once each slot is turned down to its SI limits."""
        model, excess, slots = self.model, point.excess.tolist(), self.model.network.slots
        over = [max(0, *excess[1 + slot : model.leaks.stop : slots]) for slot in range(slots)]
        return 2 * model.rate_slope * sum(over) / slots, max(excess[model.pebs]) + 2 * max(over)

    def _score(self, point: Evaluation) -> float:
        model = self.model
        shortfall, excess = self._scaled(point)
        missed = model.peb_price * (excess + _MISS_STEP) if excess > 0 else 0.0
        below = max(point.excess[0] + shortfall, 0) if model.problem.min_rate_bps_hz else 0.0
        return float(model.rate_weight * (point.rate - shortfall) - missed - _FLOOR_PRICE * below)

    def _condition(self) -> None:
        """Fit the metric and the penalties to the multipliers, whose sizes span many decades."""
        model, network, point = self.model, self.model.network, self.last
        if self._rounds % _RESCALE_ROUNDS == 0:
            self._reach = network.reach(point.applied)
        for_peb = self.multipliers[model.pebs].sum() if model.options.objective == "isac" else model.peb_price
        for_peb *= point.peb_slope
        total = (model.rate_weight + self.multipliers[0]) * model.rate_slope + for_peb
        self.scale = total
        self._diagonal = self._reach * (network.slots / 2 / total)
        # Only the PEB curves the RX phases. Still longer steps there would upset the SI in second order.
        self._diagonal[network.parts[3]] *= total / max(for_peb, _LEAST_PEB_SHARE * total)
        if self._rounds % _SLOPE_ROUNDS == 0:
            # The slots have separate variables, so one gradient gives their leakages' mean slope.
            leaks, peb = np.zeros((2, model.pebs.stop))
            leaks[model.leaks] = np.exp(point.excess[model.leaks])
            peb[model.pebs.start + point.excess[model.pebs].argmax()] = 1
            self._slopes = total * self._slope(leaks) / network.slots, total * self._slope(peb)
        self._rounds += 1

        least = np.full(model.pebs.stop, _PEB_STIFFNESS * total / max(self._slopes[1], 1))
        least[model.leaks] = _LEAK_STIFFNESS * total / max(self._slopes[0], 1)
        least[0] = _PENALTY * total / model.rate_slope**2
        self._ceiling = _GROWTH * np.maximum(self.multipliers, 3 * least)
        if model.options.objective != "isac":
            self._ceiling[model.pebs] = np.inf
        # A penalty falls only slowly, or a limit that is slack for one round is overrun in the next.
        penalties = np.maximum(np.maximum(least, self._penalties / 2), _PENALTY * self.multipliers)
        penalties[model.pebs] = max(penalties[model.pebs].max(), _PENALTY * for_peb / 2 / point.peb_slope**2)
        if (penalties > _FORGET_GROWTH * self._penalties).any():
            self._memory.forget()
        self._penalties = penalties
        self._stiff_above = _STIFF * total / (self._slopes[0] + 1e-100)
        self._prices = np.full(model.pebs.stop, np.inf)
        self._prices[model.leaks] = _LEAK_PRICE * total
        self._prices[0] = _FLOOR_PRICE if model.problem.min_rate_bps_hz else 0.0

    def _slope(self, multipliers: Real) -> float:
        gradient = self.last.applied.pullback(*self.last.gradient(0.0, multipliers))
        return float(gradient @ (self._diagonal * gradient))

    def _merit(self, point: Evaluation) -> tuple[float, Real]:
        """The augmented Lagrangian, and its slope in each constraint. Leakage counts as an amplitude."""
        model = self.model
        excess = point.excess + self._margin
        # The rate settles sooner than the rest, and a floor near its bound has little room.
        excess[0] -= self._margin / 2
        excess[model.leaks] = np.expm1(excess[model.leaks])
        wanted = self.multipliers + self._penalties * excess
        active = np.minimum(np.maximum(wanted, 0), self._prices)
        active[model.pebs] = capped(wanted[model.pebs], model.peb_price)
        moved = active - self.multipliers
        value = active @ excess - moved @ (moved / self._penalties) / 2 - model.rate_weight * point.rate
        return float(value), active

    def _gradient(self, point: Evaluation, active: Real, radial: bool = False) -> Real:
        weights = active.copy()
        weights[self.model.leaks] *= np.exp(point.excess[self.model.leaks] + self._margin)
        return point.applied.pullback(*point.gradient(self.model.rate_weight, weights), radial)

    def _try(self, vector: Real) -> Evaluation:
        part = self._bounded
        np.minimum(np.maximum(vector[part], self._lower[part]), self._upper[part], out=vector[part])
        point = self.model(vector)
        self.evaluations += 1
        if (score := self._score(point)) > self.score:
            self.best, self.score = point, score
        return point

    def _descend(self, end: int) -> None:
        """Projected quasi-Newton steps with backtracking, until `end` evaluations have been spent."""
        model, memory, point, part = self.model, self._memory, self.last, self._bounded
        analog = slice(1, 1 + model.network.slots)
        value, active = self._merit(point)
        gradient = self._gradient(point, active)
        while self.evaluations < end:
            here, free = point.vector, np.ones(len(gradient))
            free[part] = np.where(
                gradient[part] < 0, here[part] < self._upper[part], here[part] > self._lower[part]
            )
            curvatures = np.maximum(self._penalties[analog], active[analog] / (point.leak.modelled + 1e-9))
            stiff = curvatures.max() > self._stiff_above
            metric = Preconditioner(model, point, self._diagonal * free, curvatures if stiff else None)
            direction = memory.direction(gradient * free, metric) * free
            size = math.sqrt(direction @ (direction / self._reach) / model.network.slots)
            length = min(1.0, _MAX_STEP / (size + 1e-300))
            for _ in range(_BACKTRACKS):
                trial = self._try(here + length * direction)
                step = trial.vector - here
                expected = min(float(gradient @ step), 0.0)
                reached, trial_active = self._merit(trial)
                if reached <= value + _ARMIJO * expected:
                    break
                length *= min(max(0.1, -expected / (2 * (reached - value - expected))), 0.5)
            else:
                memory.forget()
                memory.scale = max(memory.scale * 0.1, 1e-12)
                continue
            point, value, active = trial, reached, trial_active
            previous, gradient = gradient, self._gradient(point, active)
            memory.learn(step, (gradient - previous) * free, metric)
        self.last = point
