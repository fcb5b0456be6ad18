"""`Radio.echo_envelope` for one beam table that is asked many times, as in the live loop."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.radio import Radio, product_rule
from twin.physics.steering import WeightedEnvelope

# An echo is interpolated across the band to this share of a matched beam's, which is single precision's.
_TOLERANCE = 1e-4


class Beamformed:
    """The echo under fixed beams at one frequency. It agrees with `Radio.echo_envelope` to a part in 10⁵."""

    def __init__(self, radio: Radio, radiated: Complex, combiner: Complex) -> None:
        self._shape = (4, len(combiner), combiner.shape[-1])
        self._tx = WeightedEnvelope(radio.tx, radiated.T)
        self._rx = WeightedEnvelope(radio.rx, combiner.swapaxes(0, 1).reshape(combiner.shape[1], -1))

    def envelope(self, points_m: Real) -> Complex:
        """(..., 4, slot, rx_chain) at points (..., xyz)."""
        flat = points_m.reshape(-1, 3)
        back = self._rx.envelope(flat).reshape(len(flat), *self._shape)
        return product_rule(self._tx.envelope(flat), back).reshape(*points_m.shape[:-1], *self._shape)


class BandBeamformed:
    """The same on every tone of the radio's band, from a few frequencies and the echo's exact delay."""

    def __init__(self, radio: Radio, radiated: Complex, combiner: Complex) -> None:
        self._radio, self._nodes = radio, radio.band.nodes(radio.echo_spread_s, _TOLERANCE)
        self._formed = [Beamformed(radio.at(offset), radiated, combiner) for offset in self._nodes.offsets_hz]

    def envelope(self, points_m: Real, gates: Complex | None = None) -> Complex:
        """(..., 4, slot, rx_chain, tone) at points (..., xyz), without the carrier's phase over the path.

        With `gates` (tone, gate), the last axis holds the inner products with those instead.
        """
        radio, band = self._radio, self._radio.band
        if not band.wide:
            return self._formed[0].envelope(points_m)[..., None]
        smooth = np.stack([formed.envelope(points_m) for formed in self._formed], -1)
        plain = band.delayed(radio.delay_s(points_m))[..., None, :] * self._nodes.interpolation.T
        sloped = plain * (-2j * np.pi * band.offsets_hz)
        if gates is not None:
            plain, sloped = plain @ gates.conj(), sloped @ gates.conj()
        result: Complex = smooth @ plain[..., None, None, :, :]
        by_delay = smooth[..., :1, :, :, :] @ sloped[..., None, None, :, :]
        result[..., 1:, :, :, :] += radio.delay_gradient(points_m)[..., None, None, None] * by_delay
        return result
