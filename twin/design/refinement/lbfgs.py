"""Limited-memory BFGS that outlives changes to its objective and its metric.

SciPy's L-BFGS-B takes no preconditioner, forgets its memory between calls, and costs more per step than
the designer's objective does.
"""

from collections.abc import Callable

import numpy as np

from hwif.arrays import Real

# A step with less curvature than this, for its size, would make the inverse Hessian nearly singular.
_LEAST_CURVATURE = 1e-6
# The preconditioner aims at a scale of one, so far more than that is noise.
_MAX_SCALE = 10.0


def capped(wanted: Real, cap: float) -> Real:
    """The nearest multipliers to `wanted` that are not negative and sum to at most `cap`."""
    active = np.maximum(wanted, 0)
    if active.sum() <= cap:
        return active
    ranked = np.sort(wanted)[::-1]
    return np.asarray(np.maximum(wanted - ((ranked.cumsum() - cap) / np.arange(1, len(ranked) + 1)).max(), 0))


class Lbfgs:
    """The inverse Hessian in compact form, over a ring of the latest steps."""

    def __init__(self, size: int, depth: int) -> None:
        self._steps, self._changes = np.zeros((depth, size)), np.zeros((depth, size))
        self._curvatures = np.zeros(depth)
        self._inverse = np.zeros((depth, depth))
        """Of the triangle of steps · changes, in the ring's order."""
        self._next = 0
        self.scale = 0.1

    def forget(self) -> None:
        self._inverse[:] = 0

    def learn(self, step: Real, change: Real, metric: Callable[[Real], Real]) -> None:
        """Take in a step and the change of gradient over it."""
        curvature, size = float(step @ change), float(change @ metric(change))
        if not curvature > _LEAST_CURVATURE * size > 0:
            self.scale = min(2 * self.scale, _MAX_SCALE)
            return
        self.scale = min(curvature / size, _MAX_SCALE)
        i, self._next = self._next, (self._next + 1) % len(self._curvatures)
        self._steps[i], self._changes[i], self._curvatures[i] = step, change, curvature
        self._inverse[i] = self._inverse[:, i] = 0
        self._inverse[:, i] = self._inverse @ (self._steps @ change) / -curvature
        self._inverse[i, i] = 1 / curvature

    def direction(self, gradient: Real, metric: Callable[[Real], Real]) -> Real:
        """The quasi-Newton step, from a first guess of `scale · metric` for the inverse Hessian."""
        along = self._inverse @ (self._steps @ gradient)
        rest = metric(along @ self._changes - gradient)
        rest *= self.scale
        return np.asarray(
            rest - ((self._curvatures * along + self._changes @ rest) @ self._inverse) @ self._steps
        )
