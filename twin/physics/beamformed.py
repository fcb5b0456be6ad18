"""`Radio.echo_envelope` for one beam table that is asked many times, as in the live loop."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.radio import Radio, product_rule
from twin.physics.steering import WeightedEnvelope

# An echo is interpolated across the band to this share of a matched beam's, which is single precision's.
_TOLERANCE = 1e-4


class BandBeamformed:
    """The echo under fixed beams on every tone of the radio's band, from a few frequencies and its delay.

    At the carrier it agrees with `Radio.echo_envelope` to about one part in 10⁵.
    """

    def __init__(self, radio: Radio, radiated: Complex, combiner: Complex) -> None:
        self._radio, self._nodes = radio, radio.band.nodes(radio.echo_spread_s, _TOLERANCE)
        self._shape, offsets_hz = (4, len(combiner), combiner.shape[-1]), self._nodes.offsets_hz
        self._tx = WeightedEnvelope(radio.tx, radiated.T, offsets_hz)
        self._rx = WeightedEnvelope(
            radio.rx, combiner.swapaxes(0, 1).reshape(combiner.shape[1], -1), offsets_hz
        )

    def at_nodes(self, points_m: Real) -> Complex:
        """(node, ..., 4, slot, rx_chain) at points (..., xyz), without the phase of the path."""
        flat = points_m.reshape(-1, 3)
        back = self._rx.envelope(flat).reshape(-1, len(flat), *self._shape)
        return product_rule(self._tx.envelope(flat), back).reshape(-1, *points_m.shape[:-1], *self._shape)

    def envelope(self, points_m: Real, gates: Complex | None = None) -> Complex:
        """(..., 4, slot, rx_chain, tone) at points (..., xyz), without the carrier's phase over the path.

        With `gates` (tone, gate), the last axis holds the inner products with those instead.
        """
        radio, band = self._radio, self._radio.band
        smooth = np.moveaxis(self.at_nodes(points_m), 0, -1)
        if not band.wide:
            return smooth
        plain = band.delayed(radio.delay_s(points_m))[..., None, :] * self._nodes.interpolation.T
        sloped = plain * (-2j * np.pi * band.offsets_hz)
        if gates is not None:
            plain, sloped = plain @ gates.conj(), sloped @ gates.conj()
        smooth = smooth.reshape(*points_m.shape[:-1], 4, -1, smooth.shape[-1])
        result: Complex = smooth @ plain[..., None, :, :]
        by_delay = smooth[..., :1, :, :] @ sloped[..., None, :, :]
        result[..., 1:, :, :] += radio.delay_gradient(points_m)[..., None, None] * by_delay
        return result.reshape(*points_m.shape[:-1], *self._shape, -1)


class Beamformed:
    """The same at the carrier alone."""

    def __init__(self, radio: Radio, radiated: Complex, combiner: Complex) -> None:
        self._formed = BandBeamformed(radio.at(0), radiated, combiner)

    def envelope(self, points_m: Real) -> Complex:
        """(..., 4, slot, rx_chain) at points (..., xyz)."""
        return np.asarray(self._formed.at_nodes(points_m)[0])
