"""Where a file keeps its times and positions, and what it says of their units."""

import math
import re
from collections import defaultdict
from dataclasses import replace

from twin.errors import InputError
from twin.scenario.trajectory.cells import DELIMITERS, Line, count_numbers, is_missing, split, to_plain
from twin.scenario.trajectory.mocap import motive_layout
from twin.scenario.trajectory.options import UNITS, TrajectoryOptions
from twin.scenario.trajectory.robotics import matrix_layout, ros2_layout, stamp_column, with_message_fields
from twin.scenario.trajectory.schema import (
    NO_COLUMN,
    SET_COLUMNS,
    Layout,
    Timing,
    choose_body,
    given_columns,
    parse_name,
)

_FRAME = re.compile(r"((frame|sample)s? ?(no|nr|num|number|id|idx|index|count)?|index|(.* )?seq)")
_FRAME_UNITS = ("frame", "frames", "samples")
_TIME = re.compile(r"t|((elapsed|unix|epoch) ?)?(time ?)?(stamp)?|date ?time|zeit|temps|tiempo")
_AXIS = re.compile(r"(?:(.*) |(t|p|pos|position))?([xyz])(?: ?(\d+|pos|position|coord|coordinate))?")
_POSITION = re.compile(r"t|p|p r?s r|pos|coord|coordinate|(.* )?(position|translation)")
_NOT_POSITION = re.compile(
    r"\b([qvwabr]|(rot|quat|vel|acc|ang|gyr|orient|euler|err|std|sigma|twist|wrench)\w*)\b"
)
# Of a quaternion's length from 1.
_UNIT_TOLERANCE = 0.02


def least_numbers(options: TrajectoryOptions) -> int:
    """In a row of data. With a frame rate it needs no time."""
    return 3 if options.frame_rate_hz or len(options.columns or ()) == 3 else 4


def find_layout(head: list[Line], delimiter: str, options: TrajectoryOptions) -> Layout:
    """From the file's first lines."""
    rows = [split(line.text, delimiter) if line.comment is None else [] for line in head]
    for index, cells in enumerate(rows):
        if cells and cells[0].casefold() == "format version":
            return motive_layout(head[index:], rows[index:], options)
    counts = [count_numbers(cells) for cells in rows]
    least = 4 if max(counts, default=0) >= 4 else least_numbers(options)
    first = next((index for index, count in enumerate(counts) if count >= least), None)
    if first is None:
        raise InputError(
            "no row has four numbers. Give a time, x, y and z on each line, "
            "with commas, semicolons, tabs or spaces between them. For x, y and z alone, set frame_rate_hz."
        )
    for index in reversed(range(first)):
        if (names := _header(head[index], delimiter, len(rows[first]), options)) is not None:
            return _named(head[index:], rows[index:], names, delimiter, options)
    return _unnamed(head, rows, first, options)


def _triples(names: list[str]) -> dict[str, list[list[int]]]:
    """The columns of x, y and z, by the rest of their names. A name that repeats has several."""
    groups: defaultdict[str, list[list[int]]] = defaultdict(lambda: [[], [], []])
    for column, cell in enumerate(names):
        if found := _AXIS.fullmatch(parse_name(cell)[0]):
            label = " ".join(filter(None, (found[1], found[2], found[4])))
            groups[label]["xyz".index(found[3])].append(column)
    return {label: axes for label, axes in groups.items() if all(axes)}


def _header(line: Line, delimiter: str, width: int, options: TrajectoryOptions) -> list[str] | None:
    """The line's cells, if it names the columns."""
    text = line.text if line.comment is None else re.sub(r"^[\w ]+:\s", "", line.comment)
    for candidate in (delimiter, *DELIMITERS):
        names = split(text, candidate)
        if _triples(names):
            return names
    names = split(text, delimiter)
    if options.columns and len(names) == width and any(parse_name(name)[1] for name in names):
        return names
    return None


def _named(
    head: list[Line], rows: list[list[str]], names: list[str], delimiter: str, options: TrajectoryOptions
) -> Layout:
    line = head[0]
    width = max(len(cells) for cells in rows[1:])
    data = [cells for cells in rows[1:] if count_numbers(cells) >= 3]
    fields = names
    if columns := given_columns(options):
        if len(names) < width or (delimiter == " " and len(names) != width):
            names = [""] * width
            fields = names if delimiter == " " else fields
    else:
        # A remark may follow the names, but words among them would move the columns along.
        if delimiter == " " and _triples(names[:4]):
            names = names[:width]
        if delimiter == " " and len(names) > width:
            raise line.refuse(f"it has {len(names)} names for {width} columns. Correct it, or {SET_COLUMNS}.")
        position = _position_columns(line, names, options.body)
        columns = (_time_column(line, names, data, position[0], options), *position)
    units = [parse_name(names[column])[1] if 0 <= column < len(names) else None for column in columns]
    after = line.number
    # The units may have a row of their own.
    below = split(head[1].comment or head[1].text, delimiter)
    spelt = [
        below[column].strip("()[] ").casefold() if 0 <= column < len(below) else "" for column in columns
    ]
    if all(unit in UNITS for unit in spelt[1:]):
        units, after = [new or old for new, old in zip(spelt, units, strict=True)], head[1].number
    timing = Timing.FRAMES if units[0] in _FRAME_UNITS else _timing(fields, columns[0])
    layout = Layout(after, columns, len(names), tuple(units), header=line.text, timing=timing)
    layout = with_message_fields(layout, names, data)
    # The body key names either some columns or some rows.
    if options.body is not None and not options.columns and _names_columns(names, options.body):
        return replace(layout, body_column=None)
    return layout


