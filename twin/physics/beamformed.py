"""`Radio.echo_envelope` for one beam table that is asked many times, as in the live loop."""

from hwif.arrays import Complex, Real
from twin.physics.radio import Radio, product_rule
from twin.physics.steering import WeightedEnvelope


class Beamformed:
    """The echo under fixed beams. It agrees with `Radio.echo_envelope` to about one part in 10⁵."""

    def __init__(self, radio: Radio, radiated: Complex, combiner: Complex) -> None:
        self._shape = (4, len(combiner), combiner.shape[-1])
        self._tx = WeightedEnvelope(radio.tx, radiated.T)
        self._rx = WeightedEnvelope(radio.rx, combiner.swapaxes(0, 1).reshape(combiner.shape[1], -1))

    def envelope(self, points_m: Real) -> Complex:
        """(..., 4, slot, rx_chain) at points (..., xyz)."""
        flat = points_m.reshape(-1, 3)
        back = self._rx.envelope(flat).reshape(len(flat), *self._shape)
        return product_rule(self._tx.envelope(flat), back).reshape(*points_m.shape[:-1], *self._shape)
