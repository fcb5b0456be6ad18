"""What the designer is asked."""

from dataclasses import dataclass, replace

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.options import Options
from twin.design.wall_coupling import WallCoupling
from twin.errors import InputError
from twin.physics import Radio
from twin.physics.coupling import Coupling, Factors
from twin.physics.fisher import least_slots


@dataclass(frozen=True)
class Uncertainty:
    """The sizes of the hardware's unknown errors, which the limits then allow for. Zero is exact."""

    tx_variance: float = 0.0
    """Of each TX element's gain, as a target sees it."""
    rx_variance: float = 0.0
    si_element_variance: float = 0.0
    """Of each element's gain on either panel, as far as the SI channel given leaves it out."""
    si_entry_variance: float = 0.0
    """Of each entry of the SI channel."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The paper's OP_ISAC, over several slots and with the PEB limit at several points.

    The rate and the SI are means over the tones of `radio.band`, and Fisher information is their sum.
    The channels are given at the carrier, and the geometry carries them across the band.
    """

    radio: Radio
    si_channel: Complex
    """(rx_element, tx_element). The paper's H_SI."""
    downlink: Complex
    """(tx_element,). The paper's h_DL."""
    points_m: Real
    """(point, xyz), where the PEB limit must hold."""
    reflectivity: Real
    """(point,). The paper's |β|."""
    max_power_w: float
    max_si_w: float
    max_peb_m: float
    slots: int = 4
    symbols: int = 200
    min_rate_bps_hz: float = 0.0
    """The rate that is kept even if the PEB limit is then missed."""
    uncertainty: Uncertainty = Uncertainty()
    ue_m: Real | None = None
    """(xyz,). It gives the downlink's squint, and with `ue_reflectivity` the echo in the full problem."""
    ue_reflectivity: float = 0.0
    pareto_ends: tuple[tuple[float, float], tuple[float, float]] | None = None
    """The rate and PEB of the rate-only design, then of the PEB-only one. Found when needed and left out."""
    coupling: Coupling | None = None
    """`si_channel` with its factors, to save finding them again. Ignored unless its matrix is that array."""
    min_echo_snr: float = 0.0
    """A floor on each point's SNR over a whole block, as a ratio. It is held along with the PEB limit."""
    wall_coupling: WallCoupling | None = None
    """The SI by a room's surfaces. Its bound counts towards the SI limit."""


def coupling_of(problem: Problem, known: Factors | None = None) -> Coupling:
    """The problem's own operator if it is that of `si_channel`, or else one that tries `known` factors."""
    if problem.coupling is not None and problem.coupling.matrix is problem.si_channel:
        return problem.coupling
    return Coupling.reusing(problem.si_channel, known)


def with_coupling(problem: Problem, known: Factors | None = None) -> Problem:
    """The problem with an operator that is up to date, for every step of a design to share."""
    coupling = coupling_of(problem, known)
    if coupling is not problem.coupling:
        return replace(problem, coupling=coupling)
    coupling.refresh()
    return problem


def check(problem: Problem, options: Options) -> None:
    """Raise `InputError` unless the problem is well formed and its set-up can identify a position."""
    tx, rx = problem.radio.tx.panel, problem.radio.rx.panel
    points = max(len(np.atleast_2d(problem.points_m)), 1)
    shapes = {
        "si_channel": (rx.elements, tx.elements),
        "downlink": (tx.elements,),
        "points_m": (points, 3),
        "reflectivity": (points,),
    }
    if (options.full_problem or problem.radio.band.wide) and problem.ue_m is not None:
        shapes["ue_m"] = (3,)
    for name, shape in shapes.items():
        value = getattr(problem, name)
        if not isinstance(value, np.ndarray) or value.shape != shape:
            raise InputError(f"{name} has the shape {np.shape(value)}. Give a NumPy array of shape {shape}.")
        if not np.isfinite(value.sum()):
            raise InputError(f"{name} holds NaN or infinity. Give finite values.")
    for name in ("max_power_w", "max_si_w", "max_peb_m", "slots", "symbols", "reflectivity"):
        value = np.asarray(getattr(problem, name))
        if not ((value > 0) & np.isfinite(value)).all():
            raise InputError(f"{name} is {value}. Give a finite value above zero.")
    sizes = {
        "min_rate_bps_hz": problem.min_rate_bps_hz,
        "ue_reflectivity": problem.ue_reflectivity,
        "min_echo_snr": problem.min_echo_snr,
    }
    for name, size in (sizes | vars(problem.uncertainty)).items():
        if not 0 <= size < np.inf:
            raise InputError(f"{name} is {size}. Give a finite value of zero or more.")
    if problem.wall_coupling is not None and problem.wall_coupling.shape != shapes["si_channel"]:
        raise InputError("wall_coupling was made for other panels. Make it from the problem's own radio.")
    if not problem.downlink.any():
        raise InputError("The downlink channel is zero. Put the UE in front of the panels, at y > 0.")
    if (problem.points_m[:, 1] == 0).any():
        raise InputError("A target lies in the panels' own plane, y = 0. Put it in front of them, at y > 0.")
    if options.objective != "rate" and problem.slots < least_slots(rx.chains):
        raise InputError(
            f"{problem.slots} slot(s) of {rx.chains} RX chain(s) give {2 * problem.slots * rx.chains} real "
            "numbers for 5 unknowns, so no position can be identified. "
            f"Raise frame.slots to at least {least_slots(rx.chains)}, or add RX chains."
        )
