"""Choosing among the beams of a panel that has a fixed codebook."""

import numpy as np

from hwif import Panel
from hwif.arrays import Complex, Real
from twin.physics.link import power
from twin.physics.radio import Radio


def has_codebook(radio: Radio) -> bool:
    return radio.tx.panel.codebook is not None or radio.rx.panel.codebook is not None


def beam_gains(panel: Panel, waves: Complex) -> Real:
    """(..., beam). Each beam's power gain on waves (..., element), summed over the chains, at unit norm."""
    assert panel.codebook is not None
    matrices = panel.matrix(panel.codebook)
    return np.asarray(power(np.tensordot(waves, matrices, (-1, 1))) / (power(matrices).sum(-1) + 1e-300))


def aimed(panel: Panel, waves: Complex) -> Complex:
    """(..., element, link). The settable gains that are strongest along each of the waves (..., element)."""
    if panel.codebook is None:
        feed = 1 if panel.feed is None else panel.feed
        return panel.gains(panel.snap(np.repeat(-np.angle(waves * feed)[..., None], panel.links, -1)))
    return np.asarray(panel.codebook[beam_gains(panel, waves).argmax(-1)], complex)


def matched_precoder(panel: Panel, gains: Complex, waves: Complex) -> Complex:
    """(..., chain). What radiates 1 W through `gains` (..., element, link), in phase along `waves`."""
    precoder = panel.combine(gains, waves).conj() + 1e-30
    return np.asarray(precoder / np.sqrt(power(panel.radiate(gains, precoder)) + 1e-300)[..., None])