def _time_column(
    line: Line, names: list[str], data: list[list[str]], x: int, options: TrajectoryOptions
) -> int:
    if (stamp := stamp_column(names, data, x)) is not None:
        return stamp
    parsed = [parse_name(name)[0] for name in names]
    for pattern in (_TIME, _FRAME):
        if found := [column for column, name in enumerate(parsed) if pattern.fullmatch(name)]:
            return found[0]
    if options.frame_rate_hz:
        return NO_COLUMN
    raise line.refuse(
        f'no column holds the time. Name one "time_s", {SET_COLUMNS}, '
        "or set frame_rate_hz if each row is a frame."
    )


def _timing(names: list[str], column: int) -> Timing:
    if not 0 <= column < len(names) or not names[column]:
        return Timing.UNNAMED
    name, unit = parse_name(names[column])
    return Timing.FRAMES if (_FRAME.fullmatch(name) and not unit) or unit in _FRAME_UNITS else Timing.TIMES


def _names_columns(names: list[str], body: str) -> bool:
    """Whether `body` is to be sought among the columns' names, rather than in a column of ROS frames."""
    by_rows = any(parse_name(name)[0].endswith("child frame id") for name in names)
    return not by_rows or parse_name(body)[0] in _triples(names)


def _position_columns(line: Line, names: list[str], body: str | None) -> list[int]:
    groups = _triples(names)
    body = body if body is not None and _names_columns(names, body) else None
    likely: list[str] = (
        [label for label in groups if not label]
        or [label for label in groups if _POSITION.fullmatch(label)]
        or [label for label in groups if not _NOT_POSITION.search(label)]
    )
    if not likely and body is None:
        raise line.refuse(f'no columns hold a position. Name them "x_m", "y_m" and "z_m", or {SET_COLUMNS}.')
    axes = groups[choose_body(list(groups), likely, body)]
    if any(len(columns) > 1 for columns in axes):
        raise line.refuse(f"x, y or z is named more than once; {SET_COLUMNS}.")
    return [columns[0] for columns in axes]


def _unnamed(head: list[Line], rows: list[list[str]], first: int, options: TrajectoryOptions) -> Layout:
    """Without a header: t x y z, alone or before a quaternion as in TUM, a ROS 2 message or a pose matrix."""
    width, start = len(rows[first]), first
    names: list[str] = []
    for index in reversed(range(first)):
        cells = [cell for cell in rows[index] if not is_missing(cell)]
        if cells and 2 * count_numbers(cells) > len(cells):
            start = index
        elif options.columns:
            names = names or (rows[index] if len(cells) >= 4 else [])
        elif max(min(4, width), width - 1) <= len(cells) <= width + 1:
            raise head[index].refuse(
                f"this does not name x, y and z. Start a title with #, rename the columns, or {SET_COLUMNS}."
            )
    after = head[start].number - 1
    data = [cells for cells in rows[first:] if cells]
    layout = ros2_layout(head[start], data, options) or matrix_layout(head[start], data, options)
    if options.body is not None and not options.columns and not (layout and layout.body_column):
        raise InputError("it has no header, so it names no bodies. Remove body.")
    if layout:
        return layout
    if columns := given_columns(options):
        return Layout(after, columns, max(map(len, rows[start:])), timing=_timing(names, columns[0]))
    # A row that starts with empty cells has been moved right in a spreadsheet.
    skip = next(column for column, cell in enumerate(rows[first]) if cell)
    if width - skip == 3:
        return Layout(after, (NO_COLUMN, skip, skip + 1, skip + 2), width)
    turn = [
        float(to_plain(cell.replace(",", "."), ".") or "nan") for cell in rows[first][skip + 4 : skip + 8]
    ]
    if width - skip != 4 and not (len(turn) == 4 and abs(math.hypot(*turn) - 1) < _UNIT_TOLERANCE):
        raise head[first].refuse(
            f"there are {width} columns and no header. Add one, or {SET_COLUMNS}. "
            "Decimal commas need semicolons between the columns."
        )
    return Layout(after, tuple(range(skip, skip + 4)), width, timing=Timing.UNNAMED)
