"""The SI across a wide frame's tones, which shows their order and the sign of a delay."""

import math
from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.coupling import delays_s
from hwif.conformance.leakage import alone, fit, peak_s, random_table, switch_on, within_limit
from hwif.conformance.probe import CALIBRATE, DEVIATIONS, Breach, Inapplicable, Probe, require
from hwif.errors import RefusedError
from hwif.records import Capabilities, Frame

# Few enough to be quick, and wide enough to resolve the way between panels that are 0.3 m apart.
_TONES, _BAND_HZ = 32, 1e9
# Tables that are measured. With several slots each, the SI is then strong under some of them.
_TABLES, _SQUINT_TABLES = 3, 16
# Beams pick single echoes out of a room, which only many pairs of them average away.
_BEAM_PAIRS = 32
# What an exact front end is still allowed, for noise and for echoes from the room.
_STEP_RAD, _DELAY_CELLS = 0.3, 0.1
# The squint is 1 in the right order, -1 reversed and -1/2 in the FFT's order. Half of the least decides.
_LEAST_SQUINT = 0.25
_RULE = (
    "Put the lowest tone first, in samples and symbols alike, and let a delay τ turn a tone by exp(-j2πfτ)."
)


def with_tones(declared: Capabilities, frame: Frame) -> Frame:
    """`frame` with a band that is on offer, and in which the SI's delay does not wrap."""
    tones = min(_TONES, declared.max_subcarriers)
    band_hz = min(_BAND_HZ, declared.max_bandwidth_hz, declared.carrier_hz / 10)
    latest_s = np.abs(delays_s(declared)).max() + DEVIATIONS * declared.tolerances.chain_delay_s
    return replace(frame, subcarriers=tones, spacing_hz=float(min(band_hz / tones, 1 / (4 * latest_s))))


def tone_order(probe: Probe) -> None:
    """The SI's phase runs evenly over the tones, as its delay demands, so they are in rising order."""
    *_, power_w = switch_on(probe)
    step_rad = _even_step_rad(probe, power_w)
    sign_shown = _delay_shows_sign(probe, step_rad)
    halves_shown = _halves_in_order(probe, step_rad)
    if sign_shown and halves_shown:
        return
    # A delay that is unknown or near zero tells nothing, but the elements' own delays still differ.
    squint, error = _squint(probe)
    if abs(squint) < max(_LEAST_SQUINT, DEVIATIONS * error):
        doubt = "the FFT's order" if sign_shown else "reversed tones or a wrong sign of delay"
        raise Inapplicable(
            f"the samples cannot tell the right order from {doubt}: the SI's delay is too short or too "
            "uncertain for this band. Check with an echo at a known range, or use a wider band."
        )
    require(
        squint > 0,
        "The beams squint the wrong way: the tones are reversed or in the FFT's order, or a delay has the "
        f"wrong sign. {_RULE}",
    )


def _even_step_rad(probe: Probe, power_w: float) -> float:
    """How far the SI's phase turns from one tone to the next, which must be the same all along."""
    fits = []
    for _ in range(math.ceil(_BEAM_PAIRS / probe.frame.slots) if probe.has_codebook else _TABLES):
        blocks = probe.hold(within_limit(probe, random_table(probe, power_w)))
        fits.append(fit(probe, blocks))
    gains = np.concatenate([each.gains for each in fits])
    if probe.has_codebook:
        # The few pairs of beams that light a wall must not outweigh the rest.
        gains = gains / (np.linalg.norm(gains, axis=-1, keepdims=True) + 1e-300)
    symbols_w = np.mean([np.abs(block.symbols) ** 2 for block in blocks], axis=(0, 1))
    weakest, strongest = symbols_w.min(), symbols_w.max()
    require(
        weakest > 0.5 and strongest < 2,
        f"The symbols' mean power runs from {weakest:.3g} to {strongest:.3g} over the tones. Scale it to 1.",
    )
    # Symbols of another tone leave only their chance correlation with the samples.
    levels_w = np.mean(np.abs(gains) ** 2, axis=(0, 1))
    require(
        levels_w.min() > 0.05 * np.median(levels_w),
        f"The samples of tone {levels_w.argmin()} do not follow its symbols. {_RULE}",
    )
    steps = (gains[..., 1:] * gains[..., :-1].conj()).sum((0, 1))
    mean = np.exp(1j * np.angle(steps)).sum()
    step_rad = float(np.angle(mean) + np.median(np.angle(steps * mean.conj())))
    jumps_rad = np.abs(np.angle(steps * np.exp(-1j * step_rad)))
    tone = int(jumps_rad.argmax())
    require(
        jumps_rad[tone] <= _allowed_jump_rad(probe),
        f"The SI's phase jumps by {math.degrees(jumps_rad[tone]):.0f}° between tones {tone} and {tone + 1}, "
        f"so the tones are out of order, as in the FFT's own order. {_RULE}",
    )
    # Echoes pull the mean step towards their own delays, but leave the strongest path where it is.
    return math.remainder(-math.tau * peak_s(probe, gains) * probe.frame.spacing_hz, math.tau)


