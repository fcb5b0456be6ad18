"""The SI that no model of the room holds: by corners, metal, furniture and walls that nobody measured.

It is bounded at first by what an ordinary room can return, and then by what earlier tables have heard.
"""

import math
from collections import deque

import numpy as np

from hwif import Beams, Block, Frame, Panel
from hwif.arrays import Complex, Real
from twin.physics import Radio

# Each return is given as the length of the free path that would lose as much.
# A corner at 1.5 m, whose two surfaces each send on 0.45 of the field.
_CORNER_M = 3.0 / 0.45**2
# A metal wall at 0.5 m. Walls are upright, so they return only near the horizon.
_WALL_M = 1.0
# A table that has been heard bounds a like one to within 1 dB, which allows for the grid of directions.
_MARGIN = 10 ** (1 / 20)
# Returns may cancel under one table, so the least of ever more tables would be too little.
_TABLES_KEPT = 16
# The grid has this many steps to a beam's width, up to these counts.
_STEPS, _MOST_UP, _MOST_ACROSS = 2, 1024, 8


def slot_masks(frame: Frame, settle: int) -> Real:
    """(slot, symbol). 1 where a symbol is that slot's, and switching has not spoilt it."""
    usable = np.arange(frame.symbols) % frame.dwell >= settle
    return np.asarray((np.eye(frame.slots)[frame.slot_of_symbol] * usable[:, None]).T)


def heard_w(block: Block, frame: Frame, settle: int) -> Real:
    """(rx_chain, slot). The power that follows the symbols: the SI, and every echo with it."""
    slots = slot_masks(frame, settle)
    sent = block.symbols.reshape(frame.symbols, -1)
    samples = block.samples.reshape(-1, *sent.shape)
    channel = slots @ (samples * sent.conj()) / (slots @ np.abs(sent) ** 2 + 1e-30)
    return np.asarray((np.abs(channel) ** 2).mean(-1))


class RoomSi:
    """A bound on the return along each path, which leaves and comes back at one elevation.

    A path's amplitude is at most what a slot heard, over that slot's gain along the path. A new table's SI
    is that of its worst path.
    """

    def __init__(self, radio: Radio) -> None:
        self._tx, self._rx, wavelength_m = radio.tx.panel, radio.rx.panel, radio.wavelength_m
        height = max(np.ptp(panel.positions_m[:, 2]) for panel in (self._tx, self._rx)) / wavelength_m
        up = np.linspace(-1, 1, 2 * min(math.ceil(_STEPS * height) + 1, _MOST_UP // 2) + 1)
        self._sending, self._hearing = (_Patterns(panel, up, wavelength_m) for panel in (self._tx, self._rx))
        level = np.abs(up) <= max(height * wavelength_m / _WALL_M / 2, up[1] - up[0])
        self._ordinary = wavelength_m / (4 * np.pi * np.where(level, _WALL_M, _CORNER_M))[:, None, None]
        self._wide = radio.band.wide
        self._heard: deque[Real] = deque(maxlen=_TABLES_KEPT)

    def hear(self, beams: Beams, power_w: Real) -> None:
        """`power_w` (slot,) came back under `beams`."""
        gains = self._gains(beams) ** 2 + 1e-200
        if self._wide:
            returns = (power_w[:, None, None, None] / gains).min(0)
        else:
            # On one tone, paths can cancel in a slot, but hardly in all of them.
            returns = power_w.sum() / gains.sum(0)
        self._heard.append(_MARGIN * np.sqrt(returns))

    def amplitude(self, beams: Beams) -> Real:
        """(slot,). In √W."""
        returns = np.minimum(self._ordinary, np.min(self._heard, axis=0) if self._heard else np.inf)
        return np.asarray((returns * self._gains(beams)).max((1, 2, 3)))

    def _gains(self, beams: Beams) -> Real:
        """(slot, elevation, azimuth out, azimuth back)."""
        out = np.abs(self._sending(self._tx.radiate(beams.tx, beams.precoder)))
        if self._rx.architecture == "fda":
            return np.asarray(out[..., None] * np.sqrt(self._rx.elements))
        back = np.linalg.norm(self._hearing(self._rx.matrix(beams.rx).swapaxes(1, 2)), axis=1)
        return np.asarray(out[..., None] * back[:, :, None])


class _Patterns:
    """From a panel's weights (..., element) to their far field (..., elevation, azimuth)."""

    def __init__(self, panel: Panel, up: Real, wavelength_m: float) -> None:
        x, _, z = (panel.positions_m - panel.positions_m.mean(0)).T / wavelength_m
        count = min(math.ceil(2 * _STEPS * (np.ptp(x) + 0.5) - 1e-6), _MOST_ACROSS)
        self._up = np.exp(2j * np.pi * np.outer(z, up)).astype(np.complex64)
        self._across = np.exp(2j * np.pi * np.outer(np.arange(count) * 2 / count - 1, x))

    def __call__(self, weights: Complex) -> Complex:
        turned = (weights[..., None, :] * self._across).astype(np.complex64)
        fields = turned.reshape(-1, len(self._up)) @ self._up
        return np.asarray(fields.reshape(*turned.shape[:-1], -1).swapaxes(-1, -2), complex)
