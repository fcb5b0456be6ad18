"""Beams for a small kit, which looks in one direction at a time: each slot is one look.

A reflector's direction shows in how its echo changes from one look to its neighbours.
"""

import math

import numpy as np

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.physics import Aperture, Radio
from twin.physics.codebook import aimed, beam_gains, matched_precoder
from twin.sensing.estimation.grid import cosines_to_points
from twin.sensing.settings import SensingSection

# Looks lie this share of a beam's width apart. Their echoes then cross about 5 dB down.
_SPACING = 0.9
# Torsos are aimed at from this distance.
_FOCUS_M = 3.0


def looks_needed(radio: Radio, volume: SensingSection) -> int:
    """How many cover the volume's azimuths."""
    width = math.sqrt(2 / (radio.tx.beam_width(0) ** -2 + radio.rx.beam_width(0) ** -2))
    return math.ceil(np.ptp(_sector(volume)) / (_SPACING * width))


def torso_scan(radio: Radio, slots: int, volume: SensingSection, downlink: Complex | None) -> Beams:
    """Beams of 1 W across the room at the height of a torso.

    The slots that the scan can spare serve the UE, and at least one does.
    """
    looks = slots if downlink is None else min(looks_needed(radio, volume), slots - 1)
    low, high = _sector(volume)
    step, up = (high - low) / looks, np.array(volume.torso_height_m / _FOCUS_M)
    across = low + step * (np.arange(slots) % looks + 0.5)
    points_m = cosines_to_points(across, up + 0 * across, np.array(_FOCUS_M))
    waves = radio.tx.steering(points_m)
    if downlink is not None:
        waves[looks:] = downlink
    tx, rx = aimed(radio.tx.panel, waves), aimed(radio.rx.panel, radio.rx.steering(points_m))
    for slot in range(1, looks):
        # With fewer beams than looks, a repeated one hears its neighbour's half instead.
        if (tx[slot] == tx[slot - 1]).all() and (rx[slot] == rx[slot - 1]).all() and slot + 1 < looks:
            rx[slot] = rx[slot + 1]
    return Beams(tx, matched_precoder(radio.tx.panel, tx, waves), rx)


def sampled(aperture: Aperture, points_m: Real, rng: np.random.Generator) -> Complex:
    """(point, element, link). For each point one beam of the codebook, drawn by its gain towards it.

    The same point then gets several neighbouring beams, whose differences give its direction.
    """
    assert aperture.panel.codebook is not None
    gains = beam_gains(aperture.panel, aperture.steering(points_m))
    drawn = (2 * np.log(gains + 1e-300) + rng.gumbel(size=gains.shape)).argmax(-1)
    return np.asarray(aperture.panel.codebook[drawn], complex)


def _sector(volume: SensingSection) -> Real:
    """The least and the greatest direction cosine along x."""
    return np.asarray(np.cos(np.radians(volume.phi_deg[::-1])))
