"""Whether a panel's chains have equal gains and phases, as far as the front end declares."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.leakage import fit, random_table, scaled, within_limit
from hwif.conformance.probe import Probe
from hwif.conformance.soundings import ROOM_SHARE, Match, margin
from hwif.panel import Panel

# 1.4° or 0.2 dB between two chains. At 3° the paper's node already misplaces a target by 54 mm.
_LEAST_VARIANCE = 3e-4
# Chains that are 30° apart or more were never aligned, so the next lock may give any phase.
_UNALIGNED = 0.13
_COMPARISONS = 8


def chain_findings(probe: Probe, power_w: float, matched: Match | None) -> Iterator[str]:
    """`matched` is None if the declared H_SI does not explain the SI."""
    sheet, found = probe.declared.tolerances, []
    for side, panel in (("tx", probe.declared.tx), ("rx", probe.declared.rx)):
        allowed = sheet.chain_variance
        if panel.chains == 1:
            continue
        if panel.links > 1 and panel.codebook is None and (side == "rx" or probe.frame.slots > 1):
            gains, variances = (_compare_rx if side == "rx" else _compare_tx)(probe, power_w)
        elif matched is not None and len(matched.chain_gains[side][0]) > 1:
            gains, variances = matched.chain_gains[side]
            # A chain that has elements of its own cannot be told from their errors' mean.
            allowed += sheet.element_variance * panel.chains / panel.elements
            allowed += sheet.si_variance + ROOM_SHARE * sheet.clutter
        else:
            continue
        unit = np.sqrt(np.mean(abs(gains) ** 2)) * np.exp(1j * np.angle(gains.sum())) + 1e-300
        spread = float(np.sum(abs(gains / unit - 1) ** 2) / (panel.chains - 1))
        uncertain = float(variances.mean() / abs(unit) ** 2)
        if spread > _LEAST_VARIANCE + margin(panel.chains - 1) * (allowed + uncertain):
            found.append((spread, _described(side, gains)))
    if found:
        spread = max(each for each, _ in found)
        value = f"{2 * spread:.2g}, or 2 if the phases change at every lock" if spread < _UNALIGNED else "2"
        yield (
            f"{', and '.join(text for _, text in found)}: a variance of {spread:.2g}, against "
            f"{sheet.chain_variance:g} declared. Declare Tolerances.chain_variance = {value}."
        )


def _described(side: str, gains: Complex) -> str:
    ratios = gains / (gains[0] + 1e-300)
    worst = int(abs(ratios[1:] - 1).argmax()) + 1
    return (
        f"{side.upper()} chain {worst} is {np.angle(ratios[worst], deg=True):+.1f}° and "
        f"{20 * math.log10(abs(ratios[worst]) + 1e-300):+.1f} dB from chain 0"
    )


def _compare_rx(probe: Probe, power_w: float) -> tuple[Complex, Real]:
    """Fully connected chains that are given one beam hear the same wave, whatever H_SI and the room are."""
    heard = []
    for _ in range(math.ceil(_COMPARISONS / probe.frame.slots)):
        table = random_table(probe, power_w)
        table = within_limit(probe, replace(table, rx=_one_beam(probe.declared.rx, table.rx)))
        heard.append(fit(probe, probe.hold(table)).gains)
    chains = np.concatenate(heard).T
    return _ratios([(chains[0], chain) for chain in chains[1:]])


def _compare_tx(probe: Probe, power_w: float) -> tuple[Complex, Real]:
    """Likewise: of two neighbouring slots with one beam, chain 0 drives the first and another the second."""
    panel, slots = probe.declared.tx, np.arange(probe.frame.slots)
    first, paired = slots // 2 * 2, len(slots) // 2 * 2
    pairs = []
    for chain in range(1, panel.chains):
        heard = []
        for _ in range(math.ceil(_COMPARISONS / paired * 2)):
            table = random_table(probe, power_w)
            precoder = np.eye(panel.chains, dtype=complex)[slots % 2 * chain]
            table = replace(
                table, tx=_one_beam(panel, table.tx)[first], precoder=precoder, rx=table.rx[first]
            )
            table = within_limit(probe, scaled(probe, table, power_w))
            heard.append(fit(probe, probe.hold(table)).gains[:paired])
        gains = np.concatenate(heard)
        pairs.append((gains[::2].ravel(), gains[1::2].ravel()))
    return _ratios(pairs)


def _one_beam(panel: Panel, gains: Complex) -> Complex:
    return np.repeat(gains[..., :1], panel.links, -1)


def _ratios(pairs: list[tuple[Complex, Complex]]) -> tuple[Complex, Real]:
    """Each chain's gain over chain 0's, and its variance, from what both heard."""
    gains, variances = [1 + 0j], [0.0]
    for reference, other in pairs:
        energy = np.vdot(reference, reference).real + 1e-300
        gains.append(complex(np.vdot(reference, other) / energy))
        variances.append(float(np.mean(abs(other - gains[-1] * reference) ** 2) / energy))
    return np.array(gains), np.array(variances)
