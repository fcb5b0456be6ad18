"""A CSV log read back: its traces, and those of the report's figures that its columns can give."""

import csv
import io
import math
import os
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hwif.arrays import Real
from twin.errors import InputError
from twin.session.log import LOG_FORMAT
from twin.session.scoring import BODY_HELD_M, HELD_M
from twin.support.text import quoted, read_text

# Three hours of one track at 100 blocks a second.
_LIMIT_BYTES = 200_000_000
_DELIMITERS = ",;\t|"
# A title or notes may stand above the header.
_HEADER_WITHIN_LINES = 50
_WHOLE = ("track", "target", "block", "format")
_ALWAYS = ("time_s", "block", "format")
_USED = ("time_s", "x_m", "y_m", "true_x_m", "true_y_m", "error_m", "peb_m", "rate_bps_hz", *_WHOLE)
_MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})
# A body's error is its distance on the floor plan, to within the rounding of the log's eight digits.
_ROUNDING_M = 1e-6
_REMEDY = "Give a log that fdtwin run --log wrote."


@dataclass(frozen=True, eq=False)
class LoggedRun:
    """Each trace has a value for each block, or NaN. Of several tracks, the worst counts."""

    time_s: Real
    """From the run's start."""
    error_m: Real
    peb_m: Real
    rate_bps_hz: Real
    figures: dict[str, float]
    """Under the report's names. Those that a log cannot give are left out."""


def read_log(path: str | os.PathLike[str]) -> LoggedRun:
    """Read what `fdtwin run --log` wrote, also after a spreadsheet has saved it. Raises `InputError`."""
    path = Path(path)
    rows = _columns(path)
    starts = np.flatnonzero(np.r_[True, (np.diff(rows["block"]) != 0) | (np.diff(rows["time_s"]) != 0)])
    _check_order(path, rows, starts)
    time_s, period_s = _run_times_s(rows["time_s"][starts], rows["block"][starts])
    tracked = np.isfinite(rows["track"])
    rate = rows["rate_bps_hz"][starts]
    figures = {
        "blocks": float(len(starts)),
        "blocks_lost": float((np.diff(rows["block"][starts]) - 1).clip(0).sum()),
        "sim_s": time_s[-1] - time_s[0] + period_s,
        **_tracking_figures(rows, starts, time_s),
    }
    figures["rate_bps_hz"] = _mean(rate[np.logical_or.reduceat(tracked, starts).argmax() :])
    return LoggedRun(
        time_s,
        np.fmax.reduceat(rows["error_m"], starts),
        np.fmax.reduceat(np.where(tracked, rows["peb_m"], np.nan), starts),
        rate,
        {name: float(value) for name, value in figures.items() if math.isfinite(value)},
    )


def _tracking_figures(rows: dict[str, Real], starts: NDArray[np.intp], time_s: Real) -> dict[str, float]:
    """As `Scorer` has them."""
    tracked, targets = np.isfinite(rows["track"]), rows["target"]
    blocks = np.searchsorted(starts, np.arange(len(tracked)), "right") - 1
    order = np.lexsort((blocks[tracked], rows["track"][tracked]))
    ids, when = rows["track"][tracked][order], blocks[tracked][order]
    figures = {"tracks": float(len(ids) - ((np.diff(ids) == 0) & (np.diff(when) == 1)).sum())}
    first = blocks[tracked.argmax()] if tracked.any() else len(starts)
    if tracked.any():
        figures["acquired_s"] = time_s[first]
    if not (named := np.isfinite(targets)).any():
        return figures

    floor_m = np.hypot(rows["x_m"] - rows["true_x_m"], rows["y_m"] - rows["true_y_m"])
    gate_m = np.full(len(targets), HELD_M)
    for target in np.unique(targets[named]):
        own = (targets == target) & np.isfinite(rows["error_m"])
        if own.any() and np.median(np.abs(rows["error_m"] - floor_m)[own]) < _ROUNDING_M:
            gate_m[own] = BODY_HELD_M
    held = rows["error_m"] <= gate_m
    figures["track_rmse_m"] = math.sqrt(_mean(rows["error_m"][held] ** 2))
    figures["track_false"] = float(np.logical_or.reduceat(tracked & ~held, starts).mean())
    # Beside a track, a target that has none gets no row. So of several targets the misses are not known.
    if (targets[named] == 0).all():
        present = np.logical_or.reduceat(named, starts)[first:]
        holding = np.logical_or.reduceat(held, starts)[first:]
        figures["track_held"] = float(holding.sum() / max(present.sum(), 1))
    return figures


def _mean(values: Real) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan


def _run_times_s(device_s: Real, blocks: Real) -> tuple[Real, float]:
    """Times from the start, carried on where the front end started again, and the blocks' period."""
    steps_s, counts = np.diff(device_s), np.diff(blocks)
    onward = (steps_s > 0) & (counts > 0)
    period_s = float(np.median(steps_s[onward] / counts[onward])) if onward.any() else math.nan
    # A device's clock need not start at zero.
    first_s = device_s[0] if 0 <= device_s[0] < period_s else 0.0
    steps_s = np.where(steps_s >= 0, steps_s, np.nan_to_num(period_s))
    return first_s + np.r_[0.0, np.cumsum(steps_s)], period_s


