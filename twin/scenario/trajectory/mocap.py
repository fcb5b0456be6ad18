"""The headers that motion-capture systems write: Motive, Vicon, Qualisys and TRC."""

import re
from dataclasses import replace
from itertools import islice, zip_longest

from twin.errors import InputError
from twin.scenario.trajectory.cells import Line, count_numbers, is_missing, lines_of, split, to_plain
from twin.scenario.trajectory.options import FRAME_RATE_HZ, METRES, UNITS, TrajectoryOptions
from twin.scenario.trajectory.schema import (
    NO_COLUMN,
    SET_COLUMNS,
    Layout,
    Timing,
    choose_body,
    choose_column,
    given_columns,
)
from twin.support.text import quoted

# A title, a rate, a row of names, and the row that starts with Frame and Sub Frame.
_VICON_TABLE = re.compile(
    r'^[ ",;\t|]*+([a-z][a-z ]{0,40}+)[ ",;\t|]*+\n[\s",;|]{0,999}+\d[^\n]*+\n(?:[^\n]*+\n){1,3}?'
    r'[ ",;\t|]*+frame[ "]*+([,;\t|])[ "]*+sub ?frame',
    re.IGNORECASE | re.MULTILINE,
)
_VICON_MARK = re.compile("Sub ?Frame|sub ?frame|SUB ?FRAME")
_VICON_TITLE = re.compile(
    r'^"?(?:devices|events|gait cycle parameters|joints|model outputs|objects|segments|trajectories)'
    r'[ ",;\t|]*$',
    re.IGNORECASE | re.MULTILINE,
)
_VICON_POSITIONS = ("trajectories", "objects", "segments")
_VICON_MAX_TABLES = 16
_QUALISYS_MARK = re.compile(r'"?(?:NO_OF_FRAMES|MARKER_NAMES|BODY_NAMES)"? *([\t;,|])', re.IGNORECASE)
_QUALISYS_KEY = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# x, y, z, three angles, a residual and a rotation matrix.
_QUALISYS_BODY_WIDTH = 16
_TRC_MARK = re.compile(r'"?Frame ?#"? *?([\t;,| ])[ "]*Time', re.IGNORECASE)


def find_export(text: str, head: list[Line], options: TrajectoryOptions) -> tuple[Layout, str] | None:
    """The layout and the delimiter of a Vicon, Qualisys or TRC file. None for any other."""
    trc = any("datarate" in line.text[:200].casefold() for line in head)
    for index, line in enumerate(head):
        if found := _QUALISYS_MARK.match(line.text):
            lines = [line for line in head if line.comment is None]
            return _qualisys(line, lines, found[1], options), found[1]
        if trc and index >= 2 and (found := _TRC_MARK.match(line.text)):
            return _trc(head[index - 2 :], found[1], options), found[1]
    # Force plates and events come first, and may fill the head.
    if any(_VICON_MARK.search(line.text[:200]) or _VICON_TITLE.match(line.text) for line in head):
        return _vicon(text, options)
    return None


