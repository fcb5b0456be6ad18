"""The self-interference as a witness: it shows which beams are in force, and whether TX is on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.coupling import leak
from hwif.conformance.probe import DEVIATIONS, Breach, Probe, require
from hwif.panel import Panel
from hwif.records import Beams, Block

# The power rises in steps of 10 dB until a sample's SI is this far above what it leaves unexplained.
_AMPLE_SNR = 100.0
_LEAST_SNR = 3.0
# The top is tried with several tables, as one may happen to leak little.
_STEPS = (1e-4, 1e-3, 1e-2, 1e-1, *[1.0] * 6)
# Most pairs of beams leak far less than the room returns, so each slot takes the loudest of this many.
_CANDIDATES = 16
# With this many points in a cell of delay, a parabola fits a peak.
_PADDING = 32
# The SI is kept this far under its limit, and under full scale, where the symbols' peaks need room.
_SI_HEADROOM, _PEAK_HEADROOM = 2.0, 10.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Samples as a gain times the symbols, for each slot and chain."""

    gains: Complex
    """(slot, rx_chain), with a last axis of tones in a wide frame."""
    residual_w: float
    """Of one sample."""
    error: float
    """The norm of the error that noise gives one block's `gains`."""
    variances: Real
    """Of each of `gains`: from the noise, or from how the blocks differ if that is more."""

    @property
    def signal_w(self) -> float:
        return float(np.mean(np.abs(self.gains) ** 2))


def fit(probe: Probe, blocks: Sequence[Block]) -> Fit:
    """Least squares on each block, with a DC offset for each slot, then the mean over blocks."""
    gains: list[Complex] = []
    residuals = []
    for block in blocks:
        samples, symbols = (by_slot(probe, array) for array in (block.samples, block.symbols))
        samples, symbols = (part - part.mean(-1, keepdims=True) for part in (samples, symbols))
        energy = (np.abs(symbols) ** 2).sum(-1)
        require(energy.all(), f"Block {block.sequence} has no symbols, or constant ones, although TX is on.")
        gain = (samples * symbols.conj()).sum(-1) / energy
        residuals.append(np.mean(np.abs(samples - gain[..., None] * symbols) ** 2))
        gain = np.moveaxis(gain, -1, 0)
        gains.append(aligned(gain, gains[0]) if gains else gain)
    residual_w = float(np.mean(residuals))
    variance = residual_w / energy.min()
    variances = np.maximum(variance / len(gains), np.var(gains, 0) / max(len(gains) - 1, 1))
    return Fit(np.mean(gains, 0), residual_w, math.sqrt(variance * gains[0].size), variances)


def aligned(gains: Complex, reference: Complex) -> Complex:
    """`gains` turned to match `reference`: an oscillator's phase may wander from block to block."""
    return np.asarray(gains * np.exp(1j * np.angle(np.vdot(gains, reference))))


def distance(gains: Complex, reference: Complex) -> float:
    return float(np.linalg.norm(aligned(gains, reference) - reference))


def peak_s(probe: Probe, responses: Complex) -> float:
    """The delay of the strongest path in `responses` (..., tone), within one period."""
    count = _PADDING * probe.frame.subcarriers
    rows = responses.reshape(-1, probe.frame.subcarriers)
    # The triangle has the rows' own profile, and no more rows than there are tones.
    profile = (abs(np.fft.ifft(np.linalg.qr(rows, "r"), count)) ** 2).sum(0)
    before, peak, after = profile.take(profile.argmax() + np.arange(-1, 2), mode="wrap")
    vertex = (after - before) / (2 * (2 * peak - before - after) + 1e-300)
    return float((profile.argmax() + vertex) / count / probe.frame.spacing_hz)


def fluctuation_w(probe: Probe, block: Block) -> float:
    """The samples' power without each chain's DC offset."""
    return float(np.var(by_slot(probe, block.samples), axis=(-2, -1)).mean())


def random_table(probe: Probe, power_w: float) -> Beams:
    """Random phases form no beam, so they neither concentrate power in the room nor in the receiver.

    A panel with a codebook has only its beams. Pass such a table through `within_limit` while TX is on.
    """
    declared, slots = probe.declared, probe.frame.slots
    count = slots * (_CANDIDATES if probe.has_codebook else 1)
    tx, rx = (random_gains(probe, panel, count) for panel in (declared.tx, declared.rx))
    table = Beams(tx, np.exp(2j * np.pi * probe.rng.random((count, declared.tx.chains))), rx)
    if probe.has_codebook:
        loudness = (abs(leak(declared, probe.coupling, table)) ** 2).sum(-1).reshape(slots, -1)
        kept = np.arange(slots) * _CANDIDATES + loudness.argmax(-1)
        table = Beams(tx[kept], table.precoder[kept], rx[kept])
    return scaled(probe, table, power_w)


