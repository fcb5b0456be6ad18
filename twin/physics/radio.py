"""The node as the formulas see it: two apertures and the receiver's noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from hwif import Capabilities
from hwif.arrays import Complex, Real
from twin.physics.propagation import free_space
from twin.physics.steering import Aperture
from twin.physics.units import SPEED_OF_LIGHT_M_S


@dataclass(frozen=True, eq=False)
class Radio:
    """Throughout, `radiated` is f = W_TX v as (slot, tx_element), in √W.

    `combiner` is the applied receive gains conj(W_RX) as (slot, rx_element, rx_chain).
    """

    tx: Aperture
    rx: Aperture
    chain_noise_w: float
    antenna_noise_w: float = 0.0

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

    def si_channel(self) -> Complex:
        """H_SI (rx_element, tx_element) in free space, between isotropic elements without errors."""
        distance = cdist(self.rx.panel.positions_m, self.tx.panel.positions_m)
        return free_space(distance, self.wavelength_m, self.tx.absorption_per_m)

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


def _receive(incident: Complex, combiner: Complex) -> Complex:
    """(..., slot, chain) from waves (..., element) that are the same in every slot."""
    slots, elements, chains = combiner.shape
    received = incident.reshape(-1, elements) @ combiner
    return received.swapaxes(0, 1).reshape(*incident.shape[:-1], slots, chains)
