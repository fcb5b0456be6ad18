"""What echoes at other delays leak into the range gates, as interference for the fit.

A ghost that the UE's beam lights can be 20 dB above its source, so that its range sidelobes are as strong as
the source itself. As in a sidelobe canceller, its signature over the cycles and the channels is read off at
its own delay. That needs no model of the room.
"""

import numpy as np
from scipy import fft

from hwif.arrays import Complex, Real
from twin.physics.link import power
from twin.sensing.stages import Cancelled

# The delays whose leaks are taken, at most. Tuned: a box gives a point about so many strong ghosts.
_DELAYS = 8
# Where an echo may lie within its bin of delay, in cells. Its leak then has two directions among the gates.
_WITHIN_CELLS, _DIRECTIONS = np.array([-0.5, -0.25, 0, 0.25, 0.5]), 2
# A bin with more than this share in the gates belongs to the echo that they were made for.
_OWN_SHARE = 0.5
# An echo between two bins has only 0.64 of its amplitude in each, and noise powers are its unit.
_WIDENING, _NEGLIGIBLE = 2.0, 1.0
# Noise alone stays within this many deviations of its mean energy in a bin.
_DEVIATIONS = 4.0


def sidelobes(cancelled: Cancelled) -> Complex:
    """(block, row, observation), for `cancelled.snapshots`, which must be seen through range gates."""
    gates, band, heard = cancelled.array.gates, cancelled.array.radio.band, cancelled.all_tones
    assert gates is not None
    tones, blocks = band.subcarriers, len(heard.values)
    values = heard.values.astype(np.complex64)
    if not cancelled.settled:
        # The still echoes are all there yet, and the background's own rows stand for them.
        values -= _still(values, heard.gains)
    values, single = values.reshape(-1, tones), gates.astype(np.complex64)
    profiles = fft.ifft(values - values @ single.conj() @ single.T, norm="ortho").T.copy()

    shifted = band.delayed(_WITHIN_CELLS / band.width_hz)[:, None] * gates.conj().T
    leaks = fft.fft(shifted, norm="ortho").transpose(2, 0, 1) / np.sqrt(len(_WITHIN_CELLS))
    shares = power(leaks).sum(-1)
    weights = np.where(shares < _OWN_SHARE, _WIDENING / (1 - shares.clip(max=_OWN_SHARE)), 0)
    scale = cancelled.snapshots.gains.max() / heard.gains.max()
    bins = _strongest(profiles, shares * (scale * weights) ** 2)
    _, sizes, directions = np.linalg.svd(leaks[bins], full_matrices=False)
    directions = (scale * weights[bins, None, None] * sizes[..., None] * directions)[:, :_DIRECTIONS]
    moving = profiles[bins].reshape(len(bins), *heard.gains.shape, len(values) // heard.gains.size)
    # The background has taken in about as much of the leak in earlier blocks as stands still in these.
    signatures = np.concatenate([moving, _WIDENING * _still(moving, heard.gains)])
    signatures = signatures.reshape(len(signatures), 1, blocks, len(values) // blocks, 1)
    rows = signatures * np.tile(directions, (2, 1, 1))[:, :, None, None]
    return np.asarray(rows.reshape(-1, *cancelled.snapshots.flat.shape).swapaxes(0, 1))


def _still(values: Complex, gains: Real) -> Complex:
    """The part of values (..., block, cycle, slot, chain) that has no Doppler shift."""
    weights = gains[..., None].astype(np.float32)
    return np.asarray(weights * (weights * values).sum((-4, -3), keepdims=True) / (weights**2).sum((0, 1)))


def _strongest(profiles: Complex, shares: Real) -> list[int]:
    """The bins that leak most, by pivoted Cholesky: each counts only for what the ones before do not span."""
    size = profiles.shape[1]
    left = np.vecdot(profiles, profiles).real.astype(float)
    bins: list[int] = []
    factors = np.zeros((0, len(profiles)), complex)
    while len(bins) < _DELAYS:
        leaked = (left - size - _DEVIATIONS * size**0.5) * shares
        if leaked[best := int(leaked.argmax())] < _NEGLIGIBLE:
            break
        column = (profiles @ profiles[best].conj() - factors[:, best].conj() @ factors) / left[best] ** 0.5
        factors, left = np.vstack([factors, column]), left - np.abs(column) ** 2
        bins.append(best)
    return bins
