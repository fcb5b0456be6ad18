"""From a setting or beams to a `Design`. Every figure comes from `twin.physics`, none from a designer."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hwif import Beams, Panel
from hwif.arrays import Complex, Real
from twin.design.formulation.bound import rate_bound
from twin.design.formulation.echo import digital_combiner
from twin.design.formulation.factorisation import split
from twin.design.formulation.leakage import si_tolerance, ue_return
from twin.design.formulation.model import Model
from twin.design.formulation.network import Setting
from twin.design.formulation.start import WarmStart, span
from twin.design.options import Options
from twin.design.problem import Problem, coupling_of
from twin.design.result import Design
from twin.errors import InputError
from twin.physics import fisher, from_dbm, link
from twin.physics.coupling import TOLERANCE, Coupling

# Room for another machine's rounding.
_INSIDE = 1 - 1e-9
# A limit binds when the design comes within this share of it.
_NEAR = 0.05
# A PEB above this is rounding noise, such as switched-off metamaterial elements leave.
_NO_BOUND_M = 1e12
# Deep nulls lose digits, so the SI limits get more room than the power's.
_SI_ROOM = 1 + 1e-6
# A slot that radiates less than this share of its drive has every element off, up to rounding.
_SILENT = 1e-20
# Up to this size, squares and their sums stay within double precision.
_LARGEST = 1e100
# The SI that the nodes may miss, as a share of the limit's amplitude. Its square is within `_SI_ROOM`.
_UNSEEN = 5e-4
# A digital panel's beams may leave out this share of any node's response, and its square of the information.
_DIGITAL_TOLERANCE = 1e-4


def check_form(problem: Problem, beams: object) -> None:
    """Raise `InputError` unless `beams` holds finite arrays of the shapes that the hardware takes."""
    if not isinstance(beams, Beams):
        raise InputError(f"The beams are of type {type(beams).__name__}. Give an hwif.Beams.")
    tx, rx, slots = problem.radio.tx.panel, problem.radio.rx.panel, problem.slots
    shapes = {
        "tx": (slots, tx.elements, tx.links),
        "precoder": (slots, tx.chains),
        "rx": (slots, rx.elements, rx.links),
    }
    for name, shape in shapes.items():
        value = getattr(beams, name)
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "iufc":
            raise InputError(f"beams.{name} is not a NumPy array of numbers. Give one of shape {shape}.")
        if value.shape != shape:
            raise InputError(f"beams.{name} has the shape {value.shape}. Give the shape {shape}.")
        if not (np.abs(np.asarray(value, complex)) < _LARGEST).all():
            raise InputError(f"beams.{name} holds NaN, infinity or an absurd size. Give finite values.")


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
        else _settable(panel, panel.snap(np.ascontiguousarray(phases.swapaxes(1, 2))))
        for panel, phases in ((tx, tx_phases), (rx, setting.rx_phases))
    )
    return Beams(tx_gains, precoder * _full_power_scale(model.problem, tx_gains, precoder), rx_gains)


def _settable(panel: Panel, phases: Real, given: Complex | None = None) -> Complex:
    """The gains of `phases`. A codebook gives the beam most like those, or like the `given` gains."""
    if panel.codebook is None:
        return panel.gains(phases)
    wanted = panel.gains(phases) if given is None else np.asarray(given, complex)
    beams = panel.codebook.reshape(len(panel.codebook), -1)
    overlap = wanted.reshape(len(wanted), -1) @ beams.conj().T
    likeness = np.abs(overlap) / np.sqrt(link.power(beams))
    # Of beams that differ only in size or in a common phase, the nearest is taken.
    distance = np.where(
        likeness > _INSIDE * likeness.max(1, keepdims=True), link.power(beams) - 2 * overlap.real, np.inf
    )
    return np.asarray(panel.codebook[distance.argmin(1)], complex)


def _full_power_scale(problem: Problem, tx_gains: Complex, precoder: Complex) -> Real:
    """(slot, 1). What brings each slot to the power limit, or zero where no precoder can."""
    energy = link.power(problem.radio.tx.panel.radiate(tx_gains, precoder))
    radiating = energy > np.maximum(_SILENT * link.power(precoder), _LARGEST**-2)
    return np.asarray(np.sqrt(problem.max_power_w * _INSIDE / np.where(radiating, energy, np.inf))[:, None])


def leakage_w(problem: Problem, options: Options, beams: Beams) -> tuple[Real, Real]:
    """For each slot, the ceiling before digital cancellation, and the power expected after it.

    Both are means over the tones, on nodes that are at least those of the live loop's own check.
    """
    tx, rx = problem.radio.tx.panel, problem.radio.rx.panel
    radiated = tx.radiate(beams.tx, beams.precoder)
    band = coupling_of(problem).across(problem.radio, min(si_tolerance(problem, _UNSEEN), TOLERANCE))
    parts = np.array([_si_w(problem, each, radiated, beams.rx) for each in band.couplings])
    modelled, residual = np.tensordot(band.nodes.weights, parts, 1)
    ceiling = link.si_ceiling(np.sqrt(modelled)[:, None], residual[:, None])
    if problem.wall_coupling is not None:
        ceiling = (np.sqrt(ceiling) + problem.wall_coupling.amplitude(radiated, rx, beams.rx)) ** 2
    if (ue := ue_return(problem, options)) is not None:
        to_ue, back = ue
        echo = link.power(rx.combine(beams.rx, (to_ue @ radiated.T)[..., None] * back[:, None])).sum(0)
        return (np.sqrt(ceiling) + np.sqrt(echo)) ** 2, residual + echo
    return ceiling, residual


def _si_w(problem: Problem, coupling: Coupling, radiated: Complex, rx_gains: Complex) -> tuple[Real, Real]:
    """Each slot's modelled SI at one frequency, and what errors are expected to add."""
    rx, channel = problem.radio.rx.panel, coupling.matrix
    element, entry = problem.uncertainty.si_element_variance, problem.uncertainty.si_entry_variance
    modelled = rx.combine(rx_gains, coupling.exactly(radiated))
    spread: Real = np.zeros(modelled.shape)
    if (element or entry) and rx.architecture == "fda":
        # `link.si_spread` for W_RX = I, which is too large to form.
        sent = np.abs(radiated) ** 2
        spread = element * (sent @ np.abs(channel.T) ** 2 + np.abs(modelled) ** 2)
        spread += entry * sent.sum(-1, keepdims=True)
    elif element or entry:
        spread = link.si_spread(channel, radiated, rx.matrix(rx_gains), element, element, entry)
    return link.power(modelled), spread.sum(-1)


