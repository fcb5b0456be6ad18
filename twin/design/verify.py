"""From a setting to a `Design`. Every figure here comes from `twin.physics`, none from the optimiser."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.design.bound import rate_bound
from twin.design.echo import digital_combiner
from twin.design.factor import split
from twin.design.leakage import ue_return
from twin.design.model import Model
from twin.design.network import Setting
from twin.design.options import Options
from twin.design.problem import Problem
from twin.design.result import Design
from twin.design.start import Warm
from twin.physics import fisher, from_dbm, link

# Room for another machine's rounding.
_INSIDE = 1 - 1e-9
# A limit binds when the design comes within this share of it.
_NEAR = 0.05
# A PEB above this is rounding noise, such as switched-off metamaterial elements leave.
_NO_BOUND_M = 1e12


def to_beams(model: Model, setting: Setting) -> Beams:
    """The nearest beams on the codebook, at full power."""
    network = model.network
    tx, rx = network.tx.panel, network.rx.panel
    tx_phases, precoder = setting.tx_phases, setting.precoder
    if not network.tx.links and tx.architecture != "fda":
        tx_phases, precoder = split(network.tx, precoder)
    tx_gains, rx_gains = (
        np.ones((network.slots, panel.elements, 1), complex)
        if panel.architecture == "fda"
        else panel.gains(panel.snap(np.ascontiguousarray(phases.swapaxes(1, 2))))
        for panel, phases in ((tx, tx_phases), (rx, setting.rx_phases))
    )
    energy = link.power(tx.radiate(tx_gains, precoder))
    # Where every element is off, no precoder helps.
    scale = np.sqrt(
        model.problem.max_power_w * _INSIDE / np.where(energy > 1e-20 * link.power(precoder), energy, np.inf)
    )
    return Beams(tx_gains, precoder * scale[:, None], rx_gains)


def leakage_w(problem: Problem, options: Options, beams: Beams) -> tuple[Real, Real]:
    """For each slot, the ceiling before digital cancellation, and the power expected after it."""
    tx, rx = problem.radio.tx.panel, problem.radio.rx.panel
    radiated, channel = tx.radiate(beams.tx, beams.precoder), problem.si_channel
    element, entry = problem.uncertainty.si_element_variance, problem.uncertainty.si_entry_variance
    modelled = rx.combine(beams.rx, radiated @ channel.T)
    spread: Real = np.zeros(modelled.shape)
    if (element or entry) and rx.architecture == "fda":
        # `link.si_spread` for W_RX = I, which is too large to form.
        sent = np.abs(radiated) ** 2
        spread = element * (sent @ np.abs(channel.T) ** 2 + np.abs(modelled) ** 2)
        spread += entry * sent.sum(-1, keepdims=True)
    elif element or entry:
        spread = link.si_spread(channel, radiated, rx.matrix(beams.rx), element, element, entry)
    ceiling, residual = link.si_ceiling(modelled, spread), spread.sum(-1)
    if (ue := ue_return(problem, options)) is not None:
        echo = link.power(rx.combine(beams.rx, (radiated @ problem.downlink)[:, None] * ue))
        return (np.sqrt(ceiling) + np.sqrt(echo)) ** 2, residual + echo
    return ceiling, residual


def bounds_m(problem: Problem, radiated: Complex, rx_gains: Complex) -> Real:
    """The PEB at each point, under the problem's uncertainty."""
    radio, errors = problem.radio, (problem.uncertainty.tx_variance, problem.uncertainty.rx_variance)

    def bound(combiner: Complex, which: slice) -> Real:
        points_m, reflectivity = problem.points_m[which], problem.reflectivity[which]
        return fisher.error_bound(
            fisher.position_information(
                radio, radiated, combiner, points_m, reflectivity, problem.symbols, *errors
            )
        )

    if radio.rx.panel.architecture != "fda":
        return bound(radio.rx.panel.matrix(rx_gains), slice(None))
    rows = digital_combiner(radio.rx.envelope(problem.points_m), any(errors))
    return np.concatenate(
        [bound(np.tile(each.T, (len(radiated), 1, 1)), slice(i, i + 1)) for i, each in enumerate(rows)]
    )


def verified(
    model: Model, setting: Setting, warm: Warm, history: Sequence[tuple[float, float]], algorithm: str
) -> Design:
    """Round onto the codebook, turn down any slot that is above a limit, and measure what is left."""
    problem, options = model.problem, model.options
    beams = to_beams(model, setting)
    si_w, residual_w = leakage_w(problem, options, beams)
    max_residual_w = from_dbm(options.max_residual_dbm) if options.full_problem else math.inf
    # Deep nulls lose digits, so these limits get more room than the power's.
    over = np.maximum(np.maximum(si_w / problem.max_si_w, residual_w / max_residual_w) * (1 + 1e-6), 1)
    beams = replace(beams, precoder=beams.precoder / np.sqrt(over)[:, None])
    radiated = problem.radio.tx.panel.radiate(beams.tx, beams.precoder)

    noise_w = problem.radio.ue_noise_w
    rate = link.downlink_rate(problem.downlink, radiated, noise_w)
    peb_m = float(bounds_m(problem, radiated, beams.rx).max())
    peb_m = peb_m if peb_m < _NO_BOUND_M else math.inf
    power_w, si, residual = (float(x.max()) for x in (link.power(radiated), si_w / over, residual_w / over))
    used = {
        "power": power_w / problem.max_power_w,
        "si": si / problem.max_si_w,
        "residual": residual / max_residual_w,
        "peb": peb_m / problem.max_peb_m if options.objective == "isac" else 0,
        "rate": 2 ** min(problem.min_rate_bps_hz - rate, 0) if problem.min_rate_bps_hz else 0,
    }
    missed = max(float(model.peb_excess(2 * math.log(min(peb_m, 1e100)))[0]), 0)
    return Design(
        beams=beams,
        rate_bps_hz=rate,
        rate_bound_bps_hz=rate_bound(model, search=False),
        peb_m=peb_m,
        peb_met=peb_m <= problem.max_peb_m,
        power_w=power_w,
        si_w=si,
        residual_w=residual,
        binding=tuple(name for name, share in used.items() if share >= 1 - _NEAR),
        history=(*history, (rate, peb_m)),
        algorithm=algorithm,
        merit=(
            min(rate - problem.min_rate_bps_hz, 0),
            peb_m <= problem.max_peb_m or options.objective != "isac",
            model.rate_weight * rate * math.log(2) - model.peb_price * missed,
        ),
        warm=warm,
    )
