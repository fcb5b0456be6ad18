"""One faint table along the horizon, by which the node hears whether it stands between walls."""

from dataclasses import replace

import numpy as np

from hwif import Beams, Panel
from hwif.arrays import Complex, Real
from twin.control.limits import direct_si_w
from twin.control.search_beams import realise
from twin.physics.link import power
from twin.sensing.picture import Picture

SOUNDING = "sound"
"""The table's label. Its slots are alike, so it can place no echo."""

# Each return is given as the length of the free path that would lose as much.
# The table keeps the SI limit before a metal wall at 0.25 m.
_NEAREST_M = 0.5
# The faintest return that counts as a wall is that of concrete at 12 m.
_FARTHEST_M = 24 / 0.39
# Noise alone stays within this many deviations of its mean power.
_DEVIATIONS = 5.0


def sounding_beams(picture: Picture, slots: int, si_w: float) -> Beams:
    """Both panels look straight ahead, where the walls return the most and the direct SI is weak."""
    tx, rx = picture.radio.tx.panel, picture.radio.rx.panel
    beams = Beams(_broadside(tx, slots), np.ones((slots, tx.chains), complex), _broadside(rx, slots))
    scale = np.sqrt(si_w) / (_wall_amplitude(picture, beams, _NEAREST_M) + 1e-100)
    return replace(beams, precoder=beams.precoder * scale[:, None])


def hears_walls(picture: Picture, beams: Beams, heard_w: Real, noise_w: float) -> bool | None:
    """Whether more came back than the direct SI, with its declared errors, and the noise account for.

    `heard_w` is (rx_chain, slot), and holds `noise_w` in each slot. None if that would hide a wall.
    """
    direct_w = direct_si_w(beams, picture.radio, picture.coupling, picture.uncertainty)
    doubt_w = _DEVIATIONS * noise_w / np.sqrt(heard_w.size * picture.radio.band.subcarriers)
    excess = np.sqrt(max(heard_w.sum(0).mean() - noise_w - doubt_w, 0)) - np.sqrt(direct_w.mean())
    faintest = _wall_amplitude(picture, beams, _FARTHEST_M).mean()
    if excess > faintest:
        return True
    return False if doubt_w < faintest**2 else None


def _broadside(panel: Panel, slots: int) -> Complex:
    ones = np.ones((slots, panel.elements, panel.links), complex)
    if panel.architecture == "fda":
        return ones
    return realise(panel, ones, np.zeros((1, 0, panel.elements), complex), together=True)


def _wall_amplitude(picture: Picture, beams: Beams, path_m: float) -> Real:
    """(slot,). By a wall straight ahead."""
    tx, rx = picture.radio.tx.panel, picture.radio.rx.panel
    out = np.abs(tx.radiate(beams.tx, beams.precoder).sum(-1))
    back = np.sqrt(power(rx.combine(beams.rx, np.ones((len(out), rx.elements), complex))))
    return np.asarray(out * back * picture.radio.wavelength_m / (4 * np.pi * path_m))
