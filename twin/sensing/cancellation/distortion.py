"""The non-linear stage of cancellation: what the transmitter really sent, and the receiver's DC offset.

It learns only from what is left within each dwell once the best multiple of the symbols is removed. Every
echo is such a multiple, so this stage cannot cancel a target, and a change of beams does not disturb it.
"""

import numpy as np

from hwif import Frame
from hwif.arrays import Complex, Mask, Real
from twin.sensing.cancellation.polynomial import DC, Canceller, Term, expand

# The image, then the amplifier's third, fifth and seventh orders.
_TERMS = [Term(0, 1), Term(2, 1), Term(3, 2), Term(4, 3)]
_ORDERS = np.array([term.conjugate_power for term in _TERMS[1:]])
_FORGETTING = 0.98
_MAX_OFFSETS = 16


class Distortion:
    def __init__(self, frame: Frame, usable: Mask, chains: int, noise_w: float) -> None:
        self._dwell, self._usable, self._noise = frame.dwell, usable, np.sqrt(noise_w)
        self._chains = min(chains, _MAX_OFFSETS)
        self._canceller = Canceller([*_TERMS, *[DC] * self._chains], _FORGETTING, ridge=1.0)
        self._reference_w = 0.0
        self._offsets = np.zeros(chains, complex)

    def follow(self, samples: Complex, symbols: Complex, power_w: Real) -> tuple[Complex, Complex]:
        """Learn from the last block, and return the symbols as sent and the offsets (rx_chain, 1).

        samples: (block, rx_chain, symbol). symbols: (block, symbol). power_w: (symbol,), of each one's slot.
        """
        self._reference_w = self._reference_w or float(power_w.max())
        drive = power_w / self._reference_w
        shapes = expand(_TERMS, symbols.astype(complex))
        # A gain that is the same for every symbol is the linear stage's. Left here, it would wander freely.
        shapes[..., 1:] = (shapes[..., 1:] - symbols[..., None]) * drive[:, None] ** _ORDERS
        count, chains = len(_TERMS), self._chains
        sent = (symbols[-1] + shapes[-1] @ self._canceller.coefficients[:count]) * self._usable
        sent = sent.reshape(-1, self._dwell, 1)
        match = sent.conj().swapaxes(1, 2) / (np.abs(sent) ** 2).sum(1, keepdims=True).clip(1e-30)

        def beyond(values: Complex) -> Complex:
            """(dwell, sample, column) without each dwell's multiple of the symbols."""
            values = (values * self._usable[:, None]).reshape(len(sent), self._dwell, -1)
            return np.asarray(values - sent @ (match @ values))

        heard = samples[-1].T / self._noise
        gains = match @ (heard - self._offsets).reshape(len(sent), self._dwell, -1)
        left = beyond(np.c_[shapes[-1], np.ones(len(heard)), heard])
        by_sending = left[:, :, None, :count] * gains[..., :chains, None]
        by_offset = left[:, :, None, count, None] * np.eye(chains)
        # The known distortion is put back, so that the whole of it is estimated and not a correction.
        target = left[..., count + 1 : count + 1 + chains] + by_sending @ self._canceller.coefficients[:count]
        features = np.concatenate([by_sending, by_offset], axis=-1).reshape(-1, count + chains)
        # Offsets in units of a thousand noise deviations, on which the ridge has no grip.
        features[:, count:] *= 1e3
        self._canceller.absorb(features, target.ravel())

        self._offsets[:chains] = 1e3 * self._canceller.coefficients[count:]
        if len(self._offsets) > chains:
            flat = left[..., count].ravel()
            rest = (
                flat.conj()
                @ left[..., count + 1 + chains :].reshape(len(flat), -1)
                / (np.vdot(flat, flat) + 1e-9)
            )
            self._offsets[chains:] += (rest - self._offsets[chains:]) * 0.2
        return symbols + shapes @ self._canceller.coefficients[:count], self._noise * self._offsets[:, None]
