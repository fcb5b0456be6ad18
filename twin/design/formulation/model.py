"""A problem as the refinement sees it: an objective and constraints over one real vector.

It minimises -w·R + c·max(0, worst point's log PEB² - log limit²), for the rate R in nats, subject to the
rate's floor and each slot's SI limits. The objective sets the weights w and c. The power limit is a bound.
R is the mean over the slots and the tones, which all share one set of weights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.formulation.echo import Echo
from twin.design.formulation.leakage import Leak, Leakage
from twin.design.formulation.network import Applied, Network
from twin.design.options import Options
from twin.design.problem import Problem
from twin.physics.fisher import least_slots
from twin.physics.link import band_downlink, power

PEB_PRICE = 30.0
"""The most bits of rate given for halving PEB². At this price one bit buys 1.2% of the PEB."""
# A limit on log PEB² that no design reaches, so that the PEB is always at its full price.
_UNREACHABLE = -60.0
# Guards for the ranges that scale the Pareto objective, whose two ends may coincide or lie infinitely apart.
_MIN_RANGE, _MAX_PEB_RATIO = 1e-3, 1e6


def _prices(problem: Problem, options: Options) -> tuple[float, float]:
    """The weights of the rate in nats, and of the PEB's excess."""
    if options.objective != "pareto":
        return {"isac": (1.0, PEB_PRICE), "rate": (1.0, 0.0), "peb": (0.0, 1.0)}[options.objective]
    assert problem.pareto_ends is not None
    (most_rate, most_peb), (least_rate, least_peb) = problem.pareto_ends
    # The rate-only design may identify no position at all.
    peb_range = (
        max(min(most_peb / least_peb, _MAX_PEB_RATIO) - 1, _MIN_RANGE) if math.isfinite(least_peb) else 1.0
    )
    rate = options.pareto_weight / (max(most_rate - least_rate, _MIN_RANGE) * math.log(2))
    peb = (1 - options.pareto_weight) / (2 * peb_range)
    return rate / (rate + peb), peb / (rate + peb)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The model at one vector."""

    vector: Real
    rate: float
    """In nats."""
    peb_m: float
    peb_slope: float
    """Of the worst point's excess, in log PEB²."""
    excess: Real
    """Each constraint, met at or below zero: the rate's floor, the leakage limits, then each point's PEB.

    Under a floor on the echo's SNR, each point's shortfall follows. It falls with the power as PEB² does, so
    it counts as one more PEB, at the same price.
    """
    gradient: Callable[[float, Real], tuple[Complex, Complex | None]]
    """Of -weight·rate + multipliers·excess, in f and in the RX weights."""
    applied: Applied
    leak: Leak


class Model:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.min_snr = problem.min_echo_snr if options.objective == "isac" else 0.0
        self.network, self.leakage = Network(problem), Leakage(problem, options)
        self.echo = Echo(problem, self.min_snr)
        self.leaks = slice(1, 1 + self.leakage.count)
        self.pebs = slice(
            self.leaks.stop, self.leaks.stop + len(problem.points_m) * (2 if self.min_snr else 1)
        )
        self.rate_weight, self.peb_price = _prices(problem, options)
        self.senses = problem.slots >= least_slots(problem.radio.rx.panel.chains)
        self._log_limit = 2 * math.log(problem.max_peb_m) if options.objective == "isac" else _UNREACHABLE
        if options.objective == "pareto" and problem.pareto_ends is not None:
            self._log_limit = 2 * math.log(min(problem.pareto_ends[1][1], 1e30))
        nodes, channels = band_downlink(problem.radio, problem.downlink, problem.ue_m)
        self.downlink = np.sqrt(nodes.weights)[:, None] * channels
        """(node, tx_element). Their powers on f sum to the UE's mean over the tones."""
        self._channels = channels / math.sqrt(problem.radio.ue_noise_w)
        self._to_tones = nodes.interpolation.astype(complex)
        snr = problem.max_power_w * float(nodes.weights @ power(self._channels))
        self.rate_slope = snr / (1 + snr)
        """The most that the rate gains from the logarithm of the power."""

    def peb_excess(self, log_squared: Real | float) -> tuple[Real, Real]:
        """What the objective charges for, from log PEB², and its slope in that."""
        excess = np.asarray(log_squared) - self._log_limit
        if self.options.objective != "pareto":
            return excess, np.ones(excess.shape)
        ratio = np.exp(np.minimum(excess, 100) / 2)
        return 2 * ratio, ratio

    def __call__(self, vector: Real) -> Evaluation:
        applied = Applied(self.network, vector)
        radiated, weights = applied.radiated, applied.weights
        received = radiated @ self._channels.T @ self._to_tones.T
        growth = 1 + (received * received.conj()).real
        rate = float(np.log(growth).sum()) / growth.size
        excess = np.empty(self.pebs.stop)
        excess[0] = self.problem.min_rate_bps_hz * math.log(2) - rate
        leak = self.leakage(radiated, weights)
        excess[self.leaks] = leak.excess
        terms = [(self.leaks, leak.pullback)]
        if self.senses:
            bounds, from_pebs = self.echo(radiated, weights)
            bounds, shortfalls = bounds[: len(self.problem.points_m)], bounds[len(self.problem.points_m) :]
            over, slopes = self.peb_excess(bounds)
            if self.min_snr:
                over, slopes = np.append(over, shortfalls), np.tile(slopes, 2)
            excess[self.pebs] = over
            terms.append((self.pebs, lambda multipliers: from_pebs(multipliers * slopes)))
            worst = bounds.argmax()
            peb_m, peb_slope = math.exp(bounds[worst] / 2), float(slopes[worst])
        else:
            excess[self.pebs], peb_m, peb_slope = -1.0, math.inf, 1.0

        def gradient(rate_weight: float, multipliers: Real) -> tuple[Complex, Complex | None]:
            by_received = (-2 * (rate_weight + multipliers[0]) / growth.size) * received.conj() / growth
            by_radiated = by_received @ self._to_tones @ self._channels
            by_weights = None if weights is None else np.zeros(weights.shape, complex)
            for part, pullback in terms:
                if multipliers[part].any():
                    tx, rx = pullback(multipliers[part])
                    by_radiated += tx
                    if by_weights is not None and rx is not None:
                        by_weights += rx
            return by_radiated, by_weights

        return Evaluation(vector, rate, peb_m, peb_slope, excess, gradient, applied, leak)
