"""The first guess at the inverse Hessian, which knows how stiff the SI is.

A tight limit leaves a thin tube of feasible weights, up to a million times stiffer across than along. The
few directions across it are known, so they are taken out by Woodbury's identity instead of being learnt.
"""

import numpy as np

from hwif.arrays import Real
from twin.design.formulation.model import Evaluation, Model


class Preconditioner:
    """(diagonal⁻¹ + Σ_slot curvature·JᵀJ)⁻¹, where J is the slope of a slot's SI over its limit."""

    def __init__(self, model: Model, point: Evaluation, diagonal: Real, curvatures: Real | None) -> None:
        self._diagonal, self._network = diagonal, model.network
        self._tx = self._rx = None
        if curvatures is None:
            return
        coupling, weights, slots = model.leakage.coupling, point.applied.weights, model.network.slots
        if weights is None:
            rows = np.broadcast_to(coupling.leading, (slots, *coupling.leading.shape))
        else:
            rows = model.leakage.exposure(weights)
        self._tx = point.applied.tx_slopes(rows)
        self._tx_scaled = self._tx * self._tx_part(diagonal)[:, None]
        gram = self._tx_scaled @ self._tx.swapaxes(1, 2)
        if weights is not None:
            self._rx = point.applied.rx_slopes(point.leak.incident)
            self._rx_scaled = self._rx * diagonal[model.network.parts[3]].reshape(*weights.shape[:2], 1, -1)
            chain = np.arange(weights.shape[1])
            blocks = gram.reshape(slots, *self._rx.shape[1:3], *self._rx.shape[1:3])
            blocks[:, chain, :, chain] += (self._rx_scaled @ self._rx.swapaxes(2, 3)).swapaxes(0, 1)
        ridge = model.problem.max_si_w / curvatures + 1e-12 * gram.trace(0, 1, 2)
        self._inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(gram.shape[-1]))

    def __call__(self, vector: Real) -> Real:
        step = self._diagonal * vector
        return step if self._tx is None else self._cancel(step, self._across(step))

    def _across(self, step: Real) -> Real:
        """J·step."""
        assert self._tx is not None
        across = self._tx @ self._tx_part(step)[..., None]
        if self._rx is not None:
            turns = step[self._network.parts[3]].reshape(*self._rx.shape[:2], -1, 1)
            across += (self._rx @ turns).reshape(across.shape)
        return np.asarray(across)

    def _cancel(self, step: Real, across: Real) -> Real:
        """Change `step`, in place and as little as possible, so as to take `across` out of the SI."""
        phases, precoder, _, rx = self._network.parts
        across = self._inverse @ across
        if self._rx is not None:
            step[rx] -= (across.reshape(*self._rx.shape[:2], 1, -1) @ self._rx_scaled).ravel()
        back = (across.swapaxes(1, 2) @ self._tx_scaled)[:, 0]
        step[phases] -= back[:, : phases.stop // len(back)].ravel()
        step[precoder] -= back[:, phases.stop // len(back) :].ravel()
        return step

    def _tx_part(self, vector: Real) -> Real:
        network = self._network
        return np.concatenate([vector[part].reshape(network.slots, -1) for part in network.parts[:2]], 1)
