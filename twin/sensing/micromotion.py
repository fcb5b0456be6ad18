"""Telling a person who stands still from furniture.

Breathing and swaying move a body by millimetres, which turns its echo by radians within a fraction of a
second.
"""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.link import power

LAG_S = 0.1
"""An echo is compared with itself this long ago.

A chest that moves 1 mm/s turns it by half a radian at 120 GHz.
"""
STEADY_S, STEADY_SHARE = 0.3, 0.6
"""A person shows for this long, in this share of the blocks. A flicker or a passing shadow does not."""
SLOW_M_S = 0.3
"""A body that moves more slowly than this is taken to stand."""

# A still reflector's echo flickers by about 1% of its power, with the oscillator and the amplifiers' gains.
_FLICKER = 0.03


def change(now: Complex, before: Complex) -> tuple[Complex, Real]:
    """Of range profiles (range, channel): what has changed, and how much of that a still echo may explain.

    A passing shadow makes an echo fainter, where motion turns it, so a change of size alone does not count.
    The change keeps the profiles' noise power, so it is tested against the same threshold, plus the second.
    """
    step, both = (now - before) / np.sqrt(2), now + before
    growth = (step * both.conj()).real.sum(-1) / (power(both) + 1e-30)
    return step - growth[..., None] * both, _FLICKER * np.minimum(power(now), power(before))
