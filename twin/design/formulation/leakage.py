"""What the node's own transmission puts into its receiver, against the limits, with its exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.options import Options
from twin.design.problem import Problem, coupling_of
from twin.physics import from_dbm, link
from twin.physics.coupling import BandCoupling

# Keeps the logarithm and the slope of a zero power finite.
_TINY = 1e-100
# Beside other terms the modelled SI is best at zero, where its amplitude has a corner. The refinement rounds
# that off, upwards, by this share of those terms.
_ROUNDING = 0.1
# The SI that the nodes may miss under the worst beams, as a share of the limit's amplitude. The mean power is
# right to about its square, which is within the refinement's finest margin.
_UNSEEN = 0.05
# The share of a matched beam's amplitude that the nodes may miss of the UE's echo.
_UE_TOLERANCE = 1e-4


def si_tolerance(problem: Problem, share: float) -> float:
    """What nodes may miss of H_SI, so that no beams can hide more than `share` of the limit between them."""
    rx = problem.radio.rx.panel
    combiner_power = 1 if rx.architecture == "fda" else rx.elements * rx.links
    largest_w = problem.max_power_w * combiner_power * link.power(coupling_of(problem).leading[0])
    return float(share * np.sqrt(problem.max_si_w / (largest_w + _TINY)))


def ue_return(problem: Problem, options: Options) -> tuple[Complex, Complex] | None:
    """h_DL and √weight·|β_UE|·a_RX(p_UE), each as (node, element), where the UE's echo counts.

    The second times h_DL f is the echo at each RX element.
    """
    if not options.full_problem or problem.ue_m is None:
        return None
    radio, ue_m = problem.radio, problem.ue_m
    nodes = radio.band.nodes(radio.echo_spread_s, _UE_TOLERANCE)
    back = radio.rx.across(problem.ue_reflectivity * radio.rx.steering(ue_m), ue_m, nodes.offsets_hz)
    return radio.tx.across(problem.downlink, ue_m, nodes.offsets_hz), np.sqrt(nodes.weights)[:, None] * back


class Leak(NamedTuple):
    excess: Real
    """log(amplitude / limit), as (limit · slot,)."""
    pullback: Callable[[Real], tuple[Complex, Complex | None]]
    """From a weight on each of those to the gradients in f and in the RX weights."""
    incident: Complex
    """H_SI f, as `BandCoupling.forward` gives it."""
    modelled: Real
    """(slot,). The modelled SI's amplitude over the limit's."""


class Leakage:
    """`link.si_ceiling` and, in the full problem, the residual after cancellation, as means over the tones.

    The UE's echo has an unknown phase: it adds to the SI in amplitude, and D cannot cancel it. The SI by the
    walls adds in the same way, but it stands still and is learnt, so it leaves no residual.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self.carrier = coupling_of(problem)
        self.coupling: BandCoupling = self.carrier.across(problem.radio, si_tolerance(problem, _UNSEEN))
        self._ue, self._walls = ue_return(problem, options), problem.wall_coupling
        self._element = problem.uncertainty.si_element_variance
        self._entry = problem.uncertainty.si_entry_variance
        rx = problem.radio.rx.panel
        limits = [problem.max_si_w, from_dbm(options.max_residual_dbm)]
        self._limits = np.sqrt(limits if options.full_problem else limits[:1])[:, None]
        self.count = len(self._limits) * problem.slots
        if rx.architecture == "fda" and self._element:
            self._digital_exposure = self.coupling.nodes.weights @ [
                link.power(each.matrix.T) for each in self.coupling.couplings
            ]

    def exposure(self, weights: Complex) -> Complex:
        """(slot, rx_chain · node, tx_element). The rows whose powers on f sum to each slot's SI."""
        rows = self.coupling.backward(weights.reshape(-1, weights.shape[-1]))
        return rows.swapaxes(0, 1).reshape(len(weights), -1, rows.shape[-1])

    def __call__(self, radiated: Complex, weights: Complex | None) -> Leak:
        incident = self.coupling.forward(radiated)
        direct = incident if weights is None else (weights @ incident[..., None])[..., 0]
        spread = echo = np.full(len(radiated), _TINY)
        uncertain = self._element or self._entry
        if uncertain:
            sent = _squared(radiated)
            open_to = np.ones(incident.shape[1:]) if weights is None else _squared(weights).sum(1)
            # The spread is linear in each of `sent` and `open_to`; these are its slopes.
            per_sent = self._entry * open_to.sum(-1, keepdims=True)
            per_open = self._entry * sent.sum(-1, keepdims=True)
            if self._element:
                if weights is None:
                    per_sent = per_sent + self._element * self._digital_exposure
                else:
                    exposure = self.coupling.backward(weights.reshape(-1, weights.shape[-1]))
                    exposure = exposure.reshape(len(exposure), *weights.shape[:2], -1)
                    per_sent = per_sent + self._element * _squared(exposure).sum((0, 2))
                lit = self._element * _squared(incident).sum(0)
                per_open = per_open + lit
                spread = spread + np.vecdot(lit, open_to)
            spread = spread + (per_sent * sent).sum(-1)
        if self._ue is not None:
            to_ue, back = self._ue
            at_ue = radiated @ to_ue.T
            from_ue = back.T[None] if weights is None else weights @ back.T
            heard = _squared(from_ue).sum(1)
            echo = echo + (_squared(at_ue) * heard).sum(-1)
        others = link.SI_MARGIN * np.sqrt(spread) + np.sqrt(echo)
        if self._walls is not None:
            bounced, from_walls = self._walls.bound(radiated, weights)
            others = others + bounced
        modelled = np.sqrt(np.vecdot(direct, direct).real.sum(0) + (_ROUNDING * others) ** 2)
        amplitudes = (modelled + others)[None]
        if len(self._limits) > 1:
            amplitudes = np.stack([amplitudes[0], np.sqrt(spread + echo)])

        def pullback(multipliers: Real) -> tuple[Complex, Complex | None]:
            by_amplitude = multipliers.reshape(amplitudes.shape) / amplitudes
            by_residual = by_amplitude[1] / amplitudes[1] if len(amplitudes) > 1 else 0.0
            by_direct = (by_amplitude[0] / modelled)[:, None] * direct.conj()
            by_incident = by_direct if weights is None else (by_direct[:, :, None] @ weights)[:, :, 0]
            by_weights = None if weights is None else by_direct.transpose(1, 2, 0) @ incident.swapaxes(0, 1)
            # `by_spread` and `by_echo` are twice the gradients, as d|z|² = 2·Re(z̄ dz).
            by_others = by_amplitude[0] * (1 + _ROUNDING**2 * others / modelled)
            by_spread = (by_others * link.SI_MARGIN / np.sqrt(spread) + by_residual)[:, None]
            if self._element:
                by_incident = by_incident + (self._element * by_spread * open_to) * incident.conj()
            by_radiated = self.coupling.backward(by_incident).sum(0)
            if uncertain:
                by_radiated += (by_spread * per_sent) * radiated.conj()
            if uncertain and weights is not None and by_weights is not None:
                by_weights += (by_spread * per_open)[:, None] * weights.conj()
                if self._element:
                    by_exposure = (self._element * by_spread * sent)[:, None] * exposure.conj()
                    by_rows = self.coupling.forward(by_exposure.reshape(len(exposure), -1, sent.shape[-1]))
                    by_weights += by_rows.sum(0).reshape(weights.shape)
            if self._ue is not None:
                by_echo = (by_others / np.sqrt(echo) + by_residual)[:, None]
                by_radiated += (by_echo * heard * at_ue.conj()) @ to_ue
                if by_weights is not None:
                    by_weights += ((by_echo * _squared(at_ue))[:, None] * from_ue.conj()) @ back
            if self._walls is not None:
                tx, rx = from_walls(by_others)
                by_radiated += tx
                if by_weights is not None and rx is not None:
                    by_weights += rx
            return by_radiated, by_weights

        return Leak(np.log(amplitudes / self._limits).ravel(), pullback, incident, modelled / self._limits[0])


def _squared(values: Complex) -> Real:
    return np.asarray((values * values.conj()).real)
