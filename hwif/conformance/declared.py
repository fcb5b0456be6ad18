"""The checks that compare the SI with what the front end declares of it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from hwif.arrays import Complex, Integer
from hwif.conformance.chains import chain_findings
from hwif.conformance.dispersion import band_findings, without_room
from hwif.conformance.distortion import distortion_findings
from hwif.conformance.leakage import switch_on
from hwif.conformance.probe import CALIBRATE, Breach, Inapplicable, Probe, require
from hwif.conformance.soundings import (
    LEAST_SHARE,
    MOST_TX_CHAINS,
    SETTINGS,
    Match,
    Soundings,
    margin,
    match,
    sound,
    typical,
)
from hwif.panel import Panel

# The SI's level may be 1.2 dB off unsaid, which is about what a power meter is good for.
_LEVEL_NEPERS = 0.14
# Of a `chain_variance` up to 2, which is any phase, this much (2.7 dB RMS) may be the gain's.
_GAIN_VARIANCE = 0.1
# Another order of the beams is named if it leaves this many times less of the SI unexplained.
_BETTER = 10.0
# The value to declare is this much above the one measured, which is good to a fifth.
_ROOM_TO_SPARE = 1.5


def si_estimate(probe: Probe) -> None:
    """The SI estimate predicts the samples, so the elements are in the order declared."""
    if probe.front_end.si_estimate() is None:
        raise Inapplicable("there is no SI estimate")
    soundings = sound(probe, switch_on(probe)[2], SETTINGS // 2)
    matched = match(probe, soundings)
    measured, predicted = abs(soundings.measured) ** 2, abs(matched.predicted) ** 2
    # No setting weighs much more than another, not even a beam that lights a target.
    weights = 1 / (measured + predicted + matched.isotropic)
    measured_w, predicted_w = (weights * measured).sum(), (weights * predicted).sum() + 1e-300
    explained = 1 - (weights * abs(soundings.measured - matched.fitted) ** 2).sum() / measured_w
    stated = 3 * (weights * (matched.stated + soundings.noise)).sum() / predicted_w
    # Beams that light a wall may still be many, so most settings must be off too.
    if explained < 0.8 / (1 + stated) and _excess(probe, soundings, matched) > 1:
        raise Breach(
            f"si_estimate explains {max(explained, 0):.0%} of the SI. "
            "Check the order of the elements and chains, or state the estimate's error in "
            f"Tolerances.si_variance = {_ROOM_TO_SPARE * _si_variance(soundings, matched):.2g}. {CALIBRATE}"
        )
    slack = 4 * math.exp(2 * _gain_nepers(probe))
    require(
        1 / slack < measured_w / predicted_w < slack * (1 + stated) or _level_allowed(probe, matched),
        f"The SI has {measured_w / predicted_w:.3g} times the power that si_estimate predicts. "
        "Check that the precoder and the samples are in √W.",
    )


def tolerances(probe: Probe) -> None:
    """The SI, the chains and the room are as near to their models as the Tolerances say."""
    *_, power_w = switch_on(probe)
    findings = list((_wide_findings if probe.frame.tone_axis else _carrier_findings)(probe, power_w))
    require(not findings, " ".join([*findings, CALIBRATE]))


def _carrier_findings(probe: Probe, power_w: float) -> Iterator[str]:
    soundings = sound(probe, power_w)
    matched = match(probe, soundings)
    yield from (unexplained := list(_si_findings(probe, soundings, matched)))
    yield from (chains := list(chain_findings(probe, power_w, None if unexplained else matched)))
    if not (unexplained or chains or _level_allowed(probe, matched)):
        yield (
            f"The SI is {10 * math.log10(matched.level + 1e-30):+.1f} dB from {_model(probe)}. Check that "
            "the precoder and the samples are in √W. If they are, declare Tolerances.si_variance = "
            f"{_ROOM_TO_SPARE * _si_variance(soundings, matched):.2g}."
        )
    yield from distortion_findings(probe, power_w, soundings.blocks)


def _wide_findings(probe: Probe, power_w: float) -> Iterator[str]:
    yield from (found := list(band_findings(probe, power_w)))
    # On one carrier, a declared room hides all but gross errors of the SI.
    if probe.declared.tolerances.clutter and not found and (soundings := without_room(probe, power_w)):
        yield from _si_findings(probe, soundings, match(probe, soundings))


def _si_findings(probe: Probe, soundings: Soundings, matched: Match) -> Iterator[str]:
    sheet = probe.declared.tolerances
    # No tolerance excuses this: the beams would point elsewhere than the controller thinks.
    if misorder := _misorder(probe, soundings, matched):
        yield misorder
    elif _excess(probe, soundings, matched) > 1:
        variance = _si_variance(soundings, matched)
        yield (
            f"The SI differs from {_model(probe)} by a variance of {variance:.2g} "
            f"({10 * math.log10(variance):.0f} dB), against {sheet.si_variance:g} declared. Check the order "
            f"of the elements{' and of the beams' * probe.has_codebook}. If that is right, declare "
            f"Tolerances.si_variance = {_ROOM_TO_SPARE * variance:.2g}"
            f"{'' if sheet.clutter else ', and Tolerances.clutter = True if walls or furniture are near'}."
        )
        if probe.declared.tx.chains > MOST_TX_CHAINS:
            yield (
                "So many TX chains cannot be measured one by one. If they are not aligned, declare "
                f"Tolerances.chain_variance = {min(2 * variance, 2):.2g} instead."
            )


def _model(probe: Probe) -> str:
    return "free space" if probe.front_end.si_estimate() is None else "si_estimate()"


def _excess(probe: Probe, soundings: Soundings, matched: Match) -> float:
    """What the fit leaves, over the most that the tolerances and the noise can give."""
    declared, beams = probe.declared, soundings.beams
    settings = len({tx.tobytes() + rx.tobytes() for tx, rx in zip(beams.tx, beams.rx, strict=True)})
    if declared.tx.architecture == "fda":
        settings = len(beams.tx)
    stated = margin(min(settings, declared.tx.elements + declared.rx.elements)) * matched.stated
    allowed = stated + LEAST_SHARE * np.maximum(matched.isotropic, abs(matched.predicted) ** 2)
    # Errors of H_SI pass through the chains' gains too.
    allowed = allowed * max(1.0, min(matched.level, math.exp(2 * _gain_nepers(probe))))
    return typical(abs(soundings.measured - matched.fitted) ** 2 / (allowed + 2 * soundings.noise))


def _si_variance(soundings: Soundings, matched: Match) -> float:
    """The value that would account for what the fit leaves, and for the level."""
    left = typical(abs(soundings.measured - matched.fitted) ** 2 / matched.isotropic)
    return left + (math.sqrt(matched.level) - 1) ** 2


def _level_allowed(probe: Probe, matched: Match) -> bool:
    size = math.sqrt(matched.level) + 1e-300
    stated = np.sum(matched.weights * matched.stated) / np.sum(matched.weights * abs(matched.predicted) ** 2)
    return abs(math.log(size)) <= _LEVEL_NEPERS + _gain_nepers(probe) or (size - 1) ** 2 <= 3 * float(stated)


def _gain_nepers(probe: Probe) -> float:
    """Three deviations of the gain of a TX and an RX chain together."""
    variance = probe.declared.tolerances.chain_variance
    return min(3 * math.sqrt(2 * (min(variance, _GAIN_VARIANCE) + max(variance - 2, 0))), 100.0)


def _misorder(probe: Probe, soundings: Soundings, matched: Match) -> str:
    """Names the usual mistake with a codebook that would explain the SI far better, if there is one."""
    floor = soundings.noise + LEAST_SHARE / _BETTER * matched.isotropic

    def left(fitted: Complex) -> float:
        return max(typical(abs(soundings.measured - fitted) ** 2 / floor), 1.0)

    if (bar := left(matched.fitted) / _BETTER) <= 1:
        return ""
    sides, text = {"tx": probe.declared.tx, "rx": probe.declared.rx}, ""
    mistakes = {side: dict(_mistakes(panel, getattr(soundings.beams, side))) for side, panel in sides.items()}
    for names, how in product((("tx",), ("rx",), ("tx", "rx")), mistakes["tx"] | mistakes["rx"]):
        if all(how in mistakes[name] for name in names):
            tx, rx = (mistakes[s][how] if s in names else getattr(soundings.beams, s) for s in sides)
            other = match(probe, replace(soundings, beams=replace(soundings.beams, tx=tx, rx=rx)))
            if (error := left(other.fitted)) < bar:
                # Of mistakes that fit about as well, the first and simplest is named.
                bar, which = error / 2, " and ".join(map(str.upper, names))
                text = (
                    f"The SI fits far better if the {which} beams are {how}. "
                    "Give Panel.codebook in the hardware's own order, with the gains as they are applied."
                )
    return text


def _mistakes(panel: Panel, gains: Complex) -> Iterator[tuple[str, Complex]]:
    """What the panel would really have applied."""
    if panel.codebook is None:
        return
    count, sent = len(panel.codebook), panel.beam_indices(gains)
    orders: dict[str, Integer] = {
        "in reverse order": count - 1 - sent,
        "one index higher than declared": (sent + 1) % count,
        "one index lower than declared": (sent - 1) % count,
    }
    for rows in range(2, count // 2 + 1):
        if count % rows == 0:
            columns = count // rows
            orders[f"a grid of {rows} × {columns} transposed"] = sent % columns * rows + sent // columns
    yield from ((how, panel.codebook[order]) for how, order in orders.items())
    yield "the conjugates of those declared", gains.conj()
