"""Where a file keeps its times and positions, and what it says of their units."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass

from twin.errors import InputError
from twin.scenario.text import quoted, undecoded
from twin.scenario.trajectory.cells import DELIMITERS, Line, count_numbers, is_missing, split, to_plain
from twin.scenario.trajectory.options import UNITS, TrajectoryOptions
from twin.scenario.wording import nearest

_SET_COLUMNS = "set columns = [1, 2, 3, 4] to the places of the time, x, y and z"
_TIME = re.compile(r"t|((elapsed|unix|epoch) ?)?(time ?)?(stamp)?|date ?time|zeit|temps|tiempo")
_AXIS = re.compile(r"(?:(.*) |(t|p|pos|position))?([xyz])(?: ?(\d+|pos|position|coord|coordinate))?")
_POSITION = re.compile(r"t|p|p r?s r|pos|coord|coordinate|(.* )?(position|translation)")
_NOT_POSITION = re.compile(r"\b([qvwabr]|(rot|quat|vel|acc|ang|gyr|orient|euler|err|std|sigma)\w*)\b")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")


@dataclass(frozen=True)
class Layout:
    after_line: int
    """The data follows the line with this number."""
    columns: tuple[int, ...]
    """Of the time, x, y and z, counted from 0."""
    width: int
    units: tuple[str | None, ...] = (None,) * 4
    """As the file spells them."""
    up_axis: str = "z"
    header: str | None = None


def find_layout(head: list[Line], delimiter: str, options: TrajectoryOptions) -> Layout:
    """From the file's first lines."""
    rows = [split(line.text, delimiter) if line.comment is None else [] for line in head]
    for index, cells in enumerate(rows):
        if cells and cells[0].casefold() == "format version":
            return _motive(head[index:], rows[index:], options)
    first = next((index for index, cells in enumerate(rows) if count_numbers(cells) >= 4), None)
    if first is None:
        raise InputError(
            "no row has four numbers. Give a time, x, y and z on each line, "
            "with commas, semicolons, tabs or spaces between them."
        )
    for index in reversed(range(first)):
        if (names := _header(head[index], delimiter, len(rows[first]), options)) is not None:
            return _named(head[index:], rows[index:], names, delimiter, options)
    return _unnamed(head, rows, first, options)


def _parse_name(cell: str) -> tuple[str, str | None]:
    """A column's name as lower-case words, and its unit."""
    cell, unit = cell.strip().casefold()[:200], None
    if found := _BRACKETS.search(cell):
        cell, unit = cell[: found.start()], found[1].strip() or None
    words = re.findall(r"(?:[^\W_]|[\udc80-\udcff])+", cell)
    if unit is None and words and (words[-1] in UNITS or undecoded(words[-1])):
        unit = words.pop()
    name = " ".join(words[:-1] if unit and words[-1:] == ["in"] else words)
    # "Seconds" alone names the time; an empty cell or "mm" does not.
    return name or ("time" if unit and len(unit) > 2 and UNITS.get(unit, "").endswith("s") else "?"), unit


def _triples(names: list[str]) -> dict[str, list[list[int]]]:
    """The columns of x, y and z, by the rest of their names. A name that repeats has several."""
    groups: defaultdict[str, list[list[int]]] = defaultdict(lambda: [[], [], []])
    for column, cell in enumerate(names):
        if found := _AXIS.fullmatch(_parse_name(cell)[0]):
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
    if options.columns and len(names) == width and any(_parse_name(name)[1] for name in names):
        return names
    return None


def _named(
    head: list[Line], rows: list[list[str]], names: list[str], delimiter: str, options: TrajectoryOptions
) -> Layout:
    line = head[0]
    width = max(len(cells) for cells in rows[1:])
    if options.columns:
        columns = [column - 1 for column in options.columns]
        if len(names) < width or (delimiter == " " and len(names) != width):
            names = [""] * width
    else:
        # A remark may follow the names, but words among them would move the columns along.
        if delimiter == " " and _triples(names[:4]):
            names = names[:width]
        if delimiter == " " and len(names) > width:
            raise line.refuse(
                f"it has {len(names)} names for {width} columns. Correct it, or {_SET_COLUMNS}."
            )
        times = [column for column, name in enumerate(names) if _TIME.fullmatch(_parse_name(name)[0])]
        if not times:
            raise line.refuse(f'no column holds the time. Name one "time_s", or {_SET_COLUMNS}.')
        columns = [times[0], *_position_columns(line, names, options.body)]
    units = [_parse_name(names[column])[1] if column < len(names) else None for column in columns]
    after = line.number
    # The units may have a row of their own.
    below = split(head[1].comment or head[1].text, delimiter)
    spelt = [below[column].strip("()[] ").casefold() if column < len(below) else "" for column in columns]
    if all(unit in UNITS for unit in spelt[1:]):
        units, after = [new or old for new, old in zip(spelt, units, strict=True)], head[1].number
    return Layout(after, tuple(columns), len(names), tuple(units), header=line.text)


