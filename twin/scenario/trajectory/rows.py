"""From a table's rows to numbers.

A stretch of plain rows is converted a column at a time. Any other is read line by line, which gives the same
numbers and can say what is wrong.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from hwif.arrays import Integer, Mask, Real
from twin.errors import InputError
from twin.scenario.trajectory import cells
from twin.scenario.trajectory.cells import Line
from twin.scenario.trajectory.options import TrajectoryOptions
from twin.scenario.trajectory.schema import NO_COLUMN, Layout, choose_body
from twin.support.text import quoted

_STRETCH_CHARACTERS = 1 << 16
_LARGEST = 1e30
_MAX_BODIES = 1000
# These may start a comment or a quoted cell.
_MARKS = ("#", "%", "//", '"', "'")
_PLAIN_CHARACTERS = b"-+0123456789.eE \nnaN"


@dataclass(frozen=True)
class Table:
    lines: Integer
    """(row,): the number of each row's line."""
    times: Real
    """(row,): since the earliest, in the file's unit."""
    points: Real
    """(row, xyz): in the file's unit, and NaN in a dropout."""
    origin: Decimal
    """The first row's time, as written."""
    clock: bool
    """Whether the times were written as a clock's, and so are now seconds."""
    earliest: float
    """The earliest time, from `origin` and in the file's unit."""


def read_table(text: str, layout: Layout, delimiter: str, options: TrajectoryOptions) -> Table:
    converter = _Converter(layout, delimiter, options.decimal or _find_decimal(text, layout, delimiter))
    parts = [converter.convert(stretch, number) for stretch, number in _stretches(text, layout)]
    table = np.concatenate([np.empty((0, 6)), *parts])
    if not len(table):
        raise InputError("it has a header but no rows. Add a time, x, y and z on each line.")
    if layout.body_column is not None:
        names = [name for name in converter.bodies if name] or [""]
        name = choose_body(names, names, options.body)
        table = table[table[:, 5] == converter.bodies[name]]
    table = table[~_stray(table[:, 1], np.isnan(table[:, 2]))]
    times = np.arange(len(table), dtype=float) if layout.columns[0] == NO_COLUMN else table[:, 1]
    lines = table[:, 0].astype(int)
    origin, earliest = converter.origin or Decimal(0), float(times.min())
    return Table(lines, times - earliest, table[:, 2:5], origin, converter.clock, earliest)


def _stray(times: Real, dropped: Mask) -> Mask:
    """Dropouts that lie before the start of a rising file. A line cut off within its time looks like one."""
    tracked = times[~dropped]
    rising = len(tracked) > 1 and bool((np.diff(tracked) >= 0).all())
    return np.asarray(dropped & (times < times[0]) & (np.cumsum(~dropped) > 0) & rising)


