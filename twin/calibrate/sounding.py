"""The whole channel from every TX element to every RX element, measured with Hadamard patterns."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from hwif import Beams, Block, Capabilities, Frame, FrontEnd, FrontEndError, Panel
from hwif.arrays import Complex, Real
from twin.control.limits import within_limits
from twin.physics.link import power
from twin.sensing.hardware_estimate import HardwareEstimate

_DWELL = 8
_MAX_TABLE_GAINS = 100_000
_PATIENCE_S = 10.0
_ATTEMPTS = 5


def sound(
    front_end: FrontEnd, power_w: float, max_si_w: float, progress: Callable[[float], None]
) -> tuple[Complex, float]:
    """The channel (rx_element, tx_element), and the variance that noise gives each entry."""
    capabilities = front_end.capabilities()
    tx, rx = capabilities.tx, capabilities.rx
    known = HardwareEstimate(capabilities, front_end.si_estimate())
    rng = np.random.default_rng(0)
    tx_gains, precoders = _tx_patterns(tx, rng)
    rx_gains = _rx_patterns(rx, rng)
    frame = _frame(capabilities)
    usable = np.arange(frame.symbols) % frame.dwell >= capabilities.settle
    total = len(tx_gains) * len(rx_gains)
    heard, inverse_energy = np.zeros((total, rx.chains), complex), 0.0
    max_si_w = min(max_si_w, capabilities.full_scale_w) / 2

    front_end.start(frame, "lockstep" if "lockstep" in capabilities.clocks else "realtime")
    try:
        front_end.set_tx(True)
        for first in range(0, total, frame.slots):
            pairs = np.arange(first, first + frame.slots) % total
            receiving, sending = np.divmod(pairs, len(tx_gains))
            table = Beams(tx_gains[sending], precoders[sending], rx_gains[receiving], label="sounding")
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
            sent = (block.symbols * usable).reshape(frame.slots, -1).astype(complex)
            scale = np.sqrt(power(beams.precoder) / power(table.precoder))
            samples = _without_offsets(block.samples.reshape(rx.chains, frame.slots, -1), sent)
            heard[pairs] = np.einsum("rkd,kd->kr", samples, sent.conj()) / (power(sent) * scale)[:, None]
            inverse_energy += float((1 / (power(sent) * scale**2)).sum())
            progress(min(1.0, (first + frame.slots) / total))
    finally:
        front_end.stop()

    combiners = rx.matrix(rx_gains).swapaxes(1, 2).reshape(-1, rx.elements)
    measured = heard.reshape(len(rx_gains), len(tx_gains), -1).swapaxes(1, 2).reshape(len(combiners), -1)
    unmix_rx, unmix_tx = np.linalg.pinv(combiners), np.linalg.pinv(tx.radiate(tx_gains, precoders))
    noise_w = capabilities.chain_noise_w + capabilities.antenna_noise_w * float(power(combiners).mean())
    variance = noise_w * inverse_energy / total * power(unmix_rx).mean() * power(unmix_tx).mean()
    return unmix_rx @ measured @ unmix_tx.T, float(variance)


def _without_offsets(samples: Complex, sent: Complex) -> Complex:
    """Samples (chain, slot, symbol) less each chain's DC offset, which few symbols do not average out."""
    flat = (sent != 0) - sent * (sent.conj().sum(-1) / power(sent))[:, None]
    offsets = np.einsum("rkd,kd->r", samples, flat.conj()) / (power(flat).sum() + 1e-9)
    return np.asarray(samples - offsets[:, None, None])


def _frame(capabilities: Capabilities) -> Frame:
    largest = max(panel.elements * panel.links for panel in (capabilities.tx, capabilities.rx))
    slots = max(1, min(capabilities.max_slots, _MAX_TABLE_GAINS // largest))
    dwell = max(capabilities.min_dwell, capabilities.settle + _DWELL)
    return Frame(slots * dwell, slots, dwell, min(capabilities.sample_rate_hz / (slots * dwell), 100.0))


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
