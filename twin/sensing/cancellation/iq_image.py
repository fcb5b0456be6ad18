"""The transmitter's IQ image in a wide band, where it comes from the tone on the other side of the carrier.

Left in, it is a noise that grows with the SI and is alike on every chain, so it passes for echoes.
"""

import numpy as np

from hwif.arrays import Complex

# The weight that earlier tables keep at each new one.
_MEMORY = 0.9


class IqImage:
    """Minimises Σ|y - c·(s + μ·s̃)|² over μ. s̃ is s conjugated and mirrored, and c is the still channel."""

    def __init__(self) -> None:
        self._image, self._weight = 0j, 0.0

    def sent(self, symbols: Complex) -> Complex:
        """What the modulator makes of `symbols` (..., tone)."""
        return np.asarray(symbols + self._image * symbols[..., ::-1].conj())

    def learn(self, samples: Complex, symbols: Complex, channel: Complex) -> None:
        """`samples` and `channel` are (rx_chain, symbol, tone). The channel is fitted to `sent(symbols)`."""
        left = samples - channel * self.sent(symbols)
        slope = channel * symbols[..., ::-1].conj()
        noise_w = float(np.vdot(left, left).real) / left.size + 1e-30
        self._weight = _MEMORY * self._weight + float(np.vdot(slope, slope).real) / noise_w
        self._image += complex(np.vdot(slope, left)) / noise_w / (self._weight + 1e-30)
