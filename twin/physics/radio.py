"""The node as the formulas see it: two apertures and the receiver's noise."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from hwif import Capabilities
from hwif.arrays import Complex, Real
from twin.physics.band import Band, Nodes
from twin.physics.propagation import free_space
from twin.physics.steering import Aperture
from twin.physics.units import SPEED_OF_LIGHT_M_S

# The echo's share that the nodes may miss. Fisher information is then right to about its square.
_INFORMATION_TOLERANCE = 0.01
_STRIP = 64


@dataclass(frozen=True, eq=False)
class Radio:
    """Throughout, `radiated` is f = W_TX v as (slot, tx_element), in √W.

    `combiner` is the applied receive gains conj(W_RX) as (slot, rx_element, rx_chain).
    """

    tx: Aperture
    rx: Aperture
    chain_noise_w: float
    antenna_noise_w: float = 0.0
    band: Band = field(default_factory=Band)
    """The tones. Each has the whole band's power and noise. Most methods are for the carrier alone."""

    @classmethod
    def of(cls, capabilities: Capabilities, absorption_per_m: float = 0.0) -> Self:
        """The model that a front end's capabilities describe."""
        wavelength_m = SPEED_OF_LIGHT_M_S / capabilities.carrier_hz
        return cls(
            Aperture(capabilities.tx, wavelength_m, absorption_per_m),
            Aperture(capabilities.rx, wavelength_m, absorption_per_m),
            capabilities.chain_noise_w,
            capabilities.antenna_noise_w,
        )

    @property
    def wavelength_m(self) -> float:
        return self.tx.wavelength_m

    @property
    def ue_noise_w(self) -> float:
        """The UE has one antenna and one chain, as noisy as the node's."""
        return self.chain_noise_w + self.antenna_noise_w

    def with_element_gains(self, tx: Complex | None, rx: Complex | None) -> Self:
        return replace(self, tx=replace(self.tx, element_gains=tx), rx=replace(self.rx, element_gains=rx))

    def with_band(self, band: Band) -> Self:
        return replace(self, band=band)

    def at(self, offset_hz: float) -> Self:
        """The node on the one tone at that distance from the carrier. See `Aperture.at`."""
        if not (offset_hz or self.band.wide):
            return self
        return replace(self, tx=self.tx.at(offset_hz), rx=self.rx.at(offset_hz), band=Band())

    @property
    def feed_delay_s(self) -> float:
        return self.tx.feed_delay_s + self.rx.feed_delay_s

    @property
    def echo_spread_s(self) -> float:
        """How far the delays within an echo can lie from `delay_s`."""
        return self.tx.spread_s + self.rx.spread_s

    def delay_s(self, points_m: Real) -> Real:
        """An echo's delay between the panels' centres, with the feeds' mean."""
        return self.path_m(points_m) / SPEED_OF_LIGHT_M_S + self.feed_delay_s

    def delay_gradient(self, points_m: Real) -> Real:
        """(..., xyz), of `delay_s`."""
        return self.doppler_gradient(points_m) * (-self.wavelength_m / (2 * np.pi * SPEED_OF_LIGHT_M_S))

    def si_channel(self) -> Complex:
        """H_SI (rx_element, tx_element) in free space, between isotropic elements without errors."""
        heard_m, sent_m = self.rx.panel.positions_m, self.tx.panel.positions_m
        channel = np.empty((len(heard_m), len(sent_m)), complex)
        # In strips, or the working arrays would be several times the result.
        for first in range(0, len(heard_m), _STRIP):
            distance = cdist(heard_m[first : first + _STRIP], sent_m)
            channel[first : first + _STRIP] = free_space(
                distance, self.wavelength_m, self.tx.absorption_per_m
            )
        return channel

    def noise_covariance(self, combiner: Complex) -> Complex:
        """σ_chain² I + σ_antenna² W_RXᴴ W_RX, as (slot, rx_chain, rx_chain)."""
        gram = combiner.swapaxes(-1, -2) @ combiner.conj()
        # Chains with one beam share their antennas' noise, and rounding must not leave that singular.
        own_w = max(self.chain_noise_w, 1e-13 * self.antenna_noise_w * combiner.shape[-2])
        return np.asarray(own_w * np.eye(combiner.shape[-1]) + self.antenna_noise_w * gram)

    def whiten(self, combiner: Complex) -> tuple[Complex, Complex]:
        """A matrix per slot that makes the chains' noise white and of unit power, and `combiner` after it."""
        whitener = np.linalg.inv(np.linalg.cholesky(self.noise_covariance(combiner)))
        return whitener, combiner @ whitener.swapaxes(-1, -2)

    def echo(self, radiated: Complex, combiner: Complex, points_m: Real) -> Complex:
        """W_RXᴴ a_RX a_TXᵀ f, the echo of a reflector with β = 1, as (..., slot, rx_chain)."""
        outward = self.tx.steering(points_m) @ radiated.T
        return np.asarray(outward[..., None] * _receive(self.rx.steering(points_m), combiner))

    def echo_envelope(self, radiated: Complex, combiner: Complex, points_m: Real) -> Complex:
        """The echo without the phase of `path_m`, and its three derivatives: (..., 4, slot, rx_chain)."""
        return product_rule(
            self.tx.envelope(points_m) @ radiated.T, _receive(self.rx.envelope(points_m), combiner)
        )

    def band_envelope(self, radiated: Complex, combiner: Complex, points_m: Real) -> Complex:
        """`echo_envelope` as (..., 4, slot, rx_chain, node), with the delay's slope, at the band's nodes.

        They are weighted so that a sum of products over the nodes is that sum over all the tones.
        """
        outward, back = self.node_envelopes(points_m, self.band.gauss(self.information_nodes))
        parts = product_rule(outward.swapaxes(-2, -3) @ radiated.T, _receive(back.swapaxes(-2, -3), combiner))
        return np.ascontiguousarray(np.moveaxis(parts, -4, -1))

    def node_envelopes(self, points_m: Real, nodes: Nodes) -> tuple[Complex, Complex]:
        """Each panel's `envelope` as (..., 4, node, element), whose products make `band_envelope`.

        The TX panel's carries the delay's slope and the nodes' weights.
        """
        if not self.band.wide:
            return self.tx.envelope(points_m)[..., None, :], self.rx.envelope(points_m)[..., None, :]
        outward, back = (_envelopes(side, points_m, nodes.offsets_hz) for side in (self.tx, self.rx))
        by_delay = -2j * np.pi * self.delay_gradient(points_m)[..., None] * nodes.offsets_hz
        outward[..., 1:, :, :] += by_delay[..., None] * outward[..., :1, :, :]
        outward *= np.sqrt(nodes.weights * self.band.subcarriers)[:, None]
        return outward, back

    @property
    def information_nodes(self) -> int:
        """How many nodes Fisher information needs: those for the echo, and one more for its delay."""
        count = len(self.band.nodes(self.echo_spread_s, _INFORMATION_TOLERANCE).weights) + 1
        return min(count, self.band.subcarriers)

    def path_m(self, points_m: Real) -> Real:
        """The way from the TX panel's centre by each point (..., xyz) to the RX panel's."""
        outward, back = points_m - self.tx.centre_m, points_m - self.rx.centre_m
        return np.asarray(np.sqrt(np.vecdot(outward, outward)) + np.sqrt(np.vecdot(back, back)))

    def doppler_gradient(self, points_m: Real) -> Real:
        """(..., xyz), whose product with a velocity is the echo's Doppler shift in rad/s."""
        rays = points_m[..., None, :] - np.array([self.tx.centre_m, self.rx.centre_m])
        directions = rays / np.sqrt((rays * rays).sum(-1, keepdims=True))
        return np.asarray(directions.sum(-2) * -self.tx.wavenumber_per_m)


