"""The channel from the TX chains to the RX chains, on each tone, under one beam table."""

from typing import Any

import numpy as np

from hwif import Beams
from hwif.arrays import Complex, Integer, Real
from twin.node.echoes import carrier, moving_echo
from twin.node.flaws import Condition
from twin.physics import Band
from twin.physics.coupling import BandCoupling, Coupling, incident
from twin.physics.fisher import envelope_peb
from twin.physics.link import power, spectral_efficiency
from twin.physics.radio import product_rule
from twin.physics.steering import WeightedEnvelope, phasors
from twin.physics.units import SPEED_OF_LIGHT_M_S

# What interpolation across the band may miss. An echo is worked out to a part in 10⁵ in any case, and the
# SI of beams without a null stands about 70 dB above the noise.
ECHO_TOLERANCE, SI_TOLERANCE = 1e-5, 1e-6


class Tuned:
    """The hardware between two events, over one band.

    Responses are worked out at a few frequencies, the nodes, and for each path through the TX network.
    A path is a mix of the TX chains with one shape over the tones. Chains that are alike need only one.
    """

    def __init__(self, condition: Condition, band: Band, tx_responses: Complex, rx_responses: Complex):
        """The responses are (chain or 1, tone)."""
        self.condition, self.band = condition, band
        self.radio = radio = condition.radio.with_band(band)
        self.dtype: np.dtype[np.complexfloating[Any, Any]] = np.dtype(
            np.complex64 if band.wide else np.complex128
        )
        period_s = radio.wavelength_m / SPEED_OF_LIGHT_M_S
        self.nodes = band.nodes(radio.echo_spread_s + 2 * period_s, ECHO_TOLERANCE)
        self.mixes, self.shapes = _paths(tx_responses)
        """(path, tx_chain or 1) and (path, tone)."""
        self.rx_responses = rx_responses
        self._echo_basis = self._basis(self.nodes.interpolation).astype(self.dtype)
        self._couplings = [
            BandCoupling(radio, part if isinstance(part, Coupling) else Coupling(part), SI_TOLERANCE)
            for part in (condition.si_channels if band.wide else ())
        ]

    def on_tones(self, smooth: Complex, delays_s: Real) -> Complex:
        """(..., rx_chain, n, tone) from echoes (..., rx_chain, n, node × path) and their delays (..., n)."""
        if not self.band.wide:
            return smooth
        # Tones lie at half-integer multiples of the spacing, so the phases repeat after two of its periods.
        turns = (delays_s * self.band.spacing_hz % 2).astype(np.float32)
        per_turn = (self.band.offsets_hz * (-2 * np.pi / self.band.spacing_hz)).astype(np.float32)
        echo: Complex = np.ascontiguousarray(smooth, self.dtype) @ self._echo_basis
        echo *= phasors(turns[..., None, :, None] * per_turn)
        return echo

    def leaks(self, radiated: Complex, rx_gains: Complex) -> Complex:
        """(part, rx_chain, slot, tone): each part of the SI, for `radiated` (path, slot, element)."""
        combine, flat = self.radio.rx.panel.combine, radiated.reshape(-1, radiated.shape[-1])
        if not self.band.wide:
            waves = np.array([incident(part, flat) for part in self.condition.si_channels])
            return combine(rx_gains, waves).swapaxes(1, 2)[..., None]
        parts = []
        for coupling in self._couplings:
            heard = combine(
                rx_gains, coupling.incident(flat).reshape(-1, *radiated.shape[1:2], rx_gains.shape[1])
            )
            parts.append(
                heard.T @ self._basis(coupling.nodes.interpolation) * self.band.delayed(coupling.delay_s)
            )
        return np.array(parts, self.dtype)

    def _basis(self, interpolation: Real) -> Complex:
        """(rx_chain or 1, node × path, tone)."""
        shapes = (interpolation.T[:, None] * self.shapes).reshape(-1, self.band.subcarriers)
        return np.asarray(shapes * self.rx_responses[:, None])


def _paths(responses: Complex) -> tuple[Complex, Complex]:
    """Mixes and shapes, with `responses` = mixesᵀ shapes."""
    if len(responses) == 1:
        return np.ones((1, 1), complex), responses
    left, values, right = np.linalg.svd(responses, full_matrices=False)
    kept = values > SI_TOLERANCE * values[0]
    return (left * values).T[kept], right[kept]


def _gathered(echoes: Complex) -> Complex:
    """(..., rx_chain × node × path) from (node, path, ..., rx_chain)."""
    return echoes.transpose(*range(2, echoes.ndim), 0, 1).reshape(*echoes.shape[2:-1], -1)