def motive_layout(head: list[Line], rows: list[list[str]], options: TrajectoryOptions) -> Layout:
    """A row of settings, then rows of each column's type, name, id, parent, quantity and axis."""
    settings = {key.casefold(): value for key, value in zip(rows[0][::2], rows[0][1::2], strict=False)}
    last = next((index for index, cells in enumerate(rows) if cells and cells[0].casefold() == "frame"), 0)
    described = [cells for cells in rows[1 : last + 1] if len(cells) > 4]
    while described and not any(
        re.search("rigid body|marker|bone", cell.casefold()) for cell in described[0]
    ):
        del described[0]
    if len(described) < 4:
        raise head[0].refuse("this Motive export lacks some header rows. Export it again with its header.")
    parent_row = next((cells for cells in described if cells[1].casefold() == "parent"), [])
    # A column of marker errors has no axis, so the last row may be the shortest.
    kinds, names, parents, quantities, axes = zip(
        *zip_longest(*described[:2], parent_row, *described[-2:], fillvalue=""), strict=True
    )
    bodies: dict[str, int] = {}
    rigid: dict[str, int] = {}
    for column in range(2, len(axes) - 2):
        if quantities[column].casefold() == "position" and _is_xyz(axes[column : column + 3]):
            bodies.setdefault(names[column], column)
            if kinds[column].casefold() == "rigid body":
                rigid.setdefault(names[column], column)
    if columns := given_columns(options):
        # The times stand beside the frame numbers.
        columns = (max(columns[0], 1), *columns[1:])
    elif bodies:
        start = bodies[choose_body(list(bodies), list(rigid or bodies), options.body)]
        columns = (1, start, start + 1, start + 2)
    else:
        raise InputError("this Motive export has no positions. Export rigid bodies or markers.")
    x = columns[1]
    local = settings.get("coordinate space", "").casefold() == "local"
    if local and x < len(kinds) and _has_parent(kinds[x], names[x], parents[x]):
        raise head[0].refuse(
            f"its Coordinate Space is Local, so {quoted(names[x])} is measured from its parent bone and not "
            "in the room. Export it again in global (world) coordinates, or set body to the root bone."
        )
    unit = settings.get("length units", "").casefold() or None
    rate_hz = _rate_hz(settings.get("export frame rate") or settings.get("capture frame rate", ""))
    return Layout(head[last].number, columns, len(axes), ("s", unit, unit, unit), "y", frame_rate_hz=rate_hz)


def _has_parent(kind: str, name: str, parent: str) -> bool:
    """Whether a column of a Motive export is a part of a skeleton other than its root."""
    if kind.casefold() != "bone":
        return kind.casefold().startswith("bone")
    if parent:
        return parent.casefold() not in ("root", "0")
    skeleton, _, bone = name.casefold().replace("_", ":").rpartition(":")
    return bone not in ("hip", "hips", "root", skeleton)


def _vicon(text: str, options: TrajectoryOptions) -> tuple[Layout, str] | None:
    """Nexus and Tracker write one table after another, each with its own rate."""
    found: list[tuple[str, Layout, str]] = []
    tables = list(islice(_VICON_TABLE.finditer(text), _VICON_MAX_TABLES))
    for table in tables:
        if table[1].strip().casefold() in _VICON_POSITIONS:
            found += [(name, layout, table[2]) for name, layout in _vicon_bodies(text, table, options)]
    if not tables:
        return None
    if not found:
        raise InputError(
            "this Vicon export has no positions in the room. "
            "Export Trajectories, or global Objects or Segments."
        )
    named = [(name, index) for index, (name, *_) in enumerate(found)]
    return found[0 if options.columns else choose_column(named, options.body)][1:]


def _vicon_bodies(text: str, table: re.Match[str], options: TrajectoryOptions) -> list[tuple[str, Layout]]:
    following = _VICON_TITLE.search(text, table.end())
    end = following.start() if following else len(text)
    first = text.count("\n", 0, table.start()) + 1
    before_line = first + text.count("\n", table.start(), end) if following else None
    lines = list(islice(lines_of(text[table.start() : end], first), 5))
    rate, names, axes, units = ([split(line.text, table[2]) for line in lines[1:]] + [[]] * 4)[:4]
    if not units or count_numbers(units) or not any(_VICON_MARK.match(cell.title()) for cell in axes):
        raise lines[0].refuse("this Vicon table lacks its row of names or of units. Export it again.")
    rate_hz = _rate_hz("".join(rate))
    bodies, name = [], ""
    for column, (title, unit) in enumerate(zip_longest(names, units, fillvalue="")):
        name = re.sub(r"(?i)^global angle\w* (\(\w+\) )?", "", title) or name
        # Velocities have the same names, and are told by their unit.
        length = UNITS.get(unit.casefold()) in METRES
        if length and _is_xyz(axes[column : column + 3]) and not re.match("(?i)(local|relative) ", name):
            columns = given_columns(options) or (0, column, column + 1, column + 2)
            layout = Layout(
                lines[4].number,
                columns,
                len(axes),
                (None, *(units[place].casefold() if place < len(units) else None for place in columns[1:])),
                timing=Timing.FRAMES,
                frame_rate_hz=rate_hz,
                before_line=before_line,
            )
            bodies.append((name, layout))
    return bodies


