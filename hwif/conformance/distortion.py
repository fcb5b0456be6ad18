"""What a linear front end would not give: a DC offset, an IQ image, and a gain that falls with the power."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.leakage import by_slot, fit, random_table, within_limit
from hwif.conformance.probe import DEVIATIONS, Probe
from hwif.records import Block

# An offset under a tenth of the noise, or an image 50 dB under an SI that is 40 dB above it, does no harm.
_LEAST_OFFSET, _LEAST_IMAGE = 0.1, 1e-5
# Half a decibel, which is about what a step attenuator is good for.
_LEAST_COMPRESSION = 0.06
_BACK_OFF = 10.0


def distortion_findings(probe: Probe, power_w: float, blocks: list[Block]) -> Iterator[str]:
    """`blocks` are of a single carrier, with TX on."""
    if probe.declared.tolerances.nonlinear:
        return
    if heard := [*_offset_and_image(probe, blocks), *_compression(probe, power_w)]:
        yield f"The samples have {' and '.join(heard)}. Declare Tolerances.nonlinear = True."


def _offset_and_image(probe: Probe, blocks: list[Block]) -> Iterator[str]:
    # (block, rx_chain or 1, slot, sample)
    samples = np.array([by_slot(probe, block.samples) for block in blocks])
    symbols = np.array([by_slot(probe, block.symbols) for block in blocks])[:, None]
    offsets, deviation = _regress(samples, np.ones_like(symbols), symbols)
    offset, samples = abs(offsets), samples - offsets[:, None, None]
    plain = offset > DEVIATIONS * deviation + math.sqrt(_LEAST_OFFSET * probe.declared.chain_noise_w)
    if plain.any():
        yield f"a DC offset of {20 * math.log10(offset[plain].max()) + 30:.0f} dBm"
    # Real symbols, such as BPSK's, are their own image.
    if np.mean(abs(_along(symbols.conj(), symbols))) < 0.9:
        # The modulator's image passes through the channel. The demodulator's has the channel's conjugate.
        gains = _along(samples, symbols)
        found = [_regress(samples, each * symbols.conj(), symbols) for each in (gains, gains.conj())]
        image, deviation = abs(np.concatenate(found, -1))
        if (plain := image > DEVIATIONS * deviation + math.sqrt(_LEAST_IMAGE)).any():
            yield f"an IQ image of {20 * math.log10(image[plain].max()):.0f} dB"


def _compression(probe: Probe, power_w: float) -> Iterator[str]:
    table = within_limit(probe, random_table(probe, power_w))
    weaker = replace(table, precoder=table.precoder / math.sqrt(_BACK_OFF))
    # The weak table is held on both sides of the strong one, so that a change in the room shows as such.
    held = [probe.hold(each) for each in (weaker, table, weaker)]
    before, strong, after = (fit(probe, blocks) for blocks in held)
    sizes = [float(np.linalg.norm(each.gains)) for each in (before, strong, after)]
    linear = math.sqrt(_BACK_OFF) * (sizes[0] + sizes[2]) / 2
    deviation = math.sqrt(_BACK_OFF * max(before.variances.max(), after.variances.max()))
    deviation += math.sqrt(strong.variances.max()) + math.sqrt(_BACK_OFF) * abs(sizes[0] - sizes[2])
    if linear - sizes[1] > _LEAST_COMPRESSION * linear + DEVIATIONS * deviation and not held[1][-1].clipped:
        yield f"a gain that falls by {20 * math.log10(linear / sizes[1]):.1f} dB when the power rises 10 dB"


def _regress(samples: Complex, column: Complex, symbols: Complex) -> tuple[Complex, Real]:
    """Each RX chain's coefficient of `column`, and its deviation, in what the symbols leave unexplained."""
    left, column = (each - _along(each, symbols) * symbols for each in (samples, column))
    products, energy = left * column.conj(), (abs(column) ** 2).sum((0, 2, 3)) + 1e-300
    return products.sum((0, 2, 3)) / energy, np.sqrt((abs(products) ** 2).sum((0, 2, 3))) / energy


def _along(values: Complex, symbols: Complex) -> Complex:
    energy = (abs(symbols) ** 2).sum(-1, keepdims=True) + 1e-300
    return np.asarray((values * symbols.conj()).sum(-1, keepdims=True) / energy)
