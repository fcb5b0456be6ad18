"""What the node's own transmission puts into its receiver, against the limits, with its exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.options import Options
from twin.design.problem import Problem, coupling_of
from twin.physics import from_dbm, link

# Keeps the logarithm and the slope of a zero power finite.
_TINY = 1e-100
# Beside other terms the modelled SI is best at zero, where its amplitude has a corner. The refinement rounds
# that off, upwards, by this share of those terms.
_ROUNDING = 0.1


def ue_return(problem: Problem, options: Options) -> Complex | None:
    """|β_UE|·a_RX(p_UE), where the UE's echo counts. Times h_DL f it is the echo at each RX element."""
    if not options.full_problem or problem.ue_m is None:
        return None
    return problem.ue_reflectivity * problem.radio.rx.steering(problem.ue_m)


class Leak(NamedTuple):
    excess: Real
    """log(amplitude / limit), as (limit · slot,)."""
    pullback: Callable[[Real], tuple[Complex, Complex | None]]
    """From a weight on each of those to the gradients in f and in the RX weights."""
    incident: Complex
    """H_SI f."""
    modelled: Real
    """(slot,). The modelled SI's amplitude over the limit's."""


class Leakage:
    """`link.si_ceiling` and, in the full problem, the residual after cancellation.

    The UE's echo has an unknown phase: it adds to the SI in amplitude, and D cannot cancel it.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self.coupling = coupling_of(problem)
        self._downlink, self._ue = problem.downlink, ue_return(problem, options)
        self._element = problem.uncertainty.si_element_variance
        self._entry = problem.uncertainty.si_entry_variance
        rx = problem.radio.rx.panel
        limits = [problem.max_si_w, from_dbm(options.max_residual_dbm)]
        self._limits = np.sqrt(limits if options.full_problem else limits[:1])[:, None]
        self.count = len(self._limits) * problem.slots
        if rx.architecture == "fda" and self._element:
            self._digital_exposure = link.power(problem.si_channel.T)

    def __call__(self, radiated: Complex, weights: Complex | None) -> Leak:
        incident = self.coupling.forward(radiated)
        direct = incident if weights is None else (weights @ incident[..., None])[..., 0]
        spread = echo = np.full(len(radiated), _TINY)
        uncertain = self._element or self._entry
        if uncertain:
            sent = _squared(radiated)
            open_to = np.ones(incident.shape) if weights is None else _squared(weights).sum(1)
            # The spread is linear in each of `sent` and `open_to`; these are its slopes.
            per_sent = self._entry * open_to.sum(-1, keepdims=True)
            per_open = self._entry * sent.sum(-1, keepdims=True)
            if self._element:
                if weights is None:
                    per_sent = per_sent + self._element * self._digital_exposure
                else:
                    exposure = self.coupling.backward(weights.reshape(-1, weights.shape[-1]))
                    exposure = exposure.reshape(*weights.shape[:2], -1)
                    per_sent = per_sent + self._element * _squared(exposure).sum(1)
                lit = self._element * _squared(incident)
                per_open = per_open + lit
                spread = spread + np.vecdot(lit, open_to)
            spread = spread + (per_sent * sent).sum(-1)
        if self._ue is not None:
            at_ue = radiated @ self._downlink
            from_ue = self._ue[None] if weights is None else weights @ self._ue
            echo = echo + _squared(at_ue) * link.power(from_ue)
        others = link.SI_MARGIN * np.sqrt(spread) + np.sqrt(echo)
        modelled = np.sqrt(np.vecdot(direct, direct).real + (_ROUNDING * others) ** 2)
        amplitudes = (modelled + others)[None]
        if len(self._limits) > 1:
            amplitudes = np.stack([amplitudes[0], np.sqrt(spread + echo)])

        def pullback(multipliers: Real) -> tuple[Complex, Complex | None]:
            by_amplitude = multipliers.reshape(amplitudes.shape) / amplitudes
            by_residual = by_amplitude[1] / amplitudes[1] if len(amplitudes) > 1 else 0.0
            by_direct = (by_amplitude[0] / modelled)[:, None] * direct.conj()
            by_incident = by_direct if weights is None else (by_direct[:, None] @ weights)[:, 0]
            by_weights = None if weights is None else by_direct[..., None] * incident[:, None]
            # `by_spread` and `by_echo` are twice the gradients, as d|z|² = 2·Re(z̄ dz).
            by_others = by_amplitude[0] * (1 + _ROUNDING**2 * others / modelled)
            by_spread = (by_others * link.SI_MARGIN / np.sqrt(spread) + by_residual)[:, None]
            if self._element:
                by_incident = by_incident + (self._element * by_spread * open_to) * incident.conj()
            by_radiated = self.coupling.backward(by_incident)
            if uncertain:
                by_radiated += (by_spread * per_sent) * radiated.conj()
            if uncertain and weights is not None and by_weights is not None:
                by_weights += (by_spread * per_open)[:, None] * weights.conj()
                if self._element:
                    by_exposure = (self._element * by_spread * sent)[:, None] * exposure.conj()
                    by_rows = self.coupling.forward(by_exposure.reshape(-1, sent.shape[-1]))
                    by_weights += by_rows.reshape(weights.shape)
            if self._ue is not None:
                by_echo = by_others / np.sqrt(echo) + by_residual
                by_radiated += (by_echo * link.power(from_ue) * at_ue.conj())[:, None] * self._downlink
                if by_weights is not None:
                    by_weights += ((by_echo * _squared(at_ue))[:, None] * from_ue.conj())[
                        ..., None
                    ] * self._ue
            return by_radiated, by_weights

        return Leak(np.log(amplitudes / self._limits).ravel(), pullback, incident, modelled / self._limits[0])


def _squared(values: Complex) -> Real:
    return np.asarray((values * values.conj()).real)