def _check_order(path: Path, rows: dict[str, Real], starts: NDArray[np.intp]) -> None:
    """Time goes back only where the front end starts again, and the controller then has no track."""
    back = starts[1:][np.diff(rows["time_s"][starts]) < 0]
    wrong = back[np.isfinite(rows["track"][back]) | np.isin(back - 1, back)]
    if len(wrong):
        raise InputError(
            f"{path}: line {rows['line'][wrong[0]]:.0f}: time goes back. Sort the rows by time_s."
        )
    seen = np.c_[
        np.searchsorted(starts, np.arange(len(rows["track"])), "right"), np.nan_to_num(rows["track"], nan=-1)
    ]
    if len(once := np.unique(seen, axis=0, return_index=True)[1]) < len(seen):
        line = rows["line"][np.setdiff1d(np.arange(len(seen)), once)[0]]
        raise InputError(f"{path}: line {line:.0f} repeats a track of its block. Remove it.")


def _columns(path: Path) -> dict[str, Real]:
    """Those that are `_USED`, and each row's "line"."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is not an ordinary file. {_REMEDY}")
    text = read_text(path, _LIMIT_BYTES)
    lines = io.StringIO(text)
    header_line, delimiter, names = _header(path, lines)
    places = [names.index(name) for name in _USED]
    values, numbers = array("d"), array("d")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            line = header_line + reader.line_num
            # A whole row that starts with a hash has a spreadsheet's error, and is no comment.
            if not "".join(cells).strip() or (cells[0].startswith("#") and len(cells) <= max(places)):
                continue
            if len(cells) <= max(places) or any(map(str.strip, cells[len(names) :])):
                # A run that is still going, or was killed, has not finished its last line.
                if len(cells) < len(names) and lines.tell() == len(text) and not text.endswith("\n"):
                    break
                raise InputError(
                    f"{path}: line {line} has {len(cells)} cells, and not {len(names)}. Correct or remove it."
                )
            try:
                values.extend([float(cells[place] or "nan") for place in places])
            except ValueError:
                values.extend([_number(path, line, names[place], cells[place]) for place in places])
            numbers.append(line)
    except csv.Error as error:
        raise InputError(f"{path}: line {header_line + reader.line_num}: {error}. {_REMEDY}") from None
    if not numbers:
        raise InputError(f"{path} has a header but no rows. Give the log of a run that has had a block.")
    rows = dict(zip(_USED, np.reshape(values, (-1, len(_USED))).T, strict=True)) | {"line": np.array(numbers)}
    _check_cells(path, rows)
    return rows


def _header(path: Path, lines: Iterator[str]) -> tuple[int, str, list[str]]:
    """Its line, the delimiter, and the columns' names."""
    for line, text in zip(range(1, _HEADER_WITHIN_LINES + 1), lines, strict=False):
        delimiter = max(_DELIMITERS, key=text.count)
        names = ["_".join(cell.strip().strip("\"'").lower().split()) for cell in text.split(delimiter)]
        if "time_s" not in names:
            continue
        if lacking := [name for name in _USED if name not in names]:
            raise InputError(f"{path} lacks the columns {', '.join(lacking)}. {_REMEDY}")
        if twice := [name for name in _USED if names.count(name) > 1]:
            raise InputError(f"{path} has two columns named {twice[0]}. Remove one.")
        return line, delimiter, names
    raise InputError(f"{path} has no header with a column time_s. {_REMEDY}")


def _number(path: Path, line: int, name: str, cell: str) -> float:
    """A cell as a spreadsheet may have left it."""
    text = cell.strip().strip("'").replace("−", "-").replace(",", ".").lower()
    if text in _MISSING:
        return math.nan
    try:
        return float(text)
    except ValueError:
        remedy = "Keep one run to a file." if text == name else "Correct it, or remove the line."
        raise InputError(f"{path}: line {line}: {name} is {quoted(cell)}, not a number. {remedy}") from None


def _check_cells(path: Path, rows: dict[str, Real]) -> None:
    for name in ("time_s", *_WHOLE):
        column = rows[name]
        wrong = ~np.isfinite(column) if name in _ALWAYS else np.isinf(column)
        if name in _WHOLE:
            wrong |= (column < 0) | (column > np.floor(column))
        if wrong.any():
            kind = "a whole number" if name in _WHOLE else "a number"
            line = rows["line"][wrong.argmax()]
            raise InputError(
                f"{path}: line {line:.0f}: {name} must be {kind}. Correct it, or remove the line."
            )
    if (newest := rows["format"].max()) > LOG_FORMAT:
        raise InputError(
            f"{path} has format {newest:.0f}, and this release reads {LOG_FORMAT}. Upgrade fdtwin."
        )
