"""Reading a trajectory. What is ambiguous is refused, with the key that settles it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from hwif.arrays import Integer, Mask, Real
from twin.errors import InputError
from twin.scenario.trajectory import cells
from twin.scenario.trajectory.c3dfile import read_marker
from twin.scenario.trajectory.cells import Line
from twin.scenario.trajectory.layout import find_layout, least_numbers
from twin.scenario.trajectory.mocap import find_export
from twin.scenario.trajectory.options import METRES, TrajectoryOptions, stated_unit
from twin.scenario.trajectory.rows import read_table
from twin.scenario.trajectory.schema import Layout, SeveralBodiesError
from twin.scenario.trajectory.timing import frame_rate, seconds
from twin.support.text import read_bytes, read_text

MAX_TRAJECTORY_BYTES = 250_000_000
MAX_ROWS = 5_000_000

_HEAD_LINES = 1000
# The head is split into cells all at once, which takes some twenty times its size.
_HEAD_CHARACTERS = 4_000_000
_SAME_PLACE_M = 2e-3
_ROOM_M = 50.0
# Where x, y and z come from, and their signs. Each is a turn about x, which keeps the frame right-handed.
_TURNS = {
    "z": ([0, 1, 2], [1, 1, 1]),
    "y": ([0, 2, 1], [1, -1, 1]),
    "-z": ([0, 1, 2], [1, -1, -1]),
    "-y": ([0, 2, 1], [1, 1, -1]),
}
_UNIT_IN_TITLE = re.compile(
    r"(?:\b(?:units?|in)\W+|[(\[])(mm|cm|millimet\w+|centimet\w+|inches|feet)\b", re.I
)


@dataclass(frozen=True, eq=False)
class Trajectory:
    times_s: Real
    """(time,): rising, from the earliest row."""
    points_m: Real
    """(time, xyz), with z up."""
    start_s: float
    """The earliest row's time on the file's own clock."""
    assumed_unit: str | None
    """The unit of length that was taken because neither the file nor the options gave one."""


def read_trajectory(
    path: Path, options: TrajectoryOptions, warn: Callable[[str], None] = lambda text: None
) -> tuple[Real, Real]:
    """Rising times in seconds from the earliest row, and positions (time, xyz) in metres with z up.

    `warn` is told what was assumed and may be wrong.
    """
    trajectory = read_with_clock(path, options, warn)
    return trajectory.times_s, trajectory.points_m


def read_with_clock(
    path: Path, options: TrajectoryOptions, warn: Callable[[str], None], any_unit: bool = False
) -> Trajectory:
    """With `any_unit`, a doubtful unit of length is assumed and not refused, for a caller that fits it."""
    binary = path.suffix.casefold() == ".c3d"
    content = (
        read_bytes(path, MAX_TRAJECTORY_BYTES)
        if binary
        else read_text(path, MAX_TRAJECTORY_BYTES, options.encoding)
    )
    try:
        if isinstance(content, str):
            return _parse(content, options, lambda text: warn(f"{path}: {text}"), any_unit)
        return _parse_c3d(bytes(content), options, any_unit)
    except SeveralBodiesError as error:
        raise SeveralBodiesError(f"{path}: {error}", error.names) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str, options: TrajectoryOptions, warn: Callable[[str], None], any_unit: bool) -> Trajectory:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS} lines; shorten it or thin it out.")
    if options.columns and len(set(options.columns)) < len(options.columns):
        raise InputError("columns names one column twice; give different ones.")
    head = _head(text)
    if export := find_export(text, head, options):
        layout, delimiter = export
    else:
        delimiter = cells.find_delimiter(head[:20] + head[20 :: 1 + len(head) // 50], least_numbers(options))
        layout = find_layout(head, delimiter, options)
    if max(layout.columns) >= layout.width:
        raise InputError(f"it has only {layout.width} columns; correct columns, which counts from 1.")
    table = read_table(text, layout, delimiter, options)
    titles = " ".join(line.text for line in head if line.number <= layout.after_line)
    seen, points_m, assumed = _positions(table.points, layout, options, titles, any_unit)
    times_s, start_s = seconds(table, layout, options, warn)
    return Trajectory(*_in_order(table.lines[seen], times_s[seen], points_m), start_s, assumed)


def _parse_c3d(data: bytes, options: TrajectoryOptions, any_unit: bool) -> Trajectory:
    marker = read_marker(data, options, MAX_ROWS)
    if (rate_hz := frame_rate(marker.frame_rate_hz, options)) is None:
        raise InputError("it states no usable frame rate. Set frame_rate_hz.")
    layout = Layout(0, (), 0, (None, *[marker.unit] * 3))
    seen, points_m, assumed = _positions(marker.points, layout, options, "", any_unit)
    frames = np.flatnonzero(seen)
    return Trajectory(*_in_order(frames, frames / rate_hz, points_m), 0.0, assumed)


def _head(text: str) -> list[Line]:
    head, size = [], 0
    for line in islice(cells.lines_of(text), _HEAD_LINES):
        head.append(line)
        if (size := size + len(line.text)) > _HEAD_CHARACTERS:
            break
    return head


def _positions(
    points: Real, layout: Layout, options: TrajectoryOptions, titles: str, any_unit: bool
) -> tuple[Mask, Real, str | None]:
    """Which rows were tracked, their positions in metres with z up, and the unit if it was assumed."""
    seen: Mask = np.asarray(np.isfinite(points).all(1) & (points.any(1) | (not layout.zeros_are_dropouts)))
    if not seen.any():
        raise InputError("no row has a position. Check that the body was tracked, or set body to another.")
    units = [stated_unit(spelt, options.length_unit, METRES, "length_unit") for spelt in layout.units[1:]]
    units = [unit or layout.usual_length_unit for unit in units]
    assumed = None if any(units) else "m"
    if assumed and any_unit:
        assumed = "mm" if np.abs(points[seen]).max() > _ROOM_M else "m"
        units = [assumed] * 3
    points_m = points[seen] * _metres_per_unit(units, points[seen], titles)
    order, signs = _TURNS[options.up_axis or layout.up_axis]
    return seen, points_m[:, order] * signs, assumed


def _metres_per_unit(units: list[str | None], points: Real, titles: str) -> Real:
    if None in units:
        remedy = f"Set length_unit to one of {', '.join(METRES)}."
        if set(units) - {None, "m"}:
            raise InputError(f"only some of x, y and z have a unit. {remedy}")
        if found := _UNIT_IN_TITLE.search(titles):
            raise InputError(f"its columns have no unit, but a line above them mentions {found[1]}. {remedy}")
        if (reach := np.abs(points).max()) > _ROOM_M:
            raise InputError(f"its positions have no unit and reach {reach:g}, far for metres. {remedy}")
    return np.array([METRES[unit or "m"] for unit in units])


def _in_order(numbers: Integer, times_s: Real, points_m: Real) -> tuple[Real, Real]:
    """Sorted by time, without repeats and without the zeros that some systems write for a dropout."""
    kept = np.flatnonzero(~_false_zeros(times_s, points_m))
    numbers, times_s, points_m = numbers[kept], times_s[kept], points_m[kept]
    order = np.argsort(times_s, kind="stable")
    steps_m = _steps(points_m[order])
    repeated = np.diff(times_s[order]) == 0
    if len(clashes := np.flatnonzero(repeated & (steps_m > _SAME_PLACE_M))):
        first, second = numbers[order[clashes[0] : clashes[0] + 2]]
        raise InputError(
            f"lines {first} and {second} have the same time but lie {steps_m[clashes[0]]:.3g} m apart. "
            "Remove one, or save the times with more digits."
        )
    # Sorting rows that were merely out of order shortens the path. Mixing two takes makes it a zigzag.
    if steps_m.sum() > 2 * _steps(points_m).sum() + _SAME_PLACE_M:
        back = numbers[1 + np.argmax(np.diff(times_s) < 0)]
        raise InputError(
            f"the time runs backwards at line {back}, and the rows in order of time make a zigzag. "
            "Keep one take in a file, and check which column holds the time."
        )
    order = order[np.append(True, ~repeated)]
    return times_s[order], points_m[order]


def _false_zeros(times_s: Real, points_m: Real) -> Mask:
    """Rows at exactly (0, 0, 0) that the body could reach only ten times faster than it ever moves."""
    false: Mask = np.count_nonzero(points_m, axis=1) == 0
    real = np.flatnonzero(~false)
    if len(real) < 3 or not false.any():
        return np.zeros(len(false), bool)
    real = real[np.argsort(times_s[real], kind="stable")]
    known_s, reach_m = times_s[real], np.linalg.norm(points_m[real], axis=1)
    top_m_s = max(0.5, (_steps(points_m[real]) / np.diff(known_s).clip(1e-4)).max())
    zeros = np.flatnonzero(false)
    # A run of zeros stands or falls together, by the row of it that lies nearest to a neighbour.
    runs = np.searchsorted(known_s, times_s[zeros])
    sudden = np.zeros(len(zeros), bool)
    for neighbour in ((runs - 1).clip(0), runs.clip(max=len(real) - 1)):
        sudden |= reach_m[neighbour] > 10 * top_m_s * np.abs(times_s[zeros] - known_s[neighbour])
    false[zeros] = np.isin(runs, runs[sudden])
    return false


def _steps(points_m: Real) -> Real:
    return np.asarray(np.linalg.norm(np.diff(points_m, axis=0), axis=1))
