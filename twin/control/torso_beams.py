"""Beams for people: one table that serves the UE and lights every torso in the room.

Every column has the same fan in elevation. The parts of a body then share one signature, whatever their
heights, and that signature gives the azimuth. Each TX column turns its phase from slot to slot at a rate of
its own, so an echo tells in which direction it left as well as from which it came.
"""

from dataclasses import replace

import numpy as np

from hwif import Beams, Panel
from hwif.arrays import Complex, Integer
from twin.control.search_beams import realise
from twin.physics import Aperture
from twin.physics.link import power
from twin.sensing.picture import Picture

# The fan's share of the power. A person is 20 dB brighter than the paper's target, so little is needed.
_FAN_SHARE = 0.03
# The fan is focused at a usual distance, and is a fifth wider than the torsos, since its edges are soft.
_FOCUS_M, _WIDENING = 3.0, 1.2
# A wave on the RX panel is nulled if a matched column would gather this share of the SI limit from it.
_WORTH_A_NULL = 0.1


def torso_beams(
    picture: Picture, slots: int, up: tuple[float, float], downlink: Complex | None, si_per_w: float | None
) -> Beams:
    """Beams of 1 W over the direction cosines `up`.

    `si_per_w` is the SI limit over the power, or None for no nulls.
    """
    radio = picture.radio
    tx, rx = radio.tx.panel, radio.rx.panel
    column, _ = _layout(tx)
    codes = np.exp(2j * np.pi * np.outer(np.arange(slots), 1 + column % (slots - 1)) / slots)
    wanted = (codes * _fan(radio.tx, up, 1))[..., None] / np.sqrt(tx.elements)
    amplitudes = np.ones(tx.chains, complex)
    if downlink is not None:
        serving = np.broadcast_to(downlink.conj()[:, None] / np.sqrt(power(downlink)), wanted.shape)
        balance = np.sqrt(1 / _FAN_SHARE - 1)
        if tx.links > 1:
            wanted = np.concatenate([wanted, *[serving] * (tx.links - 1)], axis=-1)
            amplitudes[1:] = balance / (tx.links - 1)
        else:
            wanted = wanted + balance * serving
    tx_gains = realise(tx, wanted, np.zeros((1, 0, tx.elements), complex), together=True) * np.ones(tx.links)
    precoder = np.tile(amplitudes, (slots, 1))
    precoder /= np.sqrt(power(tx.radiate(tx_gains, precoder)).max())

    column, members = _layout(rx)
    nulls = np.zeros((0, members.shape[1]), complex)
    if si_per_w is not None:
        incident = picture.si_waves(tx.radiate(tx_gains, precoder)).reshape(-1, rx.elements)
        _, sizes, rows = np.linalg.svd(
            incident[:, members].reshape(-1, members.shape[1]), full_matrices=False
        )
        nulls = rows[sizes**2 * rx.elements / slots > _WORTH_A_NULL * si_per_w]
    first = members[0]
    alone = replace(
        rx, positions_m=rx.positions_m[first], chains=1, feed=None if rx.feed is None else rx.feed[first]
    )
    pattern = realise(alone, _fan(radio.rx, up, -1)[None, first, None], nulls[None], together=True)[0]
    gains = np.empty((rx.elements, 1), complex)
    gains[members] = pattern
    if rx.links > 1:
        # Each chain sums the columns with other phases, a quarter turn from those that face the TX panel.
        gains = gains * np.exp(2j * np.pi * np.outer(column, np.arange(rx.links) + 0.5) / max(rx.links, 2))
    return Beams(tx_gains, precoder, np.repeat(rx.nearest(gains[None]), slots, axis=0))


def has_columns(panel: Panel) -> bool:
    """Whether it is two or more like columns behind analog weights, which these beams need."""
    column, counts = np.unique(panel.positions_m[:, 0].round(9), return_counts=True)
    return panel.architecture != "fda" and len(column) > 1 and counts.min() == counts.max()


def _layout(panel: Panel) -> tuple[Integer, Integer]:
    """Each element's column, and the elements as (column, row)."""
    x_m, _, z_m = panel.positions_m.round(9).T
    column = np.unique(x_m, return_inverse=True)[1]
    return column, np.lexsort((z_m, column)).reshape(column.max() + 1, -1)


def _fan(aperture: Aperture, up: tuple[float, float], sense: int) -> Complex:
    """(element,). A chirp along z, so that each height of a column lights another elevation."""
    z_m = aperture.panel.positions_m[:, 2] - aperture.centre_m[2]
    bend = sense * _WIDENING * (up[1] - up[0]) / (2 * np.ptp(z_m) + 1e-12) + 1 / (2 * _FOCUS_M)
    return np.asarray(np.exp(1j * aperture.wavenumber_per_m * (bend * z_m**2 - (up[0] + up[1]) / 2 * z_m)))
