"""Soundings: the channel between all the elements by Hadamard patterns, and a few beams' on every tone."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from hwif import Beams, Block, Capabilities, Frame, FrontEnd, FrontEndError, Panel
from hwif.arrays import Complex, Integer, Real
from twin.control.limits import within_limits
from twin.physics import Band
from twin.physics.link import power
from twin.sensing.hardware_estimate import HardwareEstimate

_DWELL = 8
_MAX_TABLE_GAINS = 100_000
_PATIENCE_S = 10.0
_ATTEMPTS = 5
# The peak of I or Q in an OFDM block, over the mean power of both: five deviations.
_OFDM_PEAK = 12.5
# A wide sounding has at least this many slots, and no block of it has more samples than this.
_WIDE_SLOTS, _MAX_BLOCK_SAMPLES = 128, 1 << 19


def sound(
    front_end: FrontEnd, power_w: float, max_si_w: float, progress: Callable[[float], None]
) -> tuple[Complex, float]:
    """The channel (rx_element, tx_element), and the variance that noise gives each entry."""
    capabilities = front_end.capabilities()
    tx, rx = capabilities.tx, capabilities.rx
    rng = np.random.default_rng(0)
    tx_gains, precoders = _tx_patterns(tx, rng)
    rx_gains = _rx_patterns(rx, rng)
    total = len(tx_gains) * len(rx_gains)

    def table(pairs: Integer) -> Beams:
        receiving, sending = np.divmod(pairs, len(tx_gains))
        return Beams(tx_gains[sending], precoders[sending], rx_gains[receiving], label="sounding")

    heard, inverse_energy = _measure(front_end, Band(), table, total, power_w, max_si_w, progress)
    combiners = rx.matrix(rx_gains).swapaxes(1, 2).reshape(-1, rx.elements)
    measured = heard.reshape(len(rx_gains), len(tx_gains), -1).swapaxes(1, 2).reshape(len(combiners), -1)
    unmix_rx, unmix_tx = np.linalg.pinv(combiners), np.linalg.pinv(tx.radiate(tx_gains, precoders))
    noise_w = capabilities.chain_noise_w + capabilities.antenna_noise_w * float(power(combiners).mean())
    variance = noise_w * inverse_energy / total * power(unmix_rx).mean() * power(unmix_tx).mean()
    return unmix_rx @ measured @ unmix_tx.T, float(variance)


def sound_tones(front_end: FrontEnd, band: Band, power_w: float, max_si_w: float) -> tuple[Beams, Complex]:
    """Beams that are the same at every call, and their channel (slot, rx_chain, tone).

    The slots light one TX chain each, in turn, through scattered patterns.
    """
    capabilities, rng = front_end.capabilities(), np.random.default_rng(0)
    chains = capabilities.tx.chains
    total = chains * math.ceil(_WIDE_SLOTS / chains)
    tx, rx = (
        _gains(panel, rng.choice([-1.0, 1.0], (total, panel.elements, panel.links)))
        for panel in (capabilities.tx, capabilities.rx)
    )
    precoder = (np.arange(total)[:, None] % chains == np.arange(chains)).astype(complex)

    def table(slots: Integer) -> Beams:
        return Beams(tx[slots], precoder[slots], rx[slots], label="sounding")

    heard = _measure(front_end, band, table, total, power_w, max_si_w, lambda share: None)[0]
    return Beams(tx, precoder, rx), heard


def _measure(
    front_end: FrontEnd,
    band: Band,
    table_of: Callable[[Integer], Beams],
    total: int,
    power_w: float,
    max_si_w: float,
    progress: Callable[[float], None],
) -> tuple[Complex, float]:
    """The channel (slot, rx_chain, tone) of `total` slots, and the sum of the inverses of their energies."""
    capabilities = front_end.capabilities()
    known = HardwareEstimate(capabilities, front_end.si_estimate(), band=band)
    frame = _frame(capabilities, band)
    usable = np.arange(frame.dwell)[:, None] >= capabilities.settle
    heard, inverse_energy = np.zeros((total, capabilities.rx.chains, band.subcarriers), complex), 0.0
    max_si_w = min(max_si_w, capabilities.full_scale_w / (_OFDM_PEAK if band.wide else 1)) / 2

    front_end.start(frame, "lockstep" if "lockstep" in capabilities.clocks else "realtime")
    try:
        front_end.set_tx(True)
        for first in range(0, total, frame.slots):
            table = table_of(slots := np.arange(first, first + frame.slots) % total)
            for attempt in range(_ATTEMPTS):
                beams = within_limits(
                    table, known.radio, known.coupling, known.uncertainty, power_w, max_si_w, fill=True
                )
                block = _first_block(front_end, replace(beams, id=1 + first * _ATTEMPTS + attempt))
                if not block.clipped:
                    break
                power_w, max_si_w = power_w / 10, max_si_w / 10
            else:
                raise FrontEndError(
                    "The receiver clips even 40 dB down. Lower its gain, or remove the interferer."
                )
            sent = (block.symbols.reshape(frame.slots, frame.dwell, -1) * usable).astype(complex)
            samples = block.samples.reshape(-1, *sent.shape).astype(complex)
            for tone in np.flatnonzero(band.offsets_hz == 0):
                samples[..., tone] = _without_offsets(samples[..., tone], sent[..., tone])
            scale = np.sqrt(power(beams.precoder) / power(table.precoder))[:, None]
            energy = power(sent.swapaxes(1, 2))
            heard[slots] = np.einsum("rkdt,kdt->krt", samples, sent.conj()) / (energy * scale)[:, None]
            inverse_energy += float((1 / (energy * scale**2)).sum())
            progress(min(1.0, (first + frame.slots) / total))
    finally:
        front_end.stop()
    return heard, inverse_energy


def _without_offsets(samples: Complex, sent: Complex) -> Complex:
    """Samples (chain, slot, symbol) less each chain's DC offset, which few symbols do not average out."""
    flat = (sent != 0) - sent * (sent.conj().sum(-1) / power(sent))[:, None]
    offsets = np.einsum("rkd,kd->r", samples, flat.conj()) / (power(flat).sum() + 1e-9)
    return np.asarray(samples - offsets[:, None, None])


