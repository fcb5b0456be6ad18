"""The chains' delay and ripple: a wide sounding over what a path of known delay would give."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hwif import Beams, FrontEndError
from hwif.arrays import Complex, Real
from twin.calibrate.chain_gains import is_a_relock
from twin.physics import Band, Radio
from twin.physics.beamformed import BandBeamformed
from twin.physics.chains import fit_gains
from twin.physics.coupling import BandCoupling, prepared
from twin.physics.link import power

# The sounded SI is known to a part in 100, so its model needs few frequencies.
_SI_TOLERANCE = 1e-3
# A chain counts as heard if each tone's response is known to a tenth of its size.
_WORST_VARIANCE = 0.01
# TX chains count alike, unless one is about 20 dB weaker than their mean, as a dead element's is.
_FAINT = 0.01
# A response that needs more terms than this is kept as it was measured.
_MAX_TERMS = 64


@dataclass(frozen=True, eq=False)
class Responses:
    """See `Calibration.chain_responses` and the delays beside it."""

    responses: Complex
    tx_delays_s: Real
    rx_delays_s: Real


def tones_in_the_same_lock(later: Complex, earlier: Complex, tx_chains: int) -> Complex:
    """`later` (slot, rx_chain, tone) as it would be without any relock since `earlier`."""
    now, before = (part.reshape(-1, tx_chains, *part.shape[1:]) for part in (later, earlier))
    tx, rx = fit_gains((now * before.conj()).sum((0, 3)).T, power(before).sum(0).T)
    relock = np.outer(tx, rx)[..., None]
    changed_w, left_w = (float(power(now - part).sum()) for part in (before, relock * before))
    if not is_a_relock(changed_w, left_w, later[..., 0].size, len(tx) + len(rx)):
        return later
    return np.asarray(now / relock).reshape(later.shape)


def responses_from_echo(radio: Radio, beams: Beams, heard: Complex, point_m: Real) -> Responses:
    """From a reflector's echo (slot, rx_chain, tone) under `tone_patterns`."""
    radiated, combiner = radio.tx.panel.radiate(beams.tx, beams.precoder), radio.rx.panel.matrix(beams.rx)
    expected = BandBeamformed(radio, radiated, combiner).envelope(point_m)[0]
    return _fitted(heard, expected, radio.tx.panel.chains, radio.band)


def responses_from_si(radio: Radio, beams: Beams, heard: Complex, si_channel: Complex) -> Responses:
    """The same from the SI, whose entries at the carrier are known and are taken to come through the air."""
    coupling = BandCoupling(radio, prepared(si_channel), _SI_TOLERANCE)
    waves = coupling.incident(radio.tx.panel.radiate(beams.tx, beams.precoder))
    expected = np.moveaxis(radio.rx.panel.combine(beams.rx, waves), 0, -1) @ coupling.nodes.interpolation.T
    return _fitted(heard, expected * radio.band.delayed(coupling.delay_s), radio.tx.panel.chains, radio.band)


def _fitted(heard: Complex, expected: Complex, tx_chains: int, band: Band) -> Responses:
    """Least squares on each tone, for slots that light the TX chains in turn.

    Each response's logarithm has zero mean over the tones, since a flat gain belongs to the elements. An RX
    chain that hears nothing gets the others' mean.
    """
    heard, expected = (part.reshape(-1, tx_chains, *part.shape[1:]) for part in (heard, expected))
    energy = (np.abs(expected) ** 2).mean((0, 3), keepdims=True)
    weights = 1 / np.sqrt(energy + _FAINT * energy.mean(1, keepdims=True) + 1e-300)
    tx_responses, tx_delays_s = _tx_responses(heard, expected, band)
    expected = expected * tx_responses[:, None]
    heard, expected = ((part * weights).reshape(-1, *part.shape[2:]) for part in (heard, expected))
    responses = (heard * expected.conj()).sum(0) / ((np.abs(expected) ** 2).sum(0) + 1e-300)
    left, explained = (
        (np.abs(part) ** 2).sum((0, 2)) for part in (heard - responses * expected, responses * expected)
    )
    clear = (left < _WORST_VARIANCE * len(heard) * explained) & responses.all(1)
    if not clear.any():
        raise FrontEndError(
            "The wide sounding does not follow the one at the carrier. Check the tones with "
            "`fdtwin conform`, or use a larger or nearer reflector."
        )
    logarithms = np.empty_like(responses)
    logarithms[clear] = np.log(np.abs(responses[clear])) + 1j * np.unwrap(np.angle(responses[clear]))
    logarithms[clear] = _smoothed(logarithms[clear], left[clear] / (len(heard) * explained[clear]))
    logarithms[clear] -= logarithms[clear].mean(1, keepdims=True)
    logarithms[~clear] = logarithms[clear].mean(0)
    responses = np.exp(logarithms)
    return Responses(responses, tx_delays_s, _delays_s(responses, band))


def _tx_responses(heard: Complex, expected: Complex, band: Band) -> tuple[Complex, Real]:
    """Each TX chain's gain and delay as (tx_chain, tone), and the delays, against the strongest chain.

    The arguments are (pattern, tx_chain, rx_chain, tone). The delays have zero mean.
    """
    pairs, energy = (heard * expected.conj()).sum(0), (np.abs(expected) ** 2).sum(0)
    totals = energy.sum((1, 2))
    strongest, live = totals.argmax(), totals > _FAINT * totals.mean()
    # What the strongest chain's paths were multiplied by. A faint path's is shrunk towards zero.
    reference = pairs[strongest] / (energy[strongest] + _FAINT**2 * energy[strongest].mean() + 1e-300)
    ratios = (pairs * reference.conj()).sum(1) / ((energy * np.abs(reference) ** 2).sum(1) + 1e-300)
    delays_s = _delays_s(ratios, band)
    gains = (ratios * band.delayed(delays_s).conj()).mean(1)
    delays_s = np.where(live, delays_s - delays_s[live].mean(), 0.0)
    return gains[:, None] * band.delayed(delays_s), delays_s


def _delays_s(responses: Complex, band: Band) -> Real:
    """(chain,). The slope of each row's phase over the tones, by least squares."""
    phases = np.unwrap(np.angle(responses))
    return np.asarray(phases @ band.offsets_hz / (-2 * np.pi * band.offsets_hz @ band.offsets_hz))


def _smoothed(values: Complex, variances: Real) -> Complex:
    """Each row (chain, tone) as the polynomial with the least expected error, by Mallows's Cp."""
    tones = values.shape[1]
    basis = np.linalg.qr(chebvander(np.linspace(-1, 1, tones), min(tones, _MAX_TERMS) - 1))[0]
    terms, counts = values @ basis, np.arange(1, basis.shape[1] + 1)
    missed = power(values)[:, None] - np.cumsum(np.abs(terms) ** 2, axis=1)
    risks = missed + 2 * counts * variances[:, None]
    smooth = (terms * (counts <= counts[risks.argmin(1), None])) @ basis.T
    return np.where((risks.min(1) < 2 * tones * variances)[:, None], smooth, values)