class _Converter:
    """Turns stretches of lines into rows of line number, time since the first row, x, y, z and body."""

    def __init__(self, layout: Layout, delimiter: str, decimal: str) -> None:
        self._layout, self._delimiter, self._decimal = layout, delimiter, decimal
        self.origin: Decimal | None = None
        self.clock = False
        self.bodies: dict[str, int] = {}

    def convert(self, stretch: str, number: int) -> Real:
        try:
            return self._by_columns(stretch, number)
        except (ValueError, ArithmeticError):
            rows = (self._row(*row) for row in _rows(stretch, number, self._layout, self._delimiter))
            return np.array([row for row in rows if row]).reshape(-1, 6)

    def _by_columns(self, stretch: str, number: int) -> Real:
        """Raises `ValueError` unless every row is plain."""
        if self.clock or len(stretch) > cells.MAX_LINE:
            raise ValueError
        if '"' in stretch and self._needless_quotes(stretch):
            stretch = stretch.replace('"', "")
        # Between spaces, a bracket belongs to the word before it.
        if any(mark in stretch for mark in (*_MARKS, *("([" if self._delimiter == " " else ""))):
            raise ValueError
        time, *position, nanoseconds, body = self._columns(stretch)
        table = np.zeros((len(position[0]), 6))
        table[:, 0] = number + np.arange(len(table))
        table[:, 2:5] = np.transpose([self._floats(column) for column in position])
        absent = np.isnan(table[:, 2:5])
        if (absent.any(1) != absent.all(1)).any():
            raise ValueError
        origin = self.origin
        if time:
            table[:, 1] = self._floats(time)
            if np.isnan(table[:, 1]).any():
                raise ValueError
            time = [cell.replace(",", ".") for cell in time] if self._decimal == "," else time
            origin = Decimal(time[0]) if origin is None else origin
            if origin:
                table[:, 1] = [float(Decimal(cell) - origin) for cell in time]
        if nanoseconds:
            table[:, 1] += self._floats(nanoseconds) * 1e-9
        if np.isnan(table[:, 1]).any():
            raise ValueError
        if body:
            table[:, 5] = [self._body(name.strip()) for name in body]
        self.origin = origin
        return table

    def _needless_quotes(self, stretch: str) -> bool:
        """Whether each pair of quotes encloses one whole cell, with no delimiter in it."""
        edge = f"{self._delimiter}\n"
        pattern = f'(?:[^"]*+(?<![^{edge}])"[^"{edge}]*+"(?![^{edge}]))*+[^"]*+'
        return self._delimiter != " " and re.fullmatch(pattern, stretch) is not None

    def _columns(self, stretch: str) -> list[list[str]]:
        """The wanted ones, from rows that all have as many cells."""
        layout, delimiter, count = self._layout, self._delimiter, stretch.count("\n") + 1
        # No text holds a NUL, so it can stand as a cell at the end of each row.
        marked = f"{stretch}\n".replace("\n", f"{delimiter}\0{delimiter}")
        flat = marked.split() if delimiter == " " else marked.split(delimiter)[:-1]
        width = flat.index("\0")
        if len(flat) != count * (width + 1) or flat[width :: width + 1].count("\0") != count:
            raise ValueError
        if width < layout.width or any(any(flat[extra :: width + 1]) for extra in range(layout.width, width)):
            raise ValueError
        return [[] if column == NO_COLUMN else flat[column :: width + 1] for column in _wanted(layout)]

    def _floats(self, column: list[str]) -> Real:
        try:
            return self._plain_floats(column)
        except ValueError:
            return self._plain_floats(["nan" if cells.is_missing(cell.strip()) else cell for cell in column])

    def _plain_floats(self, column: list[str]) -> Real:
        joined = "\n".join(column)
        if self._decimal == ",":
            if "." in joined:
                raise ValueError
            joined = joined.replace(",", ".")
            column = joined.split("\n")
        values = np.fromiter(map(float, column), float, len(column))
        # Python's float also takes such as 1_0 and inf.
        if joined.encode().translate(None, _PLAIN_CHARACTERS) or (np.abs(values) > _LARGEST).any():
            raise ValueError
        return values

    def _row(self, line: Line, row: list[str]) -> tuple[float, ...] | None:
        time, *position, nanoseconds, body = row
        dropped, since = all(map(cells.is_missing, position)), 0.0
        if self._layout.columns[0] != NO_COLUMN:
            if dropped and cells.is_missing(time):
                return None
            since = self._since(line, time)
        if self._layout.nanosecond_column is not None:
            since += float(self._plain(line, nanoseconds)) * 1e-9
        point = [math.nan] * 3 if dropped else [float(self._plain(line, cell)) for cell in position]
        return line.number, since, *point, self._body(body)

    def _since(self, line: Line, time: str) -> float:
        if self.origin is None:
            self.clock = cells.is_clock(time)
        # A float cannot hold epoch nanoseconds, so the first time is taken off exactly.
        moment = cells.clock_seconds(time) if self.clock else Decimal(self._plain(line, time))
        if moment is None:
            raise line.refuse(f"{quoted(time)} is not a time like the first row's. Correct it.")
        self.origin = moment if self.origin is None else self.origin
        return float(moment - self.origin)

    def _plain(self, line: Line, cell: str) -> str:
        number = cells.to_plain(cell, self._decimal)
        if number is None or abs(float(number)) > _LARGEST:
            what = quoted(cell) if cell else "an empty cell"
            raise line.refuse(
                f'{what} is not a finite number with "{self._decimal}" as its decimal mark. Correct it, '
                "start the line with #, or leave x, y and z all empty where tracking dropped out."
            )
        return number

    def _body(self, name: str) -> int:
        if len(self.bodies) > _MAX_BODIES:
            raise InputError(f"its rows name over {_MAX_BODIES} bodies. Export only the one that you want.")
        return self.bodies.setdefault(name, len(self.bodies))


def _wanted(layout: Layout) -> list[int]:
    """The columns of the time, x, y, z, the nanoseconds and the body."""
    others = (layout.nanosecond_column, layout.body_column)
    return [*layout.columns, *(NO_COLUMN if column is None else column for column in others)]


def _stretches(text: str, layout: Layout) -> Iterator[tuple[str, int]]:
    """The data in runs of whole lines, each with the number of its first."""
    start, number = _skip(text, 0, layout.after_line), layout.after_line + 1
    stop = len(text) if layout.before_line is None else _skip(text, start, layout.before_line - number)
    while start < stop:
        end = text.find("\n", min(start + _STRETCH_CHARACTERS, stop - 1), stop)
        stretch = text[start : stop if end < 0 else end]
        yield stretch, number
        start, number = start + len(stretch) + 1, number + stretch.count("\n") + 1


def _skip(text: str, start: int, lines: int) -> int:
    for _ in range(lines):
        start = text.find("\n", start) + 1 or len(text)
    return start


def _rows(stretch: str, number: int, layout: Layout, delimiter: str) -> Iterator[tuple[Line, list[str]]]:
    """Each line of data, and its wanted cells."""
    wanted = _wanted(layout)
    # Where rows are counted as frames, a row of empty cells is a frame too.
    counted = layout.columns[0] == NO_COLUMN and delimiter != " "
    for line in cells.lines_of(stretch, number, delimiter if counted else None):
        if line.comment is not None or line.text == layout.header:
            continue
        row = cells.split(line.text, delimiter)
        # Between spaces an empty cell cannot be seen, and would move the others along.
        shifted = delimiter == " " and len(row) < layout.width and cells.count_numbers(row) > 1
        if shifted or len(row) > layout.width:
            hint = " Decimal commas need semicolons between the columns." if delimiter == "," else ""
            raise line.refuse(f"it has {len(row)} cells, not {layout.width}. Correct it or remove it.{hint}")
        yield line, [row[column] if 0 <= column < len(row) else "" for column in wanted]


def _find_decimal(text: str, layout: Layout, delimiter: str) -> str:
    """Only cells with a mark can tell, so a long file of whole numbers is not searched to its end."""

    def rows() -> Iterator[tuple[Line, list[str]]]:
        doubt = delimiter == ";"
        for index, (stretch, number) in enumerate(_stretches(text, layout)):
            comma = "," in stretch and (delimiter != "," or '"' in stretch)
            # A point matters only as an answer to the doubt that a comma or a semicolon raises.
            doubt = doubt or comma
            if index == 0 or comma or (doubt and "." in stretch):
                yield from ((line, row[:4]) for line, row in _rows(stretch, number, layout, delimiter))

    return cells.find_decimal(rows(), delimiter)