def random_gains(probe: Probe, panel: Panel, count: int) -> Complex:
    """(count, element, link), that the panel can apply."""
    if panel.codebook is not None:
        return panel.codebook[probe.rng.integers(len(panel.codebook), size=count)].astype(complex)
    return panel.gains(panel.snap(probe.rng.uniform(-np.pi, np.pi, (count, panel.elements, panel.links))))


def scaled(probe: Probe, beams: Beams, power_w: float) -> Beams:
    """The table with its strongest slot at `power_w`."""
    strongest_w = (np.abs(probe.declared.tx.radiate(beams.tx, beams.precoder)) ** 2).sum(-1).max()
    return replace(beams, precoder=beams.precoder * math.sqrt(power_w / max(strongest_w, 1e-300)))


def alone(probe: Probe, beams: Beams, turn: int, power_w: float) -> Beams:
    """The table with all of `power_w` in the one TX chain whose turn it is."""
    chains = probe.declared.tx.chains
    return scaled(
        probe, replace(beams, precoder=beams.precoder * (np.arange(chains) == turn % chains)), power_w
    )


def within_limit(probe: Probe, beams: Beams) -> Beams:
    """The table, turned down as far as a codebook's beams need to keep the SI within its limit.

    H_SI is not trusted: the table is measured at a safe power first. So TX must be on.
    """
    trial = _surely_within_limit(probe, beams)
    while (wanted := float(np.linalg.norm(beams.precoder) / np.linalg.norm(trial.precoder))) > 1 + 1e-9:
        seen = fit(probe, probe.hold(trial, 1))
        bounds = (abs(seen.gains) + DEVIATIONS * np.sqrt(seen.variances)) ** 2
        bound_w = bounds.reshape(probe.frame.slots, -1).sum(-1).max() / probe.frame.subcarriers
        allowed = math.sqrt(_si_limit_w(probe) / max(bound_w, 1e-300))
        trial = replace(trial, precoder=trial.precoder * min(max(allowed, 1), wanted))
        if allowed < 2:
            break
    return trial


def _surely_within_limit(probe: Probe, beams: Beams) -> Beams:
    """No more can reach the RX panel than is radiated. Random phases need no such care."""
    if not probe.has_codebook:
        return beams
    radiated_w = (abs(probe.declared.tx.radiate(beams.tx, beams.precoder)) ** 2).sum(-1)
    bound_w = (radiated_w * (abs(beams.rx) ** 2).sum((1, 2))).max()
    return replace(beams, precoder=beams.precoder * math.sqrt(min(_si_limit_w(probe) / bound_w, 1)))


def _si_limit_w(probe: Probe) -> float:
    return min(probe.max_si_w / _SI_HEADROOM, probe.declared.full_scale_w / _PEAK_HEADROOM)


def switch_on(probe: Probe) -> tuple[Beams, Fit, float]:
    """Start, and raise the power until the SI is plain. Returns the table, its fit and the power."""
    probe.start()
    table = _surely_within_limit(probe, random_table(probe, probe.power_w * _STEPS[0]))
    probe.hold(table, 1)
    probe.front_end.set_tx(True)
    found = None
    for step in _STEPS:
        table = within_limit(probe, random_table(probe, power_w := probe.power_w * step))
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
            + (" Under a codebook, the SI limit may hold the power down too." if probe.has_codebook else "")
        )
    return found


def by_slot(probe: Probe, array: Complex) -> Complex:
    """(..., slot, sample), without the samples that switching spoils. Tones go before the slots."""
    array = array.swapaxes(-1, -2) if probe.frame.tone_axis else array
    frame, lead = probe.frame, array.shape[:-1]
    dwells = array.reshape(*lead, frame.cycles, frame.slots, frame.dwell)[..., probe.declared.settle :]
    return dwells.swapaxes(-3, -2).reshape(*lead, frame.slots, -1).astype(complex)


def _dbm(power_w: float) -> str:
    return f"{10 * math.log10(power_w) + 30:.0f} dBm"