class Channel:
    """What stays the same while one beam table is in force on unchanged hardware. Echoes are for β = 1."""

    def __init__(self, tuned: Tuned, beams: Beams) -> None:
        self.tuned, self.beams, radio = tuned, beams, tuned.radio
        tx_gains, rx_gains = tuned.condition.chain_gains
        # An RX chain's gain acts on the antennas' noise too, and comes before the chain's own.
        panel, combiner = radio.tx.panel, radio.rx.panel.matrix(beams.rx) * rx_gains
        self.power_w = power(panel.radiate(beams.tx, beams.precoder))
        """(slot,), before the chains' and the elements' errors."""
        radiated = np.array([panel.radiate(beams.tx, beams.precoder * mix) for mix in tuned.mixes * tx_gains])
        self.leaks = tuned.leaks(radiated, beams.rx) * rx_gains.astype(tuned.dtype)[:, None, None]
        self._paths, self._slots, self._chains = len(radiated), len(combiner), combiner.shape[-1]
        self._radiated = radiated.reshape(-1, panel.elements)
        self.radiated, self.combiner = radiated, combiner
        """(path, slot, tx_element) and (slot, rx_element, rx_chain)."""
        self._outward = WeightedEnvelope(radio.tx, self._radiated.T, tuned.nodes.offsets_hz)
        self._back = WeightedEnvelope(
            radio.rx, combiner.swapaxes(0, 1).reshape(combiner.shape[1], -1), tuned.nodes.offsets_hz
        )
        self._colouring = np.linalg.cholesky(radio.noise_covariance(combiner))
        self._whitener = np.linalg.inv(self._colouring)

    def envelope(self, points_m: Real) -> Complex:
        """(point, 4, slot, rx_chain × node × path): `Radio.echo_envelope` for each node and path."""
        outward, back = self._outward.envelope(points_m), self._back.envelope(points_m)
        outward = outward.reshape(*outward.shape[:3], self._paths, self._slots).transpose(0, 3, 1, 2, 4)
        back = back.reshape(len(back), 1, -1, 4, self._slots, self._chains)
        return _gathered(product_rule(outward, back))

    def still(self, points_m: Real) -> Complex:
        """(point, rx_chain, slot, tone), from responses in double precision."""
        radio, offsets_hz = self.tuned.radio, self.tuned.nodes.offsets_hz
        outward = radio.tx.at_nodes(points_m, offsets_hz) @ self._radiated.T
        outward = outward.reshape(*outward.shape[:2], self._paths, self._slots).transpose(1, 2, 0, 3)
        back = radio.rx.at_nodes(points_m, offsets_hz)[:, None] @ self.combiner
        smooth = _gathered(outward[..., None] * back.transpose(2, 0, 1, 3)[:, None])
        turn = np.exp(-2j * np.pi * radio.path_m(points_m) / radio.wavelength_m)
        return self._on_tones(smooth * turn[:, None, None], points_m[:, None])

    def resting(self, points_m: Real, envelope: Complex) -> Complex:
        """(point, rx_chain, slot, tone), from the `envelope` at those points."""
        turn = carrier(self.tuned.radio, points_m)[:, None, None]
        return self._on_tones(envelope[:, 0] * turn, points_m[:, None])

    def moving(self, paths_m: Real, slots: Integer, about_m: Real, envelope: Complex) -> Complex:
        """(block, rx_chain, sample, tone) along (block, sample, xyz), with the `envelope` at `about_m`."""
        smooth = moving_echo(self.tuned.radio, self.envelope, paths_m, slots, about_m, envelope)
        return self._on_tones(smooth, paths_m)

    def unit_peb_m(self, points_m: Real, envelope: Complex) -> Real:
        """(point,). The band's PEB from one symbol in each slot."""
        radio, band = self.tuned.radio, self.tuned.band
        rows = envelope[..., None]
        if band.wide:
            rows = self._on_tones(envelope, points_m[:, None, None]).swapaxes(2, 3).astype(complex)
            slopes = radio.delay_gradient(points_m)[..., None, None, None] * (-2j * np.pi * band.offsets_hz)
            rows[:, 1:] += slopes * rows[:, :1]
        white = self._whitener @ rows if radio.antenna_noise_w else self._whitener[0, 0, 0].real * rows
        return envelope_peb(white.reshape(*white.shape[:3], -1))

    def downlink(self, points_m: Real) -> tuple[Complex, Real]:
        """h_DL (point, tx_element) at the carrier, and the rate (point,) as the mean over slots and tones."""
        tuned, radio = self.tuned, self.tuned.radio
        steering = radio.tx.steering(points_m)
        if not tuned.band.wide:
            return steering, spectral_efficiency(steering @ self._radiated.T, radio.ue_noise_w)
        at_nodes = radio.tx.at_nodes(points_m, tuned.nodes.offsets_hz) @ self._radiated.T
        by_path = (tuned.nodes.interpolation @ at_nodes).reshape(len(points_m), -1, self._paths, self._slots)
        heard = (by_path * tuned.shapes.T[..., None]).sum(2)
        return steering, spectral_efficiency(heard, radio.ue_noise_w).mean(-1)

    def coloured(self, noise: Complex, slots: Integer) -> Complex:
        """White `noise` (block, sample, rx_chain, tone), in place, with each slot's covariance."""
        if not self.tuned.radio.antenna_noise_w:
            noise *= float(self._colouring[0, 0, 0].real)
            return noise
        by_chain = noise.swapaxes(2, 3)
        for slot, colouring in enumerate(self._colouring.astype(noise.dtype)):
            white = by_chain[:, slots == slot]
            by_chain[:, slots == slot] = (white.reshape(-1, self._chains) @ colouring.T).reshape(white.shape)
        return noise

    def _on_tones(self, smooth: Complex, points_m: Real) -> Complex:
        """(..., rx_chain, n, tone) from (..., n, rx_chain × node × path), at points (..., n or 1, xyz)."""
        by_chain = smooth.reshape(*smooth.shape[:-1], self._chains, -1).swapaxes(-2, -3)
        if not self.tuned.band.wide:
            return by_chain
        return self.tuned.on_tones(by_chain, self.tuned.radio.delay_s(points_m))
