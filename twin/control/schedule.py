"""Which kind of beams goes out next. This decides from the picture alone, and makes no beams."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count, cycle

from hwif.arrays import Real
from twin.control.regions import Regions
from twin.sensing import SensingSection, TrackState
from twin.sensing.picture import Picture


class Look(Enum):
    """With a design in hand, DESIGN and the searches alternate, so that no search can starve a track.

    A search is the first of REFERENCE, PROBE, REACQUIRE, COMB, PATROL and SWEEP that is needed.
    """

    DESIGN = auto()
    """The designer's beams, for the confirmed tracks."""
    REFERENCE = auto()
    """Without nulls, and so at low power, to hear the SI by which a wide band's ranges are measured."""
    PROBE = auto()
    """Round one track that is tentative, or that the design does not serve yet."""
    REACQUIRE = auto()
    """Round one coasting track. It never comes twice running, since the target may be elsewhere."""
    COMB = auto()
    """One thin band of a fine sweep, which parts echoes that a wide beam mixes."""
    PATROL = auto()
    """The whole volume at once, for newcomers."""
    SWEEP = auto()
    """The next band of elevation."""


# A sweep's band is brighter than a patrol, so it finds the faint newcomers.
_WHILE_TRACKING = (Look.PATROL, Look.PATROL, Look.PATROL, Look.SWEEP)
# The share of blocks that search while a track is coasting.
_COASTING_SEARCH_SHARE = 0.25
# The UE's share of a search beam's power, before there is a design and after.
_UE_SHARE, _TRACKING_UE_SHARE = 0.5, 0.7
# The UE's beam also lights whatever stands at its elevation, which a probe is meant to leave dark. The room
# counts as crowded with several tracks, and for this long after an unexplained echo.
_CROWDED_UE_SHARE, _CROWDED_S = 0.15, 0.3
# The wait between two combs doubles from the first to the second, while they find nothing.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.1, 8.0
# Unexplained echoes are ignored for this long after the number of tracks changes: briefly with tracks, and
# with none for as long as a plain sweep needs.
_GRACE_S = {True: 0.02, False: 0.2}


@dataclass(frozen=True, eq=False)
class Turn:
    look: Look
    points_m: Real | None = None
    """(point, xyz). What a search is to light."""
    ue_share: float = 0.0
    brief: bool = True
    """Whether other beams wait for their turn, so that these last only for one look."""


class Comb:
    """A fine sweep after each new track, and for echoes that cannot be placed, but ever less often."""

    def __init__(self, regions: Regions, settings: SensingSection, look_s: float) -> None:
        self._regions, self._settings, self._look_s = regions, settings, look_s
        self.bands: list[Real] = []
        """Those still to be lit."""
        self._tracks, self._due_s, self._wait_s = -1, 0.0, _FIRST_WAIT_S

    def consider(self, picture: Picture) -> None:
        tracks, now_s = len(picture.confirmed), picture.time_s
        allowed = tracks < self._settings.max_targets and (self._settings.search_share or not tracks)
        # In a wide band delay parts the echoes, so a new track hides no other.
        if tracks > max(self._tracks, 0) and allowed and not self.bands:
            if not picture.radio.band.wide:
                self.bands = self._regions.slices()
            elif picture.walls is not None:
                # But between walls, what trails it passes for its ghost until a search has looked.
                self.bands = [self._regions.everywhere()]
        if tracks != self._tracks:
            self._tracks, self._wait_s, self._due_s = tracks, _FIRST_WAIT_S, now_s + _GRACE_S[tracks > 0]
        if allowed and picture.unexplained_s > self._due_s and not self.bands:
            self.bands = self._regions.slices()
            self._due_s = now_s + self._wait_s + 2 * len(self.bands) * self._look_s
            self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)


class Schedule:
    def __init__(self, regions: Regions, settings: SensingSection, look_s: float, load_s: float) -> None:
        """`look_s` is how long one search lasts, and `load_s` how long beams take to load."""
        self._regions, self._search_share = regions, settings.search_share
        self._look_s, self._load_s = look_s, load_s
        self._comb = Comb(regions, settings, look_s)
        self._routine, self._turns = cycle(_WHILE_TRACKING), count()
        self.look = self._last_search = Look.SWEEP
        """The latest turn's."""
        self._search_due_s = 0.0

    def next(self, picture: Picture, designed: frozenset[int], start_s: float) -> Turn:
        """The turn from `start_s` of the stream. `designed` are the tracks that the design serves."""
        if not picture.referenced:
            self.look = Look.REFERENCE
            return Turn(Look.REFERENCE, self._regions.everywhere(), _UE_SHARE)
        self._comb.consider(picture)
        unserved = [track for track in picture.tracks if not (track.coasting or track.id in designed)]
        coasting = [track for track in picture.confirmed if track.coasting]
        urgent = bool(unserved or self._comb.bands)
        if designed and (
            self.look is not Look.DESIGN or not (urgent or start_s >= self._search_due_s - 1e-9)
        ):
            self.look = Look.DESIGN
            return Turn(Look.DESIGN, brief=urgent)

        look, points_m = self._search(unserved, coasting, bool(designed))
        self.look = self._last_search = look
        share = _COASTING_SEARCH_SHARE if coasting else self._search_share
        self._search_due_s = start_s + self._look_s / share if share else math.inf
        crowded = len(picture.tracks) > 1 or picture.unexplained_s > picture.time_s - _CROWDED_S
        if crowded and (unserved or self._comb.bands):
            return Turn(look, points_m, _CROWDED_UE_SHARE)
        return Turn(look, points_m, _TRACKING_UE_SHARE if designed else _UE_SHARE)

    def _search(
        self, unserved: list[TrackState], coasting: list[TrackState], designed: bool
    ) -> tuple[Look, Real]:
        if unserved:
            return Look.PROBE, self._around_one_of(unserved)
        if coasting and self._last_search is not Look.REACQUIRE:
            return Look.REACQUIRE, self._around_one_of(coasting)
        if self._comb.bands:
            return Look.COMB, self._comb.bands.pop()
        if designed and next(self._routine) is Look.PATROL:
            return Look.PATROL, self._regions.everywhere()
        return Look.SWEEP, self._regions.sector()

    def _around_one_of(self, tracks: list[TrackState]) -> Real:
        """Each in turn, since echoes that share a beam and a Doppler shift are hard to part."""
        return self._regions.around(tracks[next(self._turns) % len(tracks)], self._load_s, self._look_s)
