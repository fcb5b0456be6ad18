"""The downlink and the self-interference that a set of beams gives. Axes are as in `Radio`."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.band import Nodes
from twin.physics.coupling import Coupling, incident, matrix_of
from twin.physics.radio import Radio

# The share of a matched beam's amplitude that the downlink's nodes may miss.
_RATE_TOLERANCE = 1e-4

SI_RISK = 1e-7
"""The chance, for each new slot, that hardware errors carry the SI above its ceiling."""
SI_MARGIN = float(np.sqrt(-np.log(SI_RISK)))
"""The errors' SI amplitude at that risk, over its RMS. Chains with like beams err alike, so count as one."""


def power(values: Complex) -> Real:
    """Σ|x|² over the last axis."""
    return np.asarray((values.real**2 + values.imag**2).sum(-1))


def spectral_efficiency(received: Complex, noise_w: float) -> Real:
    """The rate from the amplitudes h f (..., slot) at the UE."""
    return np.asarray(np.log2(1 + np.abs(received) ** 2 / noise_w).mean(-1))


def downlink_rate(channel: Complex, radiated: Complex, noise_w: float) -> float:
    """Mean over slots of log2(1 + |h f|² / σ²), in bit/s/Hz. channel: (tx_element,)."""
    return float(spectral_efficiency(radiated @ channel, noise_w))


def matched_rate(channel: Complex, power_w: float, noise_w: float) -> float:
    """The rate with all the power in a beam matched to the UE. No design exceeds it."""
    return float(np.log2(1 + power_w * power(channel) / noise_w))


def self_interference(si_channel: Complex | Coupling, radiated: Complex, combiner: Complex) -> Complex:
    """W_RXᴴ H_SI f, as (slot, rx_chain)."""
    return np.asarray((incident(si_channel, radiated)[:, None, :] @ combiner)[:, 0, :])


def si_spread(
    si_channel: Complex | Coupling,
    radiated: Complex,
    combiner: Complex,
    tx_variance: float,
    rx_variance: float,
    entry_variance: float,
) -> Real:
    """The power (slot, rx_chain) that unknown errors are expected to add to the SI.

    The variances are of each TX and RX element's gain, and of each entry of H_SI.
    """
    sent, weights = np.abs(radiated) ** 2, np.abs(combiner) ** 2
    arriving = np.abs(incident(si_channel, radiated)) ** 2
    exposure = np.abs(combiner.swapaxes(1, 2) @ matrix_of(si_channel)) ** 2
    return np.asarray(
        tx_variance * (exposure @ sent[..., None])[..., 0]
        + rx_variance * (arriving[:, None, :] @ weights)[:, 0, :]
        + entry_variance * sent.sum(-1)[:, None] * weights.sum(1)
    )


def si_ceiling(modelled: Complex, spread: Real) -> Real:
    """The SI power (slot,) that the hardware stays below, from `self_interference` and `si_spread`."""
    margin = SI_MARGIN * np.sqrt(spread.sum(-1))
    return np.asarray((np.sqrt(power(modelled)) + margin) ** 2)


def band_downlink(radio: Radio, channel: Complex, ue_m: Real | None) -> tuple[Nodes, Complex]:
    """The nodes that follow h_DL across the radio's band, and h_DL (node, tx_element) at them."""
    if not radio.band.wide:
        return radio.band.gauss(1), channel[None]
    nodes = radio.band.nodes(radio.tx.spread_s, _RATE_TOLERANCE)
    return nodes, radio.tx.across(channel, ue_m, nodes.offsets_hz)


def band_rates(
    radio: Radio, channel: Complex, ue_m: Real | None, radiated: Complex, power_w: float
) -> tuple[float, float]:
    """`downlink_rate` and `matched_rate` as means over the radio's tones, for h_DL at the carrier."""
    nodes, at_nodes = band_downlink(radio, channel, ue_m)
    channels = nodes.interpolation @ at_nodes
    rate = spectral_efficiency(channels @ radiated.T, radio.ue_noise_w).mean()
    return float(rate), float(np.log2(1 + power_w * power(channels) / radio.ue_noise_w).mean())
