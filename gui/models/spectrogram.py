"""A track's Doppler spectra, laid side by side on an even grid of times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hwif.arrays import Real
from twin.station import MicroDoppler

# A spectrum stands for the time up to this many periods from its own, which bridges a late block.
_BRIDGED = 1.6
# On either side. At 25 columns a second they span a step, over which a torso glints and fades.
_NEIGHBOURS = 6


class Spectrogram(NamedTuple):
    """`power_db` is (rate, time), and NaN where nothing was heard. Times count back from now."""

    times_s: Real
    rates_m_s: Real
    power_db: Real


def spectrogram(
    spectra: Sequence[MicroDoppler], track: int, now_s: float, span_s: float, period_s: float
) -> Spectrogram | None:
    """The last `span_s` of a track, in columns `period_s` apart. None if it has no spectrum."""
    own = [each for each in spectra if track in each.tracks]
    if not own:
        return None
    bins = own[-1].power_db.shape[1]
    own = [each for each in own if each.power_db.shape[1] == bins]
    heard_s = np.array([each.elapsed_s for each in own]) - now_s
    times_s = period_s * np.arange(-max(round(span_s / period_s), 1), 1)
    nearest = np.searchsorted((heard_s[1:] + heard_s[:-1]) / 2, times_s)
    power_db = np.array([each.power_db[each.tracks.index(track)] for each in own], np.float32)[nearest]
    power_db[np.abs(heard_s[nearest] - times_s) > _BRIDGED * period_s] = np.nan
    return Spectrogram(times_s, own[-1].step_m_s * (np.arange(bins) - bins // 2), power_db.T)


def levelled_db(power_db: Real, depth_db: float) -> Real:
    """Each column against the mean peak of its neighbours, so that a far walker is as clear as a near one.

    A peak counts as at least `depth_db` over the noise, which therefore stays dark.
    """
    peaks_db = power_db.max(0)
    known = np.flatnonzero(np.isfinite(peaks_db))
    if not len(known):
        return power_db
    bridged_db = np.interp(np.arange(len(peaks_db)), known, peaks_db[known].clip(depth_db))
    padded_db = np.pad(bridged_db, _NEIGHBOURS, "edge")
    window = np.full(2 * _NEIGHBOURS + 1, 1 / (2 * _NEIGHBOURS + 1))
    return np.asarray(power_db - np.convolve(padded_db, window, "valid").astype(np.float32))