def _allowed_jump_rad(probe: Probe) -> float:
    # Two tones of a TX and an RX chain, with half of each one's variance in the phase.
    return _STEP_RAD + DEVIATIONS * math.sqrt(2 * probe.declared.tolerances.ripple_variance)


def _delay_shows_sign(probe: Probe, step_rad: float) -> bool:
    """Whether the SI's delay fits the geometry while its negative does not. A breach if it does not fit."""
    frame, tolerances = probe.frame, probe.declared.tolerances
    ways_s, period_s = delays_s(probe.declared), 1 / frame.spacing_hz
    expected_s, measured_s = (ways_s.min() + ways_s.max()) / 2, -step_rad / math.tau * period_s
    # A ripple that is all slope looks like a delay of √12/2π cells for each radian of its RMS.
    cells = _DELAY_CELLS + DEVIATIONS * math.sqrt(24 * tolerances.ripple_variance) / math.tau
    slack_s = (
        np.ptp(ways_s) / 2 + DEVIATIONS * tolerances.chain_delay_s + cells * period_s / frame.subcarriers
    )
    fits, mirror_fits = (
        abs(math.remainder(sign * measured_s - expected_s, period_s)) <= slack_s for sign in (1, -1)
    )
    if fits:
        return not mirror_fits
    remedy = (
        "Remove the loop's own delay, or state it in Tolerances.chain_delay_s = "
        f"{abs(math.remainder(measured_s - expected_s, period_s)):.2g}. {CALIBRATE}"
    )
    if mirror_fits or measured_s < 0:
        remedy = f"The tones are reversed, or a delay has the wrong sign. {_RULE} Otherwise: {remedy}"
    raise Breach(
        f"The SI has a delay of {measured_s * 1e9:.3g} ns, but the way between the panels takes "
        f"{expected_s * 1e9:.3g} ± {slack_s * 1e9:.2g} ns. {remedy}"
    )


def _halves_in_order(probe: Probe, step_rad: float) -> bool:
    """Whether the FFT's order is ruled out. It jumps by the whole band's turn, which may be whole circles."""
    frame = probe.frame
    counts = np.arange(frame.subcarriers, max(frame.subcarriers // 2, 4) - 1, -1)
    # Twice what is allowed, since the ripple may work against the jump.
    plain = counts[np.abs(np.angle(np.exp(1j * step_rad * counts))) > 2 * _allowed_jump_rad(probe)]
    if plain.size and plain[0] != frame.subcarriers:
        probe.frame = replace(frame, subcarriers=int(plain[0]))
        try:
            _even_step_rad(probe, switch_on(probe)[2])
        except RefusedError:
            # Hardware that takes only certain frames.
            return False
        finally:
            probe.frame = frame
    return bool(plain.size)


def _squint(probe: Probe) -> tuple[float, float]:
    """How the slots' SI changes with frequency, as a multiple of what the geometry gives, and its error.

    One TX chain sends, so a chain's delay and ripple are the same in every slot. They drop out with the
    part of each RX chain's (slot, tone) gains that is a product of a slot's factor and a tone's.
    """
    declared, frame = probe.declared, probe.frame
    if frame.slots < 2:
        return 0.0, math.inf
    coupling, offsets_hz = probe.coupling, probe.offsets_hz
    slope = -2j * np.pi * delays_s(declared) * coupling
    *_, power_w = switch_on(probe)
    pairs = []
    for index in range(_SQUINT_TABLES):
        table = within_limit(probe, alone(probe, random_table(probe, power_w), index, power_w))
        measured = fit(probe, probe.hold(table)).gains
        radiated = declared.tx.radiate(table.tx, table.precoder)
        values, slopes = (declared.rx.combine(table.rx, radiated @ each.T).T for each in (coupling, slope))
        pairs += [
            _matched(*chain, offsets_hz)
            for chain in zip(measured.swapaxes(0, 1), values, slopes, strict=True)
        ]
    matches, energies = np.transpose(pairs)
    if not energies.sum() > 0:
        return 0.0, math.inf
    squint = matches.sum() / energies.sum()
    return float(squint), float(np.linalg.norm(matches - squint * energies) / energies.sum())


def _matched(measured: Complex, values: Complex, slopes: Complex, offsets_hz: Real) -> tuple[float, float]:
    """The measured slope's product with the predicted one, and the predicted one's energy.

    measured: (slot, tone). values, slopes: (slot,), the predicted SI at the carrier and its change a hertz.
    """
    by_slot = np.linalg.svd(measured, full_matrices=False)[0][:, 0]
    by_tone = by_slot.conj() @ measured
    ramp = by_tone * offsets_hz
    if not (values.any() and ramp.any()):
        return 0.0, 0.0
    seen = (measured - np.outer(by_slot, by_tone)) @ ramp.conj()
    unit = values / np.linalg.norm(values)
    predicted = (slopes - unit * np.vdot(unit, slopes)) * np.vdot(unit, by_slot) / np.linalg.norm(values)
    return float(np.vdot(predicted, seen).real), float(
        (np.linalg.norm(predicted) * np.linalg.norm(ramp)) ** 2
    )
