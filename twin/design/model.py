"""A problem as the refinement sees it: an objective and constraints over one real vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Real
from twin.design.echo import Echo
from twin.design.leakage import Leakage
from twin.design.network import Network
from twin.design.options import Options
from twin.design.problem import Problem
from twin.physics.link import power

PEB_PRICE = 30.0
"""The most bits of rate given for halving PEB². At this price one bit buys 1.2% of the PEB."""
# A limit on log PEB² that no design reaches, so that the PEB is always at its full price.
_UNREACHABLE = -60.0


def prices(options: Options) -> tuple[float, float]:
    """The weights of the rate, and of log2 PEB² above its limit."""
    if options.objective == "isac":
        return 1.0, PEB_PRICE
    weight = {"rate": 1.0, "peb": 0.0, "pareto": options.pareto_weight}[options.objective]
    return weight, 1 - weight


@dataclass(frozen=True, eq=False)
class Point:
    """The model at one vector."""

    vector: Real
    rate: float
    """In nats."""
    excess: Real
    """Each constraint, met at or below zero: the rate's floor, the leakage limits, then each point's PEB."""
    gradient: Callable[[float, Real], Real]
    """Of -weight·rate + multipliers·excess."""


class Model:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.network, self.echo, self.leakage = Network(problem), Echo(problem), Leakage(problem, options)
        self.leaks = slice(1, 1 + self.leakage.count)
        self.pebs = slice(self.leaks.stop, self.leaks.stop + len(problem.points_m))
        self.rate_weight, self.peb_price = prices(options)
        self.log_limit = 2 * math.log(problem.max_peb_m) if options.objective == "isac" else _UNREACHABLE
        self._channel = problem.downlink / math.sqrt(problem.radio.ue_noise_w)
        snr = problem.max_power_w * float(power(self._channel))
        self.rate_slope = snr / (1 + snr)
        """The most that the rate gains from the logarithm of the power."""

    def __call__(self, vector: Real) -> Point:
        radiated, weights, to_vector = self.network.apply(self.network.unpack(vector))
        received = radiated @ self._channel
        growth = 1 + (received * received.conj()).real
        rate = float(np.log(growth).sum()) / len(growth)
        excess = np.empty(self.pebs.stop)
        excess[0] = self.problem.min_rate_bps_hz * math.log(2) - rate
        excess[self.leaks], from_leaks = self.leakage(radiated, weights)
        terms = [(self.leaks, from_leaks)]
        if self.peb_price:
            bounds, from_pebs = self.echo(radiated, weights)
            excess[self.pebs] = bounds - self.log_limit
            terms.append((self.pebs, from_pebs))
        else:
            excess[self.pebs] = -1.0

        def gradient(rate_weight: float, multipliers: Real) -> Real:
            by_received = (-2 * (rate_weight + multipliers[0]) / len(growth)) * received.conj() / growth
            by_radiated = by_received[:, None] * self._channel
            by_weights = None if weights is None else np.zeros(weights.shape, complex)
            for part, pullback in terms:
                if multipliers[part].any():
                    tx, rx = pullback(multipliers[part])
                    by_radiated += tx
                    if by_weights is not None and rx is not None:
                        by_weights += rx
            return to_vector(by_radiated, by_weights)

        return Point(vector, rate, excess, gradient)
