"""The self-interference as a witness: it shows which beams are in force, and whether TX is on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hwif.arrays import Complex
from hwif.conformance.probe import Breach, Probe, require
from hwif.records import Beams, Block

# The power rises in steps of 10 dB until a sample's SI is this far above what it leaves unexplained.
_AMPLE_SNR = 100.0
_LEAST_SNR = 3.0
# The top is tried with several tables, as one may happen to leak little.
_STEPS = (1e-4, 1e-3, 1e-2, 1e-1, *[1.0] * 6)


@dataclass(frozen=True, eq=False)
class Fit:
    """Samples as a gain times the symbols, for each slot and chain."""

    gains: Complex
    """(slot, rx_chain), with a last axis of tones in a wide frame."""
    residual_w: float
    """Of one sample."""
    error: float
    """The norm of the error that noise gives one block's `gains`."""

    @property
    def signal_w(self) -> float:
        return float(np.mean(np.abs(self.gains) ** 2))


def fit(probe: Probe, blocks: Sequence[Block]) -> Fit:
    """Least squares on each block, with a DC offset for each slot, then the mean over blocks."""
    gains: list[Complex] = []
    residuals = []
    for block in blocks:
        samples, symbols = (_by_slot(probe, array) for array in (block.samples, block.symbols))
        samples, symbols = (part - part.mean(-1, keepdims=True) for part in (samples, symbols))
        energy = (np.abs(symbols) ** 2).sum(-1)
        require(energy.all(), f"Block {block.sequence} has no symbols, or constant ones, although TX is on.")
        gain = (samples * symbols.conj()).sum(-1) / energy
        residuals.append(np.mean(np.abs(samples - gain[..., None] * symbols) ** 2))
        gain = np.moveaxis(gain, -1, 0)
        gains.append(aligned(gain, gains[0]) if gains else gain)
    residual_w = float(np.mean(residuals))
    return Fit(np.mean(gains, 0), residual_w, math.sqrt(residual_w * gains[0].size / energy.min()))


def aligned(gains: Complex, reference: Complex) -> Complex:
    """`gains` turned to match `reference`: an oscillator's phase may wander from block to block."""
    return np.asarray(gains * np.exp(1j * np.angle(np.vdot(gains, reference))))


def distance(gains: Complex, reference: Complex) -> float:
    return float(np.linalg.norm(aligned(gains, reference) - reference))


def fluctuation_w(probe: Probe, block: Block) -> float:
    """The samples' power without each chain's DC offset."""
    return float(np.var(_by_slot(probe, block.samples), axis=(-2, -1)).mean())


def random_table(probe: Probe, power_w: float) -> Beams:
    """Random phases form no beam, so they neither concentrate power in the room nor in the receiver."""
    slots, rng = probe.frame.slots, probe.rng
    tx, rx = (
        panel.gains(panel.snap(rng.uniform(-np.pi, np.pi, (slots, panel.elements, panel.links))))
        for panel in (probe.declared.tx, probe.declared.rx)
    )
    precoder = np.exp(2j * np.pi * rng.random((slots, probe.declared.tx.chains)))
    return scaled(probe, Beams(tx, precoder, rx), power_w)


def scaled(probe: Probe, beams: Beams, power_w: float) -> Beams:
    """The table with its strongest slot at `power_w`."""
    strongest_w = (np.abs(probe.declared.tx.radiate(beams.tx, beams.precoder)) ** 2).sum(-1).max()
    return replace(beams, precoder=beams.precoder * math.sqrt(power_w / max(strongest_w, 1e-300)))


def switch_on(probe: Probe) -> tuple[Beams, Fit, float]:
    """Start, and raise the power until the SI is plain. Returns the table, its fit and the power."""
    probe.start()
    table = random_table(probe, probe.power_w * _STEPS[0])
    probe.hold(table, 1)
    probe.front_end.set_tx(True)
    found = None
    for step in _STEPS:
        table = random_table(probe, power_w := probe.power_w * step)
        blocks = probe.hold(table)
        if any(block.clipped for block in blocks):
            require(found, f"The receiver clips at {_dbm(power_w)}. Check its gain, or use less power.")
            break
        seen = fit(probe, blocks)
        if found is None or seen.signal_w > found[1].signal_w:
            found = table, seen, power_w
        if found[1].signal_w >= _AMPLE_SNR * found[1].residual_w:
            break
    assert found is not None
    if found[1].signal_w <= _LEAST_SNR * found[1].residual_w:
        tones = " Samples and symbols must have their tones in one order." if probe.frame.tone_axis else ""
        raise Breach(
            f"At {_dbm(power_w)} the samples do not follow the block's symbols clearly enough to judge. "
            "Check that TX comes on, and that samples, symbols and slots line up; or allow more power."
            + tones
        )
    return found


def _by_slot(probe: Probe, array: Complex) -> Complex:
    """(..., slot, sample), without the samples that switching spoils. Tones go before the slots."""
    array = array.swapaxes(-1, -2) if probe.frame.tone_axis else array
    frame, lead = probe.frame, array.shape[:-1]
    dwells = array.reshape(*lead, frame.cycles, frame.slots, frame.dwell)[..., probe.declared.settle :]
    return dwells.swapaxes(-3, -2).reshape(*lead, frame.slots, -1).astype(complex)


def _dbm(power_w: float) -> str:
    return f"{10 * math.log10(power_w) + 30:.0f} dBm"