def product_rule(outward: Complex, back: Complex) -> Complex:
    """The value and slopes of a product, from those of (..., 4, slot) and of (..., 4, slot, chain)."""
    result: Complex = outward[..., :1, :, None] * back
    result[..., 1:, :, :] += outward[..., 1:, :, None] * back[..., :1, :, :]
    return result


def _envelopes(aperture: Aperture, points_m: Real, offsets_hz: Real) -> Complex:
    """`aperture.at(offset).envelope` as (..., 4, offset, element), from the carrier's, which is faster."""
    rays, ray = points_m[..., None] - aperture.panel.positions_m.T, (points_m - aperture.centre_m)[..., None]
    distance, reach = (np.sqrt((each * each).sum(-2, keepdims=True)) for each in (rays, ray))
    per_hz = -2j * np.pi / SPEED_OF_LIGHT_M_S
    phase = per_hz * (distance - reach) - 2j * np.pi * aperture.feed_skew_s
    shorter = 1 / (1 + offsets_hz * aperture.wavelength_m / SPEED_OF_LIGHT_M_S)
    turn = np.exp(offsets_hz[:, None] * phase) * shorter[:, None]
    result: Complex = aperture.envelope(points_m)[..., None, :] * turn[..., None, :, :]
    slopes = per_hz * (rays / distance - ray / reach)
    result[..., 1:, :, :] += slopes[..., None, :] * (offsets_hz[:, None] * result[..., :1, :, :])
    return result


def _receive(incident: Complex, combiner: Complex) -> Complex:
    """(..., slot, chain) from waves (..., element) that are the same in every slot."""
    slots, elements, chains = combiner.shape
    received = incident.reshape(-1, elements) @ combiner
    return received.swapaxes(0, 1).reshape(*incident.shape[:-1], slots, chains)
