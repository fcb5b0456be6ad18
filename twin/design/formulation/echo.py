"""The PEB at each point as a function of the weights, with its exact gradient."""

from collections.abc import Callable

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.problem import Problem

# Keeps a singular Fisher matrix invertible, so that a descent can leave it.
_RIDGE = 1e-14 * np.eye(3)
# The share of a matched echo that the nodes may miss at the very worst. On designs over 1 GHz, the PEB was
# then right to a part in 10⁵. The verification takes more nodes.
_TOLERANCE = 0.2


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
    """`fisher.position_information`, arranged for many evaluations at fixed points.

    Its channels run over the band's nodes, then the slots, then the RX chains.
    """

    def __init__(self, problem: Problem, min_snr: float = 0.0) -> None:
        radio, errors = problem.radio, problem.uncertainty
        strength = problem.reflectivity * np.sqrt(problem.symbols / problem.slots / radio.ue_noise_w)
        # One node more than the echo needs, for its delay.
        nodes = radio.band.gauss(len(radio.band.nodes(radio.echo_spread_s, _TOLERANCE).weights) + 1)
        outward, self.band_back = radio.node_envelopes(problem.points_m, nodes)
        self.band_outward = outward * strength[:, None, None, None]
        """(point, 4, node, tx_element), scaled so that the noise has unit power."""
        self.outward, self.back = self.band_outward[:, :, 0], self.band_back[:, :, 0]
        """(point, 4, element) at the carrier, to some scale, from which starting beams are made."""
        if radio.band.wide:
            self.outward, self.back = (side.envelope(problem.points_m) for side in (radio.tx, radio.rx))
        self._min_snr = min_snr
        self._antenna_share = radio.antenna_noise_w / radio.ue_noise_w
        self._tx_errors = np.sqrt(errors.tx_variance) * self.band_outward[:, 0, :, None]
        self._rx_errors = np.sqrt(errors.rx_variance) * self.band_back[:, 0, :, None]
        self._errors = bool(errors.tx_variance or errors.rx_variance)
        if radio.rx.panel.architecture == "fda":
            back = self.band_back.swapaxes(1, 2)
            rows = np.tile(digital_combiner(back, self._errors), (1, 1, problem.slots, 1))
            self._digital_back = (back @ rows.swapaxes(2, 3)).swapaxes(1, 2).reshape(len(back), 4, -1)
            if self._errors:
                self._digital_errors = _gram(self._rx_errors, rows)[0]

    def criterion(self, information: Real) -> tuple[Real, Real]:
        """PEB² from each point's Fisher matrix, and how fast it falls with that matrix."""
        bound = np.linalg.inv(information)
        return np.abs(bound.trace(0, 1, 2)), bound @ bound

    def __call__(
        self, radiated: Complex, weights: Complex | None
    ) -> tuple[Real, Callable[[Real], tuple[Complex, Complex | None]]]:
        """log PEB² (point,), and the map from a weight on each to the gradients in both arguments.

        Under a floor on the SNR, log(floor / SNR) at each point follows the bounds.
        """
        (points, _, nodes, _), slots = self.band_back.shape, len(radiated)
        outward, back = (each.reshape(4 * points * nodes, -1) for each in (self.band_outward, self.band_back))
        rows = None if weights is None else weights.reshape(-1, weights.shape[-1])
        heard = self._digital_back if rows is None else (back @ rows.T).reshape(points, 4, -1)
        chains = heard.shape[-1] // (nodes * slots)
        sent = (outward @ radiated.T).reshape(points, 4, -1).repeat(chains, -1)
        means = sent[:, :1] * heard
        means[:, 1:] += sent[:, 1:] * heard[:, :1]

        # The antennas' noise correlates one slot's chains, and the elements' errors all the channels.
        solved, coloured = means, rows is not None and self._antenna_share > 0
        whitened = means[:, 0]
        if coloured or self._errors:
            covariance = np.eye(slots * chains, dtype=complex)
            if coloured and rows is not None:
                slot = np.arange(slots).repeat(chains)
                same_slot = self._antenna_share * (slot[:, None] == slot)
                covariance *= max(1 - self._antenna_share, 1e-9)
                covariance += same_slot * (rows @ rows.conj().T)
                if self._min_snr:
                    whitened = np.linalg.solve(covariance, whitened.reshape(-1, len(rows)).T).T.reshape(
                        points, -1
                    )
            if self._errors:
                tx_gram, tx_tapered = _gram(self._tx_errors, radiated)
                tx_gram = tx_gram.repeat(chains, 1).repeat(chains, 2)
                if rows is None:
                    rx_gram = self._digital_errors
                else:
                    rx_gram, rx_tapered = _gram(self._rx_errors, rows)
                heard_outer = heard[:, 0, :, None] * heard[:, :1].conj()
                sent_outer = sent[:, 0, :, None] * sent[:, :1].conj()
                noise, covariance = covariance, heard_outer * tx_gram + sent_outer * rx_gram
                node = np.arange(nodes)
                covariance.reshape(points, nodes, len(noise), nodes, -1)[:, node, :, node] += noise
            columns = means.reshape(points, -1, covariance.shape[-1]).swapaxes(1, 2)
            solved = np.linalg.solve(covariance, columns).swapaxes(1, 2).reshape(means.shape)

        overlap = solved @ means[:, 0, :, None].conj()
        absorbed = overlap[:, 1:] / (overlap[:, :1].real + 1e-200)
        left = means[:, 1:] - absorbed * means[:, :1]
        solved_left = left if solved is means else solved[:, 1:] - absorbed * solved[:, :1]
        conjugate = solved_left.conj()
        information = 2 * (conjugate @ left.swapaxes(1, 2)).real
        squared, slope = self.criterion(
            information + _RIDGE * (information.trace(0, 1, 2) + 1e-80)[:, None, None]
        )
        if self._min_snr:
            snr = np.vecdot(whitened, means[:, 0]).real + 1e-200

        def pullback(multipliers: Real) -> tuple[Complex, Complex | None]:
            multipliers, for_snr = multipliers[:points], multipliers[points:]
            by_left = (slope * (-4 * multipliers / squared)[:, None, None]) @ conjugate
            by_means = np.concatenate([-absorbed.swapaxes(1, 2) @ by_left, by_left], 1)
            if self._min_snr:
                by_echo = (-2 * for_snr / snr)[:, None] * whitened.conj()
                by_means[:, 0] += by_echo
            by_sent, by_heard = by_means * heard[:, :1], by_means * sent[:, :1]
            by_sent[:, 0] = (by_means * heard).sum(1)
            by_heard[:, 0] = (by_means * sent).sum(1)
            if coloured or self._errors:
                # Twice the gradient, since each factor of the covariance appears on both of its sides.
                by_covariance = -by_left.swapaxes(1, 2) @ solved_left
            if self._errors:
                by_heard[:, 0] += (by_covariance * tx_gram * heard[:, :1].conj()).sum(-1)
                by_sent[:, 0] += (by_covariance * rx_gram * sent[:, :1].conj()).sum(-1)
            by_radiated = by_sent.reshape(-1, slots, chains).sum(-1).T @ outward
            if self._errors:
                by_gram = (by_covariance * heard_outer).reshape(points, *(nodes * slots, chains) * 2)
                by_radiated += _from_gram(by_gram.sum((2, 4)), self._tx_errors, tx_tapered)
            if rows is None or weights is None:
                return by_radiated, None
            by_rows = by_heard.reshape(len(back), -1).T @ back
            if self._errors:
                by_rows += _from_gram(by_covariance * sent_outer, self._rx_errors, rx_tapered)
            if coloured:
                by_noise = by_covariance.sum(0).reshape(nodes, len(rows), nodes, -1).trace(0, 0, 2)
                if self._min_snr:
                    by_noise -= by_echo.reshape(-1, len(rows)).T @ whitened.reshape(-1, len(rows))
                by_rows += (by_noise * same_slot) @ rows.conj()
            return by_radiated, by_rows.reshape(weights.shape)

        return np.log(np.append(squared, self._min_snr / snr) if self._min_snr else squared), pullback


def _gram(errors: Complex, rows: Complex) -> tuple[Complex, Complex]:
    """The covariance (point, node · row, node · row) of the rows' outputs, and its conjugate factor.

    `errors` (point, node, 1, element) is what an error of one standard deviation adds at each element.
    """
    factor = (errors * rows).reshape(len(errors), -1, rows.shape[-1])
    conjugate = factor.conj()
    return factor @ conjugate.swapaxes(1, 2), conjugate


def _from_gram(by_gram: Complex, errors: Complex, conjugate: Complex) -> Complex:
    """The gradient in the rows of `_gram`."""
    by_factor = (by_gram @ conjugate).reshape(*errors.shape[:2], -1, errors.shape[-1])
    by_factor *= errors
    return np.asarray(by_factor.sum((0, 1)))
