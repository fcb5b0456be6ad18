"""The PEB at each point as a function of the weights, with its exact gradient."""

from collections.abc import Callable

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.problem import Problem

# Keeps a singular Fisher matrix invertible, so that a descent can leave it.
_RIDGE = 1e-14 * np.eye(3)


def digital_combiner(envelope: Complex, errors: bool) -> Complex:
    """Orthonormal rows (..., row, element) that keep all that a fully digital panel learns of one point.

    Element errors follow the echo's taper across the panel, which takes more rows.
    """
    if errors:
        taper = np.abs(envelope[..., :1, :]) ** 2
        taper = taper / (taper.mean(-1, keepdims=True) + 1e-300) - 1
        envelope = np.concatenate([envelope, envelope * taper], -2)
    return np.asarray(np.linalg.qr(envelope.swapaxes(-1, -2))[0].conj().swapaxes(-1, -2))


class Echo:
    """`fisher.position_information`, arranged for many evaluations at fixed points."""

    def __init__(self, problem: Problem) -> None:
        radio, errors = problem.radio, problem.uncertainty
        strength = problem.reflectivity * np.sqrt(problem.symbols / problem.slots / radio.ue_noise_w)
        self.outward = radio.tx.envelope(problem.points_m) * strength[:, None, None]
        """(point, 4, tx_element), scaled so that the noise has unit power."""
        self.back = radio.rx.envelope(problem.points_m)
        self._antenna_share = radio.antenna_noise_w / radio.ue_noise_w
        self._tx_errors = errors.tx_variance * np.abs(self.outward[:, :1]) ** 2
        self._rx_errors = errors.rx_variance * np.abs(self.back[:, :1]) ** 2
        self._errors = bool(errors.tx_variance or errors.rx_variance)
        if radio.rx.panel.architecture == "fda":
            rows = np.tile(digital_combiner(self.back, self._errors), (1, problem.slots, 1))
            self._digital_back = self.back @ rows.swapaxes(1, 2)
            self._digital_errors = (rows * self._rx_errors) @ rows.conj().swapaxes(1, 2)

    def criterion(self, information: Real) -> tuple[Real, Real]:
        """PEB² from each point's Fisher matrix, and how fast it falls with that matrix."""
        bound = np.linalg.inv(information)
        return np.abs(bound.trace(0, 1, 2)), bound @ bound

    def __call__(
        self, radiated: Complex, weights: Complex | None
    ) -> tuple[Real, Callable[[Real], tuple[Complex, Complex | None]]]:
        """log PEB² (point,), and the map from a weight on each to the gradients in both arguments."""
        points, slots = len(self.back), len(radiated)
        outward, back = self.outward.reshape(4 * points, -1), self.back.reshape(4 * points, -1)
        rows = None if weights is None else weights.reshape(-1, weights.shape[-1])
        heard = self._digital_back if rows is None else (back @ rows.T).reshape(points, 4, -1)
        chains = heard.shape[-1] // slots
        sent = (outward @ radiated.T).reshape(points, 4, slots).repeat(chains, -1)
        means = sent[:, :1] * heard
        means[:, 1:] += sent[:, 1:] * heard[:, :1]

        # Channel i is slot i // chains. Only the antennas' noise and the elements' errors correlate them.
        solved, coloured = means, rows is not None and self._antenna_share > 0
        if coloured or self._errors:
            covariance = np.eye(slots * chains, dtype=complex)
            if coloured and rows is not None:
                slot = np.arange(slots).repeat(chains)
                same_slot = self._antenna_share * (slot[:, None] == slot)
                covariance *= max(1 - self._antenna_share, 1e-9)
                covariance += same_slot * (rows @ rows.conj().T)
            if self._errors:
                tx_tapered = self._tx_errors * radiated.conj()
                tx_gram = (radiated @ tx_tapered.swapaxes(1, 2)).repeat(chains, 1).repeat(chains, 2)
                if rows is None:
                    rx_gram = self._digital_errors
                else:
                    rx_tapered = self._rx_errors * rows.conj()
                    rx_gram = rows @ rx_tapered.swapaxes(1, 2)
                heard_outer = heard[:, 0, :, None] * heard[:, :1].conj()
                sent_outer = sent[:, 0, :, None] * sent[:, :1].conj()
                covariance = covariance + heard_outer * tx_gram + sent_outer * rx_gram
            solved = np.linalg.solve(covariance, means.swapaxes(1, 2)).swapaxes(1, 2)

        overlap = solved @ means[:, 0, :, None].conj()
        absorbed = overlap[:, 1:] / (overlap[:, :1].real + 1e-200)
        left = means[:, 1:] - absorbed * means[:, :1]
        solved_left = left if solved is means else solved[:, 1:] - absorbed * solved[:, :1]
        conjugate = solved_left.conj()
        information = 2 * (conjugate @ left.swapaxes(1, 2)).real
        squared, slope = self.criterion(
            information + _RIDGE * (information.trace(0, 1, 2) + 1e-80)[:, None, None]
        )

        def pullback(multipliers: Real) -> tuple[Complex, Complex | None]:
            by_left = (slope * (-4 * multipliers / squared)[:, None, None]) @ conjugate
            by_means = np.concatenate([-absorbed.swapaxes(1, 2) @ by_left, by_left], 1)
            by_sent, by_heard = by_means * heard[:, :1], by_means * sent[:, :1]
            by_sent[:, 0] = (by_means * heard).sum(1)
            by_heard[:, 0] = (by_means * sent).sum(1)
            if coloured or self._errors:
                # Twice the gradient, since each factor of the covariance appears on both of its sides.
                by_covariance = -by_left.swapaxes(1, 2) @ solved_left
            if self._errors:
                by_heard[:, 0] += (by_covariance * tx_gram * heard[:, :1].conj()).sum(-1)
                by_sent[:, 0] += (by_covariance * rx_gram * sent[:, :1].conj()).sum(-1)
            by_radiated = by_sent.reshape(4 * points, slots, chains).sum(-1).T @ outward
            if self._errors:
                by_gram = (by_covariance * heard_outer).reshape(points, slots, chains, slots, chains)
                by_radiated += _summed(by_gram.sum((2, 4)), tx_tapered)
            if rows is None or weights is None:
                return by_radiated, None
            by_rows = by_heard.reshape(4 * points, -1).T @ back
            if self._errors:
                by_rows += _summed(by_covariance * sent_outer, rx_tapered)
            if coloured:
                by_rows += (by_covariance.sum(0) * same_slot) @ rows.conj()
            return by_radiated, by_rows.reshape(weights.shape)

        return np.log(squared), pullback


def _summed(left: Complex, right: Complex) -> Complex:
    """Σ left[p] @ right[p], as one product."""
    return left.swapaxes(0, 1).reshape(left.shape[1], -1) @ right.reshape(-1, right.shape[-1])