def _frame(capabilities: Capabilities, band: Band) -> Frame:
    largest = max(panel.elements * panel.links for panel in (capabilities.tx, capabilities.rx))
    slots = max(1, min(capabilities.max_slots, _MAX_TABLE_GAINS // largest))
    dwell = max(capabilities.min_dwell, capabilities.settle + _DWELL)
    if band.wide:
        slots = max(1, min(slots, _MAX_BLOCK_SAMPLES // (capabilities.rx.chains * dwell * band.subcarriers)))
    rate = min(capabilities.sample_rate_hz / (slots * dwell), 100.0)
    return Frame(slots * dwell, slots, dwell, rate, band.subcarriers, band.spacing_hz)


def _first_block(front_end: FrontEnd, beams: Beams) -> Block:
    front_end.set_beams(beams)
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        for block in front_end.read(1, 0.1):
            if block.beams is not None and block.beams.id == beams.id and block.symbols.any():
                return block
    raise FrontEndError(
        "The front end did not put the sounding beams in force. Check it with `fdtwin conform`."
    )


def _signs(size: int, rng: np.random.Generator) -> Real:
    """Orthogonal patterns (pattern, element), scrambled so that none happens to match the SI's own shape."""
    full = hadamard(1 << math.ceil(math.log2(size)))[:, :size]
    return np.asarray(np.vstack([full, -full[:1]]) * rng.choice([-1.0, 1.0], size))


def _gains(panel: Panel, signs: Real) -> Complex:
    """Two settings half a turn apart, which every codebook has or comes near."""
    return panel.gains(panel.snap(signs * np.pi / 2 + (0.1 if panel.phase_bits == 1 else 0.0)))


def _tx_patterns(panel: Panel, rng: np.random.Generator) -> tuple[Complex, Complex]:
    if panel.architecture == "fda":
        signs = _signs(panel.elements, rng)
        return np.ones((len(signs), panel.elements, 1), complex), signs.astype(complex)
    if panel.architecture == "fcps":
        signs = _signs(panel.elements, rng)
        gains = _gains(panel, np.repeat(signs[..., None], panel.links, axis=-1))
        return gains, np.ones((len(signs), panel.chains), complex)
    column = _rx_patterns(panel, rng)
    return np.tile(column, (panel.chains, 1, 1)), np.repeat(
        np.eye(panel.chains, dtype=complex), len(column), axis=0
    )


def _rx_patterns(panel: Panel, rng: np.random.Generator) -> Complex:
    """Each chain listens through another pattern."""
    if panel.architecture == "fda":
        return np.ones((1, panel.elements, 1), complex)
    if panel.architecture == "fcps":
        signs = _signs(panel.elements, rng)
        rows = np.arange(-(-len(signs) // panel.chains) * panel.chains) % len(signs)
        return _gains(panel, signs[rows].reshape(-1, panel.chains, panel.elements).swapaxes(1, 2))
    return _gains(panel, np.tile(_signs(panel.elements // panel.chains, rng), panel.chains)[..., None])