def _qualisys(mark: Line, head: list[Line], delimiter: str, options: TrajectoryOptions) -> Layout:
    """Rows of settings, an optional row of column names, then rows with or without a frame and a time."""
    settings: dict[str, list[str]] = {}
    header: list[str] = []
    after_line, data = mark.number, []
    for index, line in enumerate(head):
        cells = split(line.text, delimiter) or [""]
        named = _QUALISYS_KEY.fullmatch(cells[0]) and cells[0].isupper() and not is_missing(cells[0])
        if line.number > mark.number and not named and _is_data(cells):
            data = [split(line.text, delimiter) for line in head[index:]]
            break
        after_line = line.number
        if _QUALISYS_KEY.fullmatch(cells[0]) and cells[0].casefold() not in ("frame", "time"):
            settings[cells[0].upper()] = cells[1:]
        else:
            header = cells
    names = settings.get("MARKER_NAMES") or settings.get("BODY_NAMES") or []
    if "".join(settings.get("DATA_INCLUDED", ["3D"])).upper() not in ("3D", "6D"):
        raise mark.refuse("this Qualisys export has no positions of markers or bodies. Export 3D or 6D data.")
    if not data:
        raise InputError("it has a header but no rows. Export some frames.")
    width = max(map(len, [header, *data]))
    if header:
        starts = [
            (re.sub(r"(?i)[ _]*(pos[ _])?x$", "", cell), column)
            for column, cell in enumerate(header)
            if _is_xyz([cell[-1:] for cell in header[column : column + 3]])
            and not re.search(r"(?i)[ _](vel|acc)[ _]x$", cell)
        ]
        leading = [cell.casefold() for cell in header[:2]]
    else:
        strides = (3,) if "MARKER_NAMES" in settings else (_QUALISYS_BODY_WIDTH, _QUALISYS_BODY_WIDTH + 1)
        lead, stride = _qualisys_spacing(mark, len(names), strides, width, options)
        starts = [(name, lead + index * stride) for index, name in enumerate(names)]
        leading = ["frame", "time"][:lead]
    time = next((leading.index(name) for name in ("time", "frame") if name in leading), NO_COLUMN)
    if not (columns := given_columns(options)):
        start = choose_column(starts, options.body)
        columns = (time, start, start + 1, start + 2)
        origins = [cell for cell in settings.get("TRANSLATION_ORIGIN", []) if cell]
        if len(origins) == len(starts):
            origins = [origin for origin, (_, column) in zip(origins, starts, strict=True) if column == start]
        if local := [origin for origin in origins if not origin.casefold().startswith("global")]:
            raise InputError(
                f"its TRANSLATION_ORIGIN is {quoted(local[0])}, so the positions are not those in the room. "
                "Export the body in the global coordinate system."
            )
    timed = "time" in leading and columns[0] == leading.index("time")
    return Layout(
        after_line,
        columns,
        width,
        ("s" if timed else None, None, None, None),
        timing=Timing.TIMES if timed else Timing.FRAMES,
        frame_rate_hz=_rate_hz("".join(settings.get("FREQUENCY", []))),
        usual_length_unit="mm",
        zeros_are_dropouts=True,
    )


def _is_data(cells: list[str]) -> bool:
    return is_missing(cells[0]) or bool(count_numbers(cells[:1])) or count_numbers(cells[1:3]) == 2


