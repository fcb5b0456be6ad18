"""What only a wide frame shows: still echoes that come after the SI, and chains that are not flat."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.coupling import delays_s, leak
from hwif.conformance.leakage import peak_s
from hwif.conformance.probe import Probe
from hwif.conformance.soundings import Soundings, error_powers, margin, sound
from hwif.records import Beams

_SETTINGS, _LEAST_TABLES = 24, 6
# Blackman's window spreads an echo over three cells on each side, and by -58 dB beyond.
_MAIN_LOBE_CELLS, _LEAST_TONES = 3.0, 16
# -30 dB. A person who stands 2 m from panels that are 0.5 m apart gives a little less, and walls more.
_LEAST_ECHO_SHARE = 1e-3
# 0.1 dB and 0.7° RMS on each of a TX and an RX chain.
_LEAST_RIPPLE = 3e-4
# In this band a wall 0.3 m behind the panels comes a cell after the SI. The gate passes -26 dB of such an
# echo, and more of those that wrap round the period.
_RESOLVING_HZ, _PAST_THE_GATE = 9e8, 0.02


def band_findings(probe: Probe, power_w: float) -> Iterator[str]:
    # With one TX chain at a time, all slots of a table share one response over the tones.
    soundings = sound(probe, power_w, max(_SETTINGS, _LEAST_TABLES * probe.frame.slots), one_chain=True)
    predicted = _predicted(probe, soundings.beams)
    isotropic, stated = error_powers(probe, soundings, (abs(predicted) ** 2).mean(-1))
    echoes = list(_echoes(probe, soundings.measured, soundings.noise, isotropic))
    # Echoes ripple the SI too.
    yield from echoes or _ripple(probe, soundings, predicted, stated)


def without_room(probe: Probe, power_w: float) -> Soundings | None:
    """Soundings of the SI's own delay alone, as if of one carrier. None if the band cannot resolve it.

    The gate stands one cell before the SI, where a Hann window still hears half of it and no later echo.
    """
    frame, offsets_hz = probe.frame, probe.offsets_hz
    band_hz = frame.subcarriers * frame.spacing_hz
    if band_hz < _RESOLVING_HZ or frame.subcarriers < _LEAST_TONES:
        return None
    soundings, ways_s = sound(probe, power_w), delays_s(probe.declared)
    window = np.cos(np.pi * offsets_hz / band_hz) ** 2 * 4 / frame.subcarriers
    heard_s, expected_s = (
        peak_s(probe, each * window) for each in (soundings.measured, _predicted(probe, soundings.beams))
    )
    gate = window * np.exp(2j * np.pi * offsets_hz * (heard_s - 1 / band_hz))
    # Each pair of elements has its own delay, and so its own place in the gate.
    passed = sum(
        weight * np.cos(2 * np.pi * offset_hz * (expected_s - 1 / band_hz - ways_s))
        for weight, offset_hz in zip(window, offsets_hz, strict=True)
    )
    return replace(
        soundings,
        measured=soundings.measured @ gate,
        noise=soundings.noise @ window**2,
        coupling=soundings.coupling * passed,
        room_share=_PAST_THE_GATE * soundings.room_share + 2 * probe.declared.tolerances.ripple_variance,
    )


def _echoes(probe: Probe, measured: Complex, noise: Real, isotropic: Real) -> Iterator[str]:
    """Still energy outside the SI's own cells of delay."""
    tones, sheet = probe.frame.subcarriers, probe.declared.tolerances
    if sheet.clutter or tones < _LEAST_TONES:
        return
    window = np.blackman(tones + 2)[1:-1]
    window /= np.linalg.norm(window)
    profiles = abs(np.fft.ifft(measured * window, norm="ortho")) ** 2
    mean = profiles.mean((0, 1))
    cells = (np.arange(tones) - mean.argmax() + tones // 2) % tones - tones // 2
    band_hz = tones * probe.frame.spacing_hz
    apart = abs(cells) > _MAIN_LOBE_CELLS + np.ptp(delays_s(probe.declared)) * band_hz / 2
    scale = np.maximum(profiles[..., ~apart].sum(-1), isotropic)
    # Twice the noise, since it is known from few blocks.
    late = profiles[..., apart].sum(-1) - 2 * noise.mean(-1) * apart.mean()
    # An error of H_SI, or a ripple, may have any delay.
    allowed = _LEAST_ECHO_SHARE + 3 * (sheet.si_variance + 2 * sheet.ripple_variance)
    if (share := float(np.median(late / scale))) > allowed:
        delay_s = np.argmax(np.roll(mean * apart, -mean.argmax())) / band_hz
        yield (
            f"Still echoes have {10 * math.log10(share):.0f} dB of the SI's power, and the strongest comes "
            f"about {delay_s * 1e9:.2g} ns after it. Declare Tolerances.clutter = True, or clear the room."
        )


def _ripple(probe: Probe, soundings: Soundings, predicted: Complex, stated: Real) -> Iterator[str]:
    """How the SI's ratio to its prediction varies over the tones, once one delay for all is taken out."""
    sheet, slots = probe.declared.tolerances, probe.frame.slots
    # (table, slot, rx_chain, tone or 1)
    shape = (-1, slots, *predicted.shape[1:])
    measured, noise = soundings.measured.reshape(shape), soundings.noise.reshape(shape)
    predicted, allowed_w = predicted.reshape(shape), stated.reshape(*shape[:-1], 1)
    energy = (abs(predicted) ** 2).sum(1) + 1e-300
    responses = (measured * predicted.conj()).sum(1) / energy
    heard = (abs(measured) ** 2).sum((1, 3)) + 1e-300
    unexplained = (abs(measured - responses[:, None] * predicted) ** 2).sum((1, 3)) / heard
    uncertain = unexplained + noise.sum((1, 3)) / heard / slots + (allowed_w.sum(1) / energy).mean(-1)
    responses = responses * np.exp(2j * np.pi * probe.offsets_hz * peak_s(probe, responses * energy**0.5))
    # A TX chain and an RX chain each give half.
    variances = responses.var(-1) / ((abs(responses) ** 2).mean(-1) + 1e-300) / 2
    chains = probe.declared.tx.chains + probe.declared.rx.chains
    allowed = _LEAST_RIPPLE + margin(chains) * sheet.ripple_variance
    # The mean over RX chains, so that one bad chain counts. The median over tables, against echoes.
    if np.median((variances - uncertain).mean(-1)) > allowed:
        variance = float(np.median(variances.mean(-1)))
        yield (
            f"The chains' gains vary over the tones, or their delays differ: a variance of {variance:.2g}, "
            f"against {sheet.ripple_variance:g} declared. Declare Tolerances.ripple_variance = "
            f"{2 * variance:.2g}."
        )


def _predicted(probe: Probe, beams: Beams) -> Complex:
    """(setting, rx_chain, tone), with each pair of elements delayed by its own way."""
    declared, frame = probe.declared, probe.frame
    phases = -2j * np.pi * delays_s(declared)
    coupling, step = probe.coupling * np.exp(phases * probe.offsets_hz[0]), np.exp(phases * frame.spacing_hz)
    leaks = []
    for offset_hz in probe.offsets_hz:
        leaks.append(leak(declared, coupling, beams) / (1 + offset_hz / declared.carrier_hz))
        coupling *= step
    return np.stack(leaks, -1)
