"""From a file's times or frame numbers to seconds."""

import math
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from hwif.arrays import Real
from twin.errors import InputError
from twin.scenario.trajectory.options import EPOCH_S, SECONDS, TrajectoryOptions, stated_unit
from twin.scenario.trajectory.rows import Table
from twin.scenario.trajectory.schema import NO_COLUMN, Layout, Timing

# From so many rows on, a usual step this long in seconds means that the times are not seconds.
_SLOW_STEPS_S = ((200, 1), (20, 4), (0, 500))
# 59.94 and 60000/1001 are one rate.
_SAME_RATE = 1e-4


def seconds(
    table: Table, layout: Layout, options: TrajectoryOptions, warn: Callable[[str], None]
) -> tuple[Real, float]:
    """Each row's time from the earliest, and the earliest on the file's clock, or from its first frame."""
    rate_hz = frame_rate(layout.frame_rate_hz, options)
    whole = not table.clock and not (table.times % 1).any()
    # A column with fractions that the scenario picks as the time holds times, whatever its name.
    misnamed = options.columns and not whole and not rate_hz
    if layout.columns[0] == NO_COLUMN or (layout.timing is Timing.FRAMES and not misnamed):
        rate_hz = _needed_rate(table, layout, rate_hz, options)
        return table.times / rate_hz, table.earliest / rate_hz
    if options.frame_rate_hz and not layout.frame_rate_hz:
        if not whole or layout.units[0] or options.time_unit or table.origin >= EPOCH_S[0]:
            raise InputError(
                f"from line {table.lines[0]} on it has times, not frame numbers. Remove frame_rate_hz, "
                "or set columns so that it starts with the column of frame numbers."
            )
        return table.times / options.frame_rate_hz, table.earliest / options.frame_rate_hz
    unit = "s" if table.clock else stated_unit(layout.units[0], options.time_unit, SECONDS, "time_unit")
    if unit is None and layout.timing is Timing.UNNAMED and (step := _counting_step(table)):
        warn(
            f"its times have no name and lie {step:g} apart, as frame numbers do. They are taken as seconds, "
            f'so it lasts {table.times.max():g} s. Set frame_rate_hz, or time_unit = "s" if that is right.'
        )
    unit_s = SECONDS[unit or _usual_unit(table.origin, table.times)]
    return table.times * float(unit_s), float((table.origin + Decimal(table.earliest)) * unit_s)


def frame_rate(stated_hz: float | None, options: TrajectoryOptions) -> float | None:
    """The rate that the file or the scenario gives."""
    given_hz = options.frame_rate_hz
    if stated_hz and given_hz and not math.isclose(stated_hz, given_hz, rel_tol=_SAME_RATE):
        raise InputError(
            f"its header says {stated_hz:g} frames a second, but frame_rate_hz is {given_hz:g}. "
            "Remove frame_rate_hz, or correct the file."
        )
    return stated_hz or given_hz


def _needed_rate(table: Table, layout: Layout, rate_hz: float | None, options: TrajectoryOptions) -> float:
    if options.time_unit:
        # At 1 kHz a frame is a millisecond, and a scenario may say so.
        unit_hz = float(1 / SECONDS[options.time_unit])
        if unit_hz > 1 and rate_hz in (None, unit_hz):
            return unit_hz
        raise InputError(
            f"from line {table.lines[0]} on it has frames, not times. Remove time_unit"
            f"{'' if rate_hz else ', and set frame_rate_hz'}."
        )
    if rate_hz is None:
        cause = "each row is a frame" if layout.columns[0] == NO_COLUMN else "frame numbers are not seconds"
        raise InputError(
            f"no column holds the time from line {table.lines[0]} on: {cause}, and the file states no rate. "
            "Set frame_rate_hz to the number of frames in a second."
        )
    return rate_hz


def _counting_step(table: Table) -> float:
    """The step between most rows of a column of whole numbers, or 0. A few frames may be missing."""
    if table.clock or table.origin % 1 or table.origin >= EPOCH_S[0] or (table.times % 1).any():
        return 0.0
    steps = np.diff(np.unique(table.times))
    if len(steps) < 2:
        return 0.0
    step = float(np.median(steps))
    return step if 2 * np.count_nonzero(steps == step) > len(steps) else 0.0


def _usual_unit(origin: Decimal, times: Real) -> str:
    """Seconds, or the unit that makes it a Unix time, provided that the rows' spacing agrees."""
    epochs = (unit for unit in ("ms", "us", "ns") if EPOCH_S[0] <= origin * SECONDS[unit] <= EPOCH_S[1])
    unit = next(epochs, "s")
    steps = np.diff(np.unique(times))
    step = float(np.median(steps)) if len(steps) else 0.0
    if step * float(SECONDS[unit]) >= next(slow for rows, slow in _SLOW_STEPS_S if len(times) >= rows):
        raise InputError(
            f"its times have no unit and lie {step:g} apart, which is slow for {unit}. "
            f"Set time_unit to one of {', '.join(SECONDS)}, or frame_rate_hz if they are frame numbers."
        )
    return unit