def _qualisys_spacing(
    mark: Line, count: int, strides: tuple[int, ...], width: int, options: TrajectoryOptions
) -> tuple[int, int]:
    """The number of columns before the first body, and from one body to the next."""
    fits = [
        (lead, stride)
        for lead in (0, 2)
        for stride in (strides if count > 1 else strides[:1])
        if count and lead + (count - 1) * stride + strides[0] == width
    ]
    if len(fits) == 1:
        return fits[0]
    if options.columns:
        return (2 if len(options.columns) == 4 else 0), strides[0]
    raise mark.refuse(
        f"this Qualisys export has {width} columns for {count} names, which leaves open whose they are. "
        f"Export it again with its column header, or {SET_COLUMNS}."
    )


def _trc(head: list[Line], delimiter: str, options: TrajectoryOptions) -> Layout:
    """Rows of settings' names and values, of markers' names and of axes. A marker has three columns."""
    keys, values, names, *below = (split(line.text, delimiter) for line in head[:4])
    # Many scripts write TRC files, and pad the settings as they please.
    keys, values = (" ".join(cells).casefold().split() for cells in (keys, values))
    settings = dict(zip(keys, values, strict=False))
    markers = [(name, column) for column, name in enumerate(names) if column >= 2 and name]
    if any((column - 2) % 3 for _, column in markers) or delimiter == " ":
        markers = [(name, 2 + 3 * index) for index, (name, _) in enumerate(markers)]
        if settings.get("nummarkers") != str(len(markers)) and not options.columns:
            raise head[2].refuse(
                f"these {len(markers)} names do not match NumMarkers. Put three tabs between them, "
                f"or {SET_COLUMNS}."
            )
    if columns := given_columns(options):
        columns = (max(columns[0], 1), *columns[1:])
    else:
        start = choose_column(markers, options.body)
        columns = (1, start, start + 1, start + 2)
    if options.up_axis is None:
        raise head[2].refuse(
            "a TRC file does not say which way is up. "
            'Set up_axis to "y", as for OpenSim and Motive, or to "z".'
        )
    axes = below[0] if below and not count_numbers(below[0]) else []
    width = max(2 + 3 * len(markers), len(axes), max((column + 3 for _, column in markers), default=0))
    unit = settings.get("units")
    rate_hz = _rate_hz(settings.get("datarate", ""))
    after, *lines = head[3 if axes else 2 :]
    layout = Layout(after.number, columns, width, ("s", unit, unit, unit), frame_rate_hz=rate_hz)
    wants_times = options.time_unit or (len(options.columns or ()) == 4 and given_columns(options)[0] > 0)
    if rate_hz and not wants_times and _rounded_frame_times(lines, delimiter, rate_hz):
        units = (None, unit, unit, unit)
        return replace(layout, columns=(0, *columns[1:]), units=units, timing=Timing.FRAMES)
    return layout


def _rounded_frame_times(lines: list[Line], delimiter: str, rate_hz: float) -> bool:
    """Whether a TRC file's times are its frame numbers over the rate, to within their last digit."""
    rows = (
        [to_plain(cell.replace(",", "."), ".") for cell in split(line.text, delimiter)[:2]] for line in lines
    )
    pairs = [(row[0], row[1]) for row in rows if len(row) == 2 and row[0] and row[1]]
    if not pairs:
        return False
    digit_s = 10.0 ** -max(len(time.partition(".")[2]) for _, time in pairs)
    offsets_s = [float(time) - float(frame) / rate_hz for frame, time in pairs]
    # Rounding goes half a digit either way, and the floats err a little too.
    return max(offsets_s) - min(offsets_s) <= digit_s + 1e-9


def _is_xyz(cells: list[str] | tuple[str, ...]) -> bool:
    return [cell.upper().removeprefix("T") for cell in cells] == ["X", "Y", "Z"]


def _rate_hz(cell: str) -> float | None:
    """None unless it is a rate beyond doubt: 1,000 might be one frame a second or a thousand."""
    point, comma = to_plain(cell, "."), to_plain(cell, ",")
    if point and comma and "," in cell:
        return None
    rate_hz = float(point or comma or 0)
    return rate_hz if FRAME_RATE_HZ[0] <= rate_hz <= FRAME_RATE_HZ[1] else None
