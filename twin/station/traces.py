"""Figures against time, thinned so that no peak is lost."""

import math
from collections.abc import Sequence

import numpy as np

from hwif.arrays import Real
from twin.station.records import Traces

COLUMNS = (
    "elapsed_s",
    "si_analog_w",
    "scan_si_analog_w",
    "si_residual_w",
    "noise_w",
    "max_si_w",
    "peb_m",
    "fix_bound_m",
    "max_peb_m",
    "rate_bps_hz",
    "scan_rate_bps_hz",
    "rate_bound_bps_hz",
    "sigma_m",
)
"""Blocks under search beams have the two `scan_` columns, and no PEB. Of several tracks, the worst counts.

People have no PEB and no limit on it, and their `fix_bound_m` and `sigma_m` are on the floor plan.
"""
TRUTH_COLUMNS = ("elapsed_s", "error_m", "si_residual_w")


def thin(rows: Sequence[Sequence[float]]) -> Real:
    """At most two of (row, column): each column's least and greatest, in the order in which they came."""
    table = np.array(rows, float)
    if len(table) <= 2:
        return table
    missing = np.isnan(table)
    least = np.where(missing, np.inf, table).argmin(0)
    greatest = np.where(missing, -np.inf, table).argmax(0)
    return np.take_along_axis(table, np.sort([least, greatest], axis=0), axis=0)


def gap(elapsed_s: float, columns: Sequence[str]) -> Real:
    """A row that breaks every line."""
    return np.array([[elapsed_s] + [math.nan] * (len(columns) - 1)])


def after(history: Traces, since_s: float) -> Traces:
    """`history` without its rows up to `since_s`."""
    if not history or history["elapsed_s"][0] > since_s:
        return history
    first = np.searchsorted(history["elapsed_s"], since_s, "right")
    kept = {name: column[first:] for name, column in history.items()}
    return kept if len(kept["elapsed_s"]) else {}


def extended(history: Traces, news: Traces, keep_s: float) -> Traces:
    """`history` and then `news`, without what is older than `keep_s`."""
    if not news:
        return history
    if history:
        news = {name: np.concatenate([history[name], column]) for name, column in news.items()}
    times = news["elapsed_s"]
    first = np.searchsorted(times, times[-1] - keep_s)
    return {name: column[first:] for name, column in news.items()}
