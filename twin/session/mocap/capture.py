"""A motion capture's bodies, and where each was at a block's time. Nothing is extrapolated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from hwif.arrays import Mask, Real
from twin.errors import InputError
from twin.scenario.trajectory.reader import read_with_clock
from twin.scenario.trajectory.schema import SeveralBodiesError
from twin.session.mocap.settings import TruthSection
from twin.session.scoring import HELD_M
from twin.support.text import quoted

# A straight line across this long errs by under 1 mm at a hand's 3 m/s².
_BRIDGED_S = 0.05
# In usual steps between rows: one missing row is bridged, and two are not.
_BRIDGED_STEPS = 2.5
# A block this near a row is at that row, whatever rounding did to either time.
_SAME_TIME_S = 1e-4
# More than this many, unasked, are the markers of a body and not targets.
_MAX_BODIES = 8
_HINT = "With --truth, a key is set as --set truth.KEY=VALUE."


@dataclass(frozen=True, eq=False)
class Body:
    name: str
    times_s: Real
    """(row,), on the capture's clock."""
    points_m: Real
    """(row, xyz), in the capture's frame."""
    max_gap_s: float
    assumed_unit: str | None = None

    def at(self, times_s: Real) -> Real:
        """(time, xyz) on straight lines between the rows. It means something only where `seen`."""
        return np.stack([np.interp(times_s, self.times_s, axis) for axis in self.points_m.T], -1)

    def seen(self, times_s: Real) -> Mask:
        """Whether each time lies at a row, or between two that are at most `max_gap_s` apart."""
        rows_s, last = self.times_s, len(self.times_s) - 1
        before = np.searchsorted(rows_s, times_s + _SAME_TIME_S, "right") - 1
        after = np.searchsorted(rows_s, times_s - _SAME_TIME_S)
        gap_s = rows_s[after.clip(max=last)] - rows_s[before.clip(0)]
        return np.asarray((before >= 0) & (after <= last) & (gap_s <= self.max_gap_s + _SAME_TIME_S))


def positions_m(bodies: Sequence[Body], times_s: Real) -> Real:
    """(time, body, xyz), and NaN where a body was not seen."""
    return np.stack([np.where(b.seen(times_s)[:, None], b.at(times_s), np.nan) for b in bodies], 1)


def read_bodies(
    paths: Sequence[Path], section: TruthSection, warn: Callable[[str], None], any_unit: bool = False
) -> list[Body]:
    """Those that `section.body` names in each file, or else all. Raises `InputError`."""

    def read(path: Path, name: str | None) -> Body:
        found = read_with_clock(path, section.reader_options(name), warn, any_unit)
        step_s = float(np.median(np.diff(found.times_s))) if len(found.times_s) > 1 else 0.0
        max_gap_s = section.max_gap_s or max(_BRIDGED_S, _BRIDGED_STEPS * step_s)
        times_s, points_m = found.start_s + found.times_s, np.asfortranarray(found.points_m)
        return Body(name or path.name, times_s, points_m, max_gap_s, found.assumed_unit)

    bodies: list[Body] = []
    try:
        for path in paths:
            try:
                bodies += [read(path, name) for name in section.body or (None,)]
            except SeveralBodiesError as error:
                if section.body or len(error.names) > _MAX_BODIES:
                    raise
                every = [read(path, name) for name in error.names]
                if not (any_unit and every[0].assumed_unit):
                    _check_apart(path, every)
                bodies += every
    except InputError as error:
        raise InputError(f"{error} {_HINT}" if "set " in str(error).casefold() else str(error)) from None
    return bodies


def _check_apart(path: Path, bodies: list[Body]) -> None:
    """Markers on one target would each count as a target, of which all but one were missed."""
    for first, second in combinations(bodies, 2):
        both = second.seen(first.times_s)
        apart_m = np.linalg.norm(first.points_m[both] - second.at(first.times_s[both]), axis=1)
        if both.any() and apart_m.max() < HELD_M:
            raise InputError(
                f"{path}: it holds several bodies, and {quoted(first.name)} stays within {HELD_M:g} m of "
                f"{quoted(second.name)}, as markers on one target do. Set body to one for each target."
            )
