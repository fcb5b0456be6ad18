"""Refinement of all phases and precoders together, by an augmented Lagrangian.

The PEB's multipliers share a cap, its price. A limit within reach is then met exactly, and one out of reach
turns into the least worst-case PEB above the rate's floor, with no change of method in between.
"""

import math

import numpy as np

from hwif.arrays import Mask, Real
from twin.design.descent import Memory
from twin.design.model import Model, Point
from twin.design.network import Setting

# Evaluations between updates of the multipliers.
_ROUND = 8
_DEPTH = 12
# Each penalty is at least this many times its multiplier, and this stiff beside the objective.
_PENALTY = 4.0
_STIFFNESS = 4.0
_FLOOR_PRICE = 3000.0
# The longest step, as a relative change of the weights.
_STRIDE = 0.5
_RX = 1.0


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
            self._lower, self._upper = (
                np.where(frozen, vector, self._lower),
                np.where(frozen, vector, self._upper),
            )
        self.last = self.best = model(vector)
        self.score = self._score(self.best)
        self.multipliers = np.zeros(model.pebs.stop) if multipliers is None else multipliers
        self.history: list[tuple[float, float]] = []
        self.evaluations = 1
        self._memory = Memory(len(vector), _DEPTH)
        self._margin = 0.0
        self._rounds = 0

    def run(self, evaluations: int, margin: float, tolerance: float = 0.0) -> None:
        """Descend, aiming `margin` inside each constraint, until the budget ends or the score settles."""
        self._margin = margin
        end, calm = self.evaluations + evaluations, 0
        while self.evaluations < end and calm < 3:
            before = self._score(self.last)
            self._condition()
            rounds = max(round((end - self.evaluations) / _ROUND), 1)
            self._descend(self.evaluations + (end - self.evaluations) // rounds)
            self.multipliers = self._merit(self.last)[1]
            worst = float(self.last.excess[self.model.pebs].max()) + self.model.log_limit
            self.history.append((self.last.rate / math.log(2), math.exp(worst / 2)))
            calm = calm + 1 if abs(self._score(self.last) - before) < tolerance else 0

    @property
    def settled(self) -> bool:
        """Whether the best point keeps the rate's floor, and the PEB limit unless that is out of reach."""
        model = self.model
        shortfall, excess = self._scaled(self.best)
        priced_out = self.multipliers[model.pebs].sum() >= 0.99 * model.peb_price
        return bool(self.best.excess[0] + shortfall <= 0 and (excess <= 0 or priced_out))

    def _scaled(self, point: Point) -> tuple[float, float]:
        """At most, the rate lost and the PEB's excess, once each slot is turned down to its SI limits."""
        model = self.model
        over = np.maximum(point.excess[model.leaks], 0).reshape(-1, model.network.slots).max(0).tolist()
        return 2 * model.rate_slope * sum(over) / len(over), point.excess[model.pebs].max() + 2 * max(over)

    def _score(self, point: Point) -> float:
        model = self.model
        shortfall, excess = self._scaled(point)
        missed = (model.peb_price * excess + 0.05) if excess > 0 else 0.0
        below = max(point.excess[0] + shortfall, 0) if model.problem.min_rate_bps_hz else 0.0
        return float(model.rate_weight * (point.rate - shortfall) - missed - _FLOOR_PRICE * below)

    def _condition(self) -> None:
        """Fit the metric and the penalties to the multipliers, whose sizes span many decades."""
        model, network, point = self.model, self.model.network, self.last
        if self._rounds % 8 == 0:
            self._reach = network.reach(network.unpack(point.vector))
        for_rate = (model.rate_weight + self.multipliers[0]) * model.rate_slope
        for_peb = self.multipliers[model.pebs].sum()
        if model.options.objective != "isac":
            for_peb = model.peb_price
        total = for_rate + for_peb
        self._metric = self._reach * (network.slots / 2 / total)
        self._metric[network.parts[3]] *= _RX * total / max(for_peb, 3e-3 * total)
        if self._rounds % 4 == 0:
            self._softness = np.ones(model.pebs.stop)
            # The slots' leakages have separate variables, so one gradient gives their mean slope.
            probe = np.zeros(model.pebs.stop)
            probe[model.leaks] = np.exp(np.minimum(point.excess[model.leaks], 0))
            self._softness[model.leaks] = total * self._slope(probe) / network.slots
            probe = np.zeros(model.pebs.stop)
            probe[model.pebs.start + point.excess[model.pebs].argmax()] = 1
            self._softness[model.pebs] = total * self._slope(probe)
        self._rounds += 1
        self._penalties = np.maximum(
            _STIFFNESS * total / np.maximum(self._softness, 1), _PENALTY * self.multipliers
        )
        self._penalties[0] = _PENALTY * total / model.rate_slope**2
        self._penalties[model.pebs] = max(self._penalties[model.pebs].max(), _PENALTY * for_peb / 2)

    def _slope(self, multipliers: Real) -> float:
        gradient = self.last.gradient(0.0, multipliers)
        return float(gradient @ (self._metric * gradient))

    def _merit(self, point: Point) -> tuple[float, Real]:
        """The augmented Lagrangian, and the multipliers that its gradient has."""
        model = self.model
        excess = point.excess + self._margin
        wanted = self.multipliers + self._penalties * excess
        active = np.maximum(wanted, 0)
        active[0] = min(active[0], _FLOOR_PRICE) if model.problem.min_rate_bps_hz else 0.0
        if active[model.pebs].sum() > model.peb_price:
            ranked = np.sort(wanted[model.pebs])[::-1]
            cut = ((ranked.cumsum() - model.peb_price) / np.arange(1, len(ranked) + 1)).max()
            active[model.pebs] = np.maximum(wanted[model.pebs] - cut, 0)
        moved = active - self.multipliers
        value = active @ excess - moved @ (moved / self._penalties) / 2 - model.rate_weight * point.rate
        return float(value), active

    def _descend(self, end: int) -> None:
        """Projected quasi-Newton steps with backtracking, until `end` evaluations have been spent."""
        model, memory, point = self.model, self._memory, self.last
        value, active = self._merit(point)
        gradient = point.gradient(model.rate_weight, active)
        while self.evaluations < end:
            here = point.vector
            free = ~(((here >= self._upper) & (gradient <= 0)) | ((here <= self._lower) & (gradient >= 0)))
            metric = self._metric * free
            direction = memory.direction(gradient * free, metric) * free
            size = math.sqrt(direction @ (direction / self._reach) / model.network.slots)
            length = min(1.0, _STRIDE / (size + 1e-300))
            for _ in range(6):
                trial = model(np.minimum(np.maximum(here + length * direction, self._lower), self._upper))
                self.evaluations += 1
                if (score := self._score(trial)) > self.score:
                    self.best, self.score = trial, score
                step = trial.vector - here
                expected = min(float(gradient @ step), 0.0)
                reached, active = self._merit(trial)
                if reached <= value + 1e-4 * expected:
                    break
                length *= min(max(0.1, -expected / (2 * (reached - value - expected))), 0.5)
            else:
                memory.forget()
                memory.scale = max(memory.scale * 0.1, 1e-12)
                continue
            previous, gradient = gradient, trial.gradient(model.rate_weight, active)
            memory.learn(step, (gradient - previous) * free, metric)
            point, value = trial, reached
        self.last = point