def bounds_m(problem: Problem, radiated: Complex, rx_gains: Complex) -> Real:
    """The PEB at each point, under the problem's uncertainty."""
    radio, errors = problem.radio, (problem.uncertainty.tx_variance, problem.uncertainty.rx_variance)
    information = [
        fisher.position_information(radio, radiated, *view, problem.symbols, *errors)
        for view in _views(problem, rx_gains)
    ]
    return fisher.error_bound(np.concatenate(information))


def echo_snrs(problem: Problem, radiated: Complex, rx_gains: Complex) -> Real:
    """Each point's SNR over a block."""
    views = _views(problem, rx_gains)
    return np.concatenate([fisher.block_snr(problem.radio, radiated, *v, problem.symbols) for v in views])


def _views(problem: Problem, rx_gains: Complex) -> list[tuple[Complex, Real, Real]]:
    """Combiners, each with the points that it serves and their |β|. A digital panel has one a point."""
    radio, points_m, errors = problem.radio, problem.points_m, problem.uncertainty
    if radio.rx.panel.architecture != "fda":
        return [(radio.rx.panel.matrix(rx_gains), points_m, problem.reflectivity)]
    back = radio.node_envelopes(points_m, radio.band.gauss(radio.information_nodes))[1]
    at_nodes = digital_combiner(back.swapaxes(1, 2), bool(errors.tx_variance or errors.rx_variance))
    rows = [span(np.concatenate(each), _DIGITAL_TOLERANCE) for each in at_nodes]
    return [
        (np.tile(each.T, (len(rx_gains), 1, 1)), points_m[i : i + 1], problem.reflectivity[i : i + 1])
        for i, each in enumerate(rows)
    ]


