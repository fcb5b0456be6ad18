"""Reading a trajectory. What is ambiguous is refused, with the key that settles it."""

import math
import re
from array import array
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np

from hwif.arrays import Integer, Mask, Real
from twin.errors import InputError
from twin.scenario.text import quoted, read_text, undecoded
from twin.scenario.trajectory import cells
from twin.scenario.trajectory.cells import Line
from twin.scenario.trajectory.layout import Layout, find_layout
from twin.scenario.trajectory.options import METRES, SECONDS, UNITS, TrajectoryOptions

MAX_TRAJECTORY_BYTES = 250_000_000
MAX_ROWS = 5_000_000

_HEAD_LINES = 1000
_SAME_PLACE_M = 2e-3
_ROOM_M = 50.0
# Unix time from 1998 to 2096.
_EPOCH_S = (9 * 10**8, 4 * 10**9)
_UNIT_IN_TITLE = re.compile(
    r"(?:\b(?:units?|in)\W+|[(\[])(mm|cm|millimet\w+|centimet\w+|inches|feet)\b", re.I
)


def read_trajectory(path: Path, options: TrajectoryOptions) -> tuple[Real, Real]:
    """Rising times in seconds from the earliest row, and positions (time, xyz) in metres with z up."""
    text = read_text(path, MAX_TRAJECTORY_BYTES, options.encoding)
    try:
        return _parse(text, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str, options: TrajectoryOptions) -> tuple[Real, Real]:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"it has more than the limit of {MAX_ROWS} lines; shorten it or thin it out.")
    if options.columns and len(set(options.columns)) < 4:
        raise InputError("columns names one column twice; give four different ones.")
    head = list(islice(cells.lines_of(text), _HEAD_LINES))
    delimiter = cells.find_delimiter(head[:20] + head[20 :: 1 + len(head) // 50])
    layout = find_layout(head, delimiter, options)
    if max(layout.columns) >= layout.width:
        raise InputError(f"it has only {layout.width} columns; correct columns, which counts from 1.")
    decimal = options.decimal or cells.find_decimal(_rows(text, layout, delimiter), delimiter)
    origin, clock, table = _numbers(_rows(text, layout, delimiter), decimal)

    numbers, times, points = table[:, 0].astype(int), table[:, 1] - table[:, 1].min(), table[:, 2:]
    seen = ~np.isnan(points[:, 0])
    if not seen.any():
        raise InputError("no row has a position. Check that the body was tracked, or set body to another.")
    time_unit = "s" if clock else _stated(layout.units[0], options.time_unit, SECONDS, "time_unit")
    times_s = times * float(SECONDS[time_unit or _usual_time_unit(origin, times)])
    titles = " ".join(line.text for line in head if line.number <= layout.after_line)
    points_m = points[seen] * _metres_per_unit(layout, options, points[seen], titles)
    if (options.up_axis or layout.up_axis) == "y":
        # A quarter turn about x, which keeps the frame right-handed.
        points_m = points_m[:, [0, 2, 1]] * [1, -1, 1]
    return _in_order(numbers[seen], times_s[seen], points_m)


def _rows(text: str, layout: Layout, delimiter: str) -> Iterator[tuple[Line, list[str]]]:
    """Each line of data, and its cells of time, x, y and z."""
    for line in cells.lines_of(text):
        if line.number <= layout.after_line or line.comment is not None or line.text == layout.header:
            continue
        row = cells.split(line.text, delimiter)
        # Between spaces an empty cell cannot be seen, and would move the others along.
        shifted = delimiter == " " and len(row) < layout.width and cells.count_numbers(row) > 1
        if shifted or len(row) > layout.width:
            hint = " Decimal commas need semicolons between the columns." if delimiter == "," else ""
            raise line.refuse(f"it has {len(row)} cells, not {layout.width}. Correct it or remove it.{hint}")
        yield line, [row[column] if column < len(row) else "" for column in layout.columns]


def _numbers(rows: Iterator[tuple[Line, list[str]]], decimal: str) -> tuple[Decimal, bool, Real]:
    """The first time, whether it is a clock's, and rows of line number, time since then, x, y and z."""
    table = array("d")
    origin, clock = None, False

    def plain(line: Line, cell: str) -> str:
        number = cells.to_plain(cell, decimal)
        if number is None or abs(float(number)) > 1e30:
            what = quoted(cell) if cell else "an empty cell"
            raise line.refuse(
                f'{what} is not a finite number with "{decimal}" as its decimal mark. Correct it, start the '
                "line with #, or leave x, y and z all empty where tracking dropped out."
            )
        return number

    for line, (time, *position) in rows:
        dropped = all(map(cells.is_missing, position))
        if dropped and cells.is_missing(time):
            continue
        if origin is None:
            clock = cells.is_clock(time)
        # A float cannot hold epoch nanoseconds, so the first time is taken off exactly.
        moment = cells.clock_seconds(time) if clock else Decimal(plain(line, time))
        if moment is None:
            raise line.refuse(f"{quoted(time)} is not a time like the first row's. Correct it.")
        origin = moment if origin is None else origin
        table.extend((line.number, float(moment - origin)))
        table.extend([math.nan] * 3 if dropped else [float(plain(line, cell)) for cell in position])
    if origin is None:
        raise InputError("it has a header but no rows. Add a time, x, y and z on each line.")
    return origin, clock, np.array(table).reshape(-1, 5)


def _stated(spelt: str | None, option: str | None, known: Mapping[str, object], key: str) -> str | None:
    """The unit that the header or the scenario gives."""
    if spelt is None:
        return option
    unit = UNITS.get(spelt)
    if unit not in known:
        if option is None:
            encoding = "set encoding, or " if undecoded(spelt) else ""
            raise InputError(
                f"its unit {quoted(spelt)} is unknown; {encoding}set {key} to one of {', '.join(known)}."
            )
        return option
    if option not in (None, unit):
        raise InputError(
            f'its header says {unit}, but {key} is "{option}". Remove {key}, or correct the file.'
        )
    return unit


def _usual_time_unit(origin: Decimal, times: Real) -> str:
    """Seconds, or the unit that makes it a Unix time, provided that the rows' spacing agrees."""
    epochs = (unit for unit in ("ms", "us", "ns") if _EPOCH_S[0] <= origin * SECONDS[unit] <= _EPOCH_S[1])
    unit = next(epochs, "s")
    steps = np.diff(np.unique(times))
    step = float(np.median(steps)) if len(steps) else 0.0
    # A few waypoints may lie seconds apart. A long recording that does was not timed in seconds.
    if step * float(SECONDS[unit]) >= (1 if len(times) >= 200 else 4 if len(times) >= 20 else 500):
        raise InputError(
            f"its times have no unit and lie {step:g} apart, which is slow for {unit}. "
            f"Set time_unit to one of {', '.join(SECONDS)}."
        )
    return unit


def _metres_per_unit(layout: Layout, options: TrajectoryOptions, points: Real, titles: str) -> Real:
    units = [_stated(spelt, options.length_unit, METRES, "length_unit") for spelt in layout.units[1:]]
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