def _position_columns(line: Line, names: list[str], body: str | None) -> list[int]:
    groups = _triples(names)
    likely: list[str] = (
        [label for label in groups if not label]
        or [label for label in groups if _POSITION.fullmatch(label)]
        or [label for label in groups if not _NOT_POSITION.search(label)]
    )
    if not likely and body is None:
        raise line.refuse(f'no columns hold a position. Name them "x_m", "y_m" and "z_m", or {_SET_COLUMNS}.')
    axes = groups[_choose(list(groups), likely, body)]
    if any(len(columns) > 1 for columns in axes):
        raise line.refuse(f"x, y or z is named more than once; {_SET_COLUMNS}.")
    return [columns[0] for columns in axes]


def _choose(bodies: list[str], likely: list[str], body: str | None) -> str:
    listed = ", ".join(quoted(name) for name in (likely if body is None else bodies)[:12])
    if body is None:
        if len(likely) == 1:
            return likely[0]
        raise InputError(f"it holds several bodies. Set body to one of {listed}.")
    if body in bodies:
        return body
    alike = [name for name in bodies if _parse_name(name) == _parse_name(body)]
    if len(alike) == 1:
        return alike[0]
    if any(map(undecoded, bodies)):
        raise InputError('its names are in an unknown code page. Set encoding, for example to "cp1252".')
    close = nearest(body, bodies)
    remedy = f"Did you mean {quoted(close)}?" if close else f"Remove body, or use one of {listed}."
    raise InputError(f"it has no body {quoted(body)}. {remedy}")


def _unnamed(head: list[Line], rows: list[list[str]], first: int, options: TrajectoryOptions) -> Layout:
    """Without a header, only t x y z is understood, alone or before a quaternion as in TUM and EuRoC."""
    width, start = len(rows[first]), first
    for index in reversed(range(first)):
        cells = [cell for cell in rows[index] if not is_missing(cell)]
        if cells and 2 * count_numbers(cells) > len(cells):
            start = index
        elif len(cells) >= max(4, width - 1) and len(cells) <= width + 1 and not options.columns:
            raise head[index].refuse(
                f"this does not name x, y and z. Start a title with #, rename the columns, or {_SET_COLUMNS}."
            )
    after = head[start].number - 1
    if options.columns:
        return Layout(after, tuple(column - 1 for column in options.columns), max(map(len, rows[start:])))
    if options.body is not None:
        raise InputError("it has no header, so it names no bodies. Remove body.")
    # A row that starts with empty cells has been moved right in a spreadsheet.
    skip = next(column for column, cell in enumerate(rows[first]) if cell)
    turn = [
        float(to_plain(cell.replace(",", "."), ".") or "nan") for cell in rows[first][skip + 4 : skip + 8]
    ]
    if width - skip != 4 and not (len(turn) == 4 and abs(math.hypot(*turn) - 1) < 0.02):
        raise head[first].refuse(
            f"there are {width} columns and no header. Add one, or {_SET_COLUMNS}. "
            "Decimal commas need semicolons between the columns."
        )
    return Layout(after, tuple(range(skip, skip + 4)), width)


def _motive(head: list[Line], rows: list[list[str]], options: TrajectoryOptions) -> Layout:
    """OptiTrack Motive: a row of settings, then rows of each column's type, name, id, quantity and axis."""
    settings = dict(zip((key.casefold() for key in rows[0][::2]), rows[0][1::2], strict=False))
    last = next((index for index, cells in enumerate(rows) if cells and cells[0].casefold() == "frame"), 0)
    described = [[*cells, *[""] * len(rows[last])] for cells in rows[1 : last + 1] if len(cells) > 4]
    while described and not any(
        re.search("rigid body|marker|bone", cell.casefold()) for cell in described[0]
    ):
        del described[0]
    if len(described) < 4:
        raise head[0].refuse("this Motive export lacks some header rows. Export it again with its header.")
    kinds, names, quantities, axes = described[0], described[1], described[-2], described[-1]
    bodies: dict[str, int] = {}
    rigid: list[str] = []
    for column in range(2, len(rows[last]) - 2):
        if (
            quantities[column].casefold() == "position"
            and "".join(axes[column : column + 3]).upper() == "XYZ"
        ):
            bodies.setdefault(names[column], column)
            rigid += [names[column]] * (kinds[column].casefold() == "rigid body")
    if options.columns:
        columns = tuple(column - 1 for column in options.columns)
    elif bodies:
        start = bodies[_choose(list(bodies), rigid or list(bodies), options.body)]
        columns = (1, start, start + 1, start + 2)
    else:
        raise InputError("this Motive export has no positions. Export rigid bodies or markers.")
    unit = settings.get("length units", "").casefold() or None
    return Layout(head[last].number, columns, len(rows[last]), ("s", unit, unit, unit), "y")