def verified(
    model: Model, setting: Setting, warm: WarmStart, history: Sequence[tuple[float, float]], algorithm: str
) -> Design:
    """Round onto the codebook, turn down any slot that is above a limit, and measure what is left."""
    return _measured(model, to_beams(model, setting), warm, history, algorithm)


def verified_beams(model: Model, beams: Beams) -> Design:
    """The same for beams that have passed `check_form`. The result shares no array with them."""
    problem, network = model.problem, model.network
    tx, rx = network.tx.panel, network.rx.panel
    # A very lossy strip's feed underflows to zero, and there any phase will do.
    with np.errstate(all="ignore"):
        tx_phases = tx.snap(np.nan_to_num(tx.phases(np.asarray(beams.tx, complex))))
        rx_phases = rx.snap(np.nan_to_num(rx.phases(np.asarray(beams.rx, complex))))
    tx_gains, rx_gains = _settable(tx, tx_phases, beams.tx), _settable(rx, rx_phases, beams.rx)
    precoder = np.asarray(beams.precoder, complex)
    scale = _full_power_scale(problem, tx_gains, precoder)
    beams = Beams(tx_gains, precoder * np.minimum(scale, 1), rx_gains)
    # A warm start needs a direction even in a silent slot.
    drive = np.where(scale > 0, precoder * scale, 1)
    setting = Setting(
        tx_phases.swapaxes(1, 2)[:, : network.tx.links],
        drive if network.tx.links else tx.radiate(tx_gains, drive),
        np.zeros(problem.slots),
        rx_phases.swapaxes(1, 2)[:, : network.rx.links],
    )
    return _measured(model, beams, WarmStart.of(model, setting), [], "given beams")


def _measured(
    model: Model, beams: Beams, warm: WarmStart, history: Sequence[tuple[float, float]], algorithm: str
) -> Design:
    """For beams on the codebook and within the power limit."""
    problem, options = model.problem, model.options
    si_w, residual_w = leakage_w(problem, options, beams)
    max_residual_w = from_dbm(options.max_residual_dbm) if options.full_problem else math.inf
    over = np.maximum(np.maximum(si_w / problem.max_si_w, residual_w / max_residual_w) * _SI_ROOM, 1)
    beams = replace(beams, precoder=beams.precoder / np.sqrt(over)[:, None])
    radiated = problem.radio.tx.panel.radiate(beams.tx, beams.precoder)

    rate = link.band_rates(problem.radio, problem.downlink, problem.ue_m, radiated, problem.max_power_w)[0]
    peb_m = float(bounds_m(problem, radiated, beams.rx).max())
    peb_m = peb_m if peb_m < _NO_BOUND_M else math.inf
    power_w, si, residual = (float(x.max()) for x in (link.power(radiated), si_w / over, residual_w / over))
    faint = (
        model.min_snr / (float(echo_snrs(problem, radiated, beams.rx).min()) + 1e-200) if model.min_snr else 0
    )
    used = {
        "power": power_w / problem.max_power_w,
        "si": si / problem.max_si_w,
        "residual": residual / max_residual_w,
        "peb": peb_m / problem.max_peb_m if options.objective == "isac" else 0,
        "snr": faint,
        "rate": 2 ** min(problem.min_rate_bps_hz - rate, 0) if problem.min_rate_bps_hz else 0,
    }
    missed = max(float(model.peb_excess(2 * math.log(min(peb_m, 1e100)))[0]), math.log(max(faint, 1)))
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
            (peb_m <= problem.max_peb_m and faint <= 1) or options.objective != "isac",
            model.rate_weight * rate * math.log(2) - model.peb_price * missed,
        ),
        warm=warm,
    )
