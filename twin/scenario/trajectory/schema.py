"""What every format's header is boiled down to, and the naming of columns and bodies that they share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from twin.errors import InputError
from twin.scenario.trajectory.options import UNITS, TrajectoryOptions
from twin.support.messages import nearest
from twin.support.text import quoted, undecoded

NO_COLUMN = -1
"""Stands for the time's column where the rows themselves are the frames."""
SET_COLUMNS = "set columns = [1, 2, 3, 4] to the places of the time, x, y and z"

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_LISTED_BODIES = 12


class SeveralBodiesError(InputError):
    """The `body` key must choose among `names`."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


class Timing(Enum):
    """What the time's column holds."""

    TIMES = auto()
    FRAMES = auto()
    UNNAMED = auto()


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
    timing: Timing = Timing.TIMES
    frame_rate_hz: float | None = None
    """As the file states it."""
    usual_length_unit: str | None = None
    """The format's own, for a file that states none."""
    nanosecond_column: int | None = None
    body_column: int | None = None
    """Where the rows of several bodies take turns, the column of their names."""
    before_line: int | None = None
    """Another table starts at the line with this number."""
    zeros_are_dropouts: bool = False


def given_columns(options: TrajectoryOptions) -> tuple[int, ...]:
    """The `columns` key as in a `Layout`, or nothing if it is not set."""
    columns = tuple(column - 1 for column in options.columns or ())
    return (NO_COLUMN, *columns) if len(columns) == 3 else columns


def parse_name(cell: str) -> tuple[str, str | None]:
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


def choose_body(bodies: list[str], likely: list[str], body: str | None) -> str:
    """The one of `bodies` that the `body` key means, or without the key the only likely one."""
    listed = ", ".join(quoted(name) for name in (likely if body is None else bodies)[:_LISTED_BODIES])
    if body is None:
        if len(likely) == 1:
            return likely[0]
        raise SeveralBodiesError(f"it holds several bodies. Set body to one of {listed}.", likely)
    if body in bodies:
        return body
    wanted = parse_name(body)
    alike = [name for name in bodies if parse_name(name) == wanted]
    # A marker is commonly called by its own name, without its subject's.
    alike = alike or [name for name in bodies if parse_name(name.rpartition(":")[2]) == wanted]
    if len(alike) == 1:
        return alike[0]
    if any(map(undecoded, bodies)):
        raise InputError('its names are in an unknown code page. Set encoding, for example to "cp1252".')
    close = nearest(body, bodies)
    remedy = f"Did you mean {quoted(close)}?" if close else f"Remove body, or use one of {listed}."
    raise InputError(f"it has no body {quoted(body)}. {remedy}")


def choose_column(named: list[tuple[str, int]], body: str | None) -> int:
    """The column that goes with the body's name."""
    names = list(dict.fromkeys(name for name, _ in named))
    if not names:
        raise InputError("it names no marker or body with a position. Export it again with its header.")
    chosen = choose_body(names, names, body)
    first, *others = (column for name, column in named if name == chosen)
    if others:
        raise InputError(f"several bodies are called {quoted(chosen)}; rename one, or {SET_COLUMNS}.")
    return first
