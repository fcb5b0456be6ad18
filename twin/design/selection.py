"""Design for a fixed codebook: a choice of beams for each slot, in place of a choice of phases.

It maximises the same objective as `formulation.model`, by coordinate ascent over the slots. Each slot takes
one pair from a shortlist of TX and RX beams, at the most power that the limits allow for that pair.
"""

from dataclasses import replace

import numpy as np

from hwif import Beams, Panel
from hwif.arrays import Complex, Integer, Mask, Real
from twin.design.formulation.model import Model
from twin.design.result import Design
from twin.design.verification import leakage_w, verified_beams
from twin.physics import fisher
from twin.physics.codebook import aimed, beam_gains, matched_precoder
from twin.physics.link import power

# A point's best beam and its neighbours on every side, and the same for the UE in one plane.
_FOR_A_POINT, _FOR_THE_UE = 7, 3
# Points that lie close together share most of their beams, so this many serve four targets.
_LONGEST_LIST = 20
_MOST_PASSES = 4
# A reflectivity, two angles and a Doppler shift take three looks. The fourth checks them.
_LOOKS = 4
# While slots are still empty no position is identified. This prior, in 1/m², ranks the choices then.
_PRIOR = 1e-3
# In nats of the objective for each nat of rate under the floor, so that the floor comes first.
_FLOOR_PRICE = 1e3


def select(model: Model) -> Design:
    problem, radio = model.problem, model.problem.radio
    tx, rx = radio.tx.panel, radio.rx.panel
    outward, back = (side.steering(problem.points_m) for side in (radio.tx, radio.rx))
    sensing, along = _shortlist(tx, outward, _FOR_A_POINT)
    serving, towards = _shortlist(tx, problem.downlink[None], _FOR_THE_UE)
    sent, heard = np.concatenate([sensing, serving]), _shortlist(rx, back, _FOR_A_POINT)[0]
    precoders = matched_precoder(tx, sent, np.concatenate([along, towards])) * np.sqrt(problem.max_power_w)
    first, second = np.divmod(np.arange(len(sent) * len(heard)), len(heard))
    pairs = Beams(sent[first], precoders[first], heard[second])
    over = (leakage_w(problem, model.options, pairs)[0] / problem.max_si_w).clip(1)
    pairs = replace(pairs, precoder=pairs.precoder / np.sqrt(over)[:, None])
    chosen = _ascend(model, tx.radiate(pairs.tx, pairs.precoder), rx.matrix(pairs.rx), first < len(sensing))
    design = verified_beams(model, Beams(pairs.tx[chosen], pairs.precoder[chosen], pairs.rx[chosen]))
    return replace(design, algorithm="codebook selection")


def _shortlist(panel: Panel, waves: Complex, each: int) -> tuple[Complex, Complex]:
    """The gains (beam, element, link) that are strongest along the waves, and the wave that each is for."""
    if panel.codebook is None:
        # A panel with free phases offers what a codebook would: the matched beam, and squints of it.
        x, _, z = ((panel.positions_m - panel.positions_m.mean(0)) / (panel.positions_m.std(0) + 1e-12)).T
        squints = np.exp(0.7j * np.array([0 * x, x, -x, z, -z]))[:each]
        waves = (squints[:, None] * waves).reshape(-1, panel.elements)[:_LONGEST_LIST]
        return aimed(panel, waves), waves
    ranked = np.argsort(-beam_gains(panel, waves), axis=-1)[:, :each].T.ravel()
    places = np.sort(np.unique(ranked, return_index=True)[1])[:_LONGEST_LIST]
    return np.asarray(panel.codebook[ranked[places]], complex), waves[places % len(waves)]


def _ascend(model: Model, radiated: Complex, combiner: Complex, on_target: Mask) -> Integer:
    """(slot,). Which of the pairs each slot takes."""
    problem, radio, slots = model.problem, model.problem.radio, model.problem.slots
    rates = np.log1p(power(radiated @ model.downlink.T) / radio.ue_noise_w) / slots
    rows = radio.band_envelope(radiated, radio.whiten(combiner)[1], problem.points_m)
    rows = np.moveaxis(rows, 2, 0).reshape(len(radiated), len(problem.points_m), 4, -1)
    rows = rows * (problem.reflectivity * np.sqrt(problem.symbols / slots))[:, None, None]
    grams = rows.conj() @ rows.swapaxes(-1, -2)
    # Between walls a sidelobe's echo is no stronger than the ghosts, and a wrong place fits a few looks as
    # well as the right one. So some slots aim at the points, each with another pair.
    looks = 0 if problem.wall_coupling is None else min(_LOOKS, slots - 1, int(on_target.sum()))
    chosen: list[int] = []
    for _ in range(_MOST_PASSES):
        before = list(chosen)
        for slot in range(slots):
            others = chosen[:slot] + chosen[slot + 1 :]
            # Until every slot has its pair, those that have one stand for all.
            scale = slots / (len(others) + 1)
            rate, gram = (scale * (each + each[others].sum(0)) for each in (rates, grams))
            scores = _objective(model, rate, gram)
            if slot < looks:
                scores[~on_target] = scores[others[: looks - 1]] = -np.inf
            chosen[slot : slot + 1] = [int(scores.argmax())]
        if chosen == before:
            break
    return np.array(chosen)


def _objective(model: Model, rates: Real, grams: Complex) -> Real:
    """(choice,). `grams` (choice, point, 4, 4) are of the echo and its three slopes, over a whole block."""
    snrs = grams[..., 0, 0].real + 1e-300
    reduced = grams[..., 1:, 1:] - grams[..., 1:, :1] * grams[..., :1, 1:] / snrs[..., None, None]
    bounds_m = fisher.error_bound(2 * reduced.real + _PRIOR * np.eye(3)).max(-1).clip(max=1e100)
    missed = model.peb_excess(2 * np.log(bounds_m))[0]
    missed = np.maximum(missed, np.log((model.min_snr / snrs.min(-1)).clip(1)))
    short = (model.problem.min_rate_bps_hz * np.log(2) - rates).clip(0)
    return np.asarray(model.rate_weight * rates - model.peb_price * missed - _FLOOR_PRICE * short)
