"""Integrity monitoring: whether the echoes bear the point model out, and what a track may claim if not.

A filter takes each fix's error for independent noise, so its covariance shrinks with every fix. The error of
a wrong model is a bias, which does not average out. As with the consider states of a Schmidt filter, its
covariance is therefore kept apart and added to what is reported. It never steers the filter or the beams.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twin.sensing.records import Estimate, TrackState
from twin.sensing.settings import SensingSection

# The model is in doubt from this many misfitting batches, until they are all worked off. A turn gives one or
# two. The count is capped, so that half a second of good fixes always ends the doubt.
_DOUBT, _MAX_COUNT = 3.0, 12.0
# What a batch works off if every track has a fix that agrees with it, and if it only shows nothing amiss.
# In trials, walls spoilt a quarter of the batches or more, and a clean scene under 3%.
_AGREED, _QUIET = 0.25, 0.05
# A doubt is worth a warning once it has lasted this long, with this many batches of unexplained energy.
# A newcomer's ends sooner, and elements that fail move the fixes but leave next to no such energy.
_LASTING_S, _LASTING_MISFITS = 1.0, 12
# The bias over the range, for a track that every look bears out and for one that none does. In trials, the
# first kind erred by up to 4% of the range, and the second was a false peak anywhere in the volume.
_BIAS_SHARES = (0.02, 0.35)
# A track's failures are remembered for about this many looks. It starts with this share of them, or with
# more the longer the model has been in doubt, since it is then ever more likely to be a false peak.
_LOOKS, _FIRST_FAILURES = 15, 0.2
# In doubt, a track that has strayed this many radians from the search volume is taken for a false peak.
_VOLUME_SLACK = 0.1
# An echo has stopped once it has been missing for this long, which is two looks.
_STOPPED_S = 0.055


@dataclass(eq=False)
class _History:
    fixed: TrackState
    """The track just after its latest fix."""
    failures: float
    """The share of recent looks that missed its echo or placed it elsewhere."""
    hidden: bool | None = None
    """Whether its echo was seen to vanish at the first look without a fix. None until that look."""
    missed: bool = False
    """Whether a look since its latest fix should have shown it."""


class IntegrityMonitor:
    def __init__(self, volume: SensingSection, sees_still: bool, wide: bool) -> None:
        self._volume, self._sees_still, self._wide = volume, sees_still, wide
        self._histories: dict[int, _History] = {}
        self._count, self._misfits = 0.0, 0
        self._doubted_s = math.inf
        """Since when the model has been in doubt."""
        self.misfitting = False
        """Whether the echoes have failed the model for longer than a turn or a newcomer explains."""

    def observe(
        self,
        predictions: Sequence[TrackState],
        estimate: Estimate,
        tracks: Sequence[TrackState],
        time_s: float,
    ) -> bool:
        """Take in one batch that was sensed, with the tracks before and after it. True if it was amiss."""
        agrees = {
            state.id: all(state.gates(fix.position_m, fix.covariance) for fix in fixes)
            for state in predictions
            if state.confirmed and (fixes := [fix for fix in estimate.fixes if fix.track == state.id])
        }
        confirmed = [track for track in tracks if track.confirmed]
        self._histories = {track.id: self._history(track, estimate, agrees) for track in confirmed}

        agreed = bool(confirmed) and all(agrees.get(track.id) for track in confirmed)
        # In a wide band, delay keeps what is unexplained away from the fixes.
        unexplained = (estimate.misfit or estimate.unexplained_power > 0) and not (self._wide and agreed)
        if not all(agrees.values()):
            change = _DOUBT
        else:
            change = 1.0 if unexplained else -_AGREED if agreed else -_QUIET
        self._count = min(max(self._count + change, 0.0), _MAX_COUNT)
        self._misfits += unexplained
        if self._count >= _DOUBT:
            self._doubted_s = min(self._doubted_s, time_s)
            self.misfitting |= time_s - self._doubted_s >= _LASTING_S and self._misfits >= _LASTING_MISFITS
        elif not self._count:
            self.clear()
        return change > 0 or any(track.id in estimate.missed for track in confirmed)

    def clear(self) -> None:
        """End any doubt, as when its cause has been removed."""
        self._count, self._doubted_s, self._misfits, self.misfitting = 0.0, math.inf, 0, False

    def reported(self, track: TrackState) -> TrackState | None:
        """A confirmed track, with all that its filter does not know of. None if it is withheld."""
        if (history := self._histories.get(track.id)) is None:
            return track
        if self._stopped(track, history):
            # It may only be hidden, so the way that it would have gone lies within two deviations.
            onward_m = track.position_m - history.fixed.position_m
            track = replace(
                track,
                position_m=history.fixed.position_m,
                velocity_m_s=np.zeros(3),
                acceleration_m_s2=np.zeros(3),
                covariance=track.covariance + np.outer(onward_m, onward_m) / 4,
            )
        if math.isinf(self._doubted_s):
            return track
        if not self._volume.contains(track.position_m, _VOLUME_SLACK):
            return None
        # A false peak's own range says nothing of how far away its echo's source is.
        range_m = float(np.linalg.norm(track.position_m))
        ranges_m = range_m, max(range_m, sum(self._volume.range_m) / 2)
        bias_m = np.interp(history.failures, (0, 1), np.multiply(_BIAS_SHARES, ranges_m))
        return replace(track, covariance=track.covariance + bias_m**2 / 3 * np.eye(3))

    def _stopped(self, track: TrackState, history: _History) -> bool:
        """Where still echoes are cancelled, one that goes missing without vanishing has joined them."""
        idle_s = track.time_s - track.fixed_s
        return not self._sees_still and history.missed and not history.hidden and idle_s > _STOPPED_S

    def _history(self, track: TrackState, estimate: Estimate, agrees: dict[int, bool]) -> _History:
        first = min(_FIRST_FAILURES + max(track.time_s - self._doubted_s, 0) / _LASTING_S, 1.0)
        history, missed = self._histories.get(track.id) or _History(track, first), track.id in estimate.missed
        if missed or track.id in agrees:
            history.failures += ((not agrees.get(track.id)) - history.failures) / _LOOKS
        if track.fixed_s > history.fixed.fixed_s:
            return _History(track, history.failures)
        if history.hidden is None:
            history.hidden = track.id in estimate.vanished
        history.missed |= missed
        return history
