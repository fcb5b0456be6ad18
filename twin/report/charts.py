"""A report's charts against time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Real
from twin.report.axes import BLUE, FAINT, GREEN, GREY, ORANGE, RED, VIOLET, Axes, Axis, Pen, figure, no_figure
from twin.report.history import History
from twin.report.markup import Markup

_HEIGHT = 200
# An error that passes through zero, or a null, would otherwise take up most of a logarithmic axis.
_DIPS = 0.05


@dataclass(frozen=True)
class _Series:
    pen: Pen
    column: str
    meaning: str = ""
    truth: bool = False


@dataclass(frozen=True)
class _Chart:
    title: str
    label: str
    series: tuple[_Series, ...]
    height_of: Callable[[Real], Real]
    step: float
    """The axis ends on multiples of this."""
    without: str
    """Why there may be nothing to draw."""
    least: float = -math.inf
    """Heights below this are only rounding error. A chart that has it makes no room for brief dips."""
    logarithmic: bool = False


_LIMIT = Pen("Limit", RED, dashed=True)
_SEARCH = Pen("Search", FAINT, width=3, joined=False)
_SEARCHING = "is under the beams that look for new targets"
_CHARTS = (
    _Chart(
        "Position error and its bounds",
        "Error (mm)",
        (
            _Series(
                Pen("Actual", ORANGE, opacity=0.6), "error_m", "is the track's distance from the truth", True
            ),
            _Series(
                Pen("Estimator's bound", VIOLET, opacity=0.6), "fix_bound_m", "is on one block's position"
            ),
            _Series(Pen("Track's σ", GREY), "sigma_m", "is the error that the tracker expects"),
            _Series(Pen("PEB", BLUE), "peb_m", "is the least error that one block allows with these beams"),
            _Series(_LIMIT, "max_peb_m"),
        ),
        lambda metres: np.log10(1e3 * metres),
        step=1,
        without="There was no track.",
        least=-4,
        logarithmic=True,
    ),
    _Chart(
        "Self-interference",
        "Power (dBm)",
        (
            _Series(_SEARCH, "scan_si_analog_w", _SEARCHING),
            _Series(
                Pen("After beams", BLUE), "si_analog_w", "is what reaches the converters in the worst slot"
            ),
            _Series(Pen("Truth", ORANGE, opacity=0.6), "si_residual_w", "is the SI alone that is left", True),
            _Series(
                Pen("Cancelled", VIOLET), "si_residual_w", "is all that cancellation leaves, with the noise"
            ),
            _Series(Pen("Noise", GREY, dashed=True), "noise_w"),
            _Series(_LIMIT, "max_si_w"),
        ),
        lambda watts: 10 * np.log10(watts) + 30,
        step=10,
        without="No block was processed.",
        least=-130,
    ),
    _Chart(
        "Downlink rate",
        "Rate (bit/s/Hz)",
        (
            _Series(_SEARCH, "scan_rate_bps_hz", _SEARCHING),
            _Series(
                Pen("Rate", GREEN), "rate_bps_hz", "is the controller's own figure for the beams in force"
            ),
            _Series(Pen("Bound", GREY, dashed=True), "rate_bound_bps_hz", "is with all the power on the UE"),
        ),
        np.asarray,
        step=1,
        without="No UE reported its place, so there is no rate.",
    ),
)


def charts(history: History, start_s: float) -> list[Markup]:
    """On a time axis that counts from `start_s`."""
    return [_draw(chart, history, start_s) for chart in _CHARTS]


def _draw(chart: _Chart, history: History, start_s: float) -> Markup:
    lines: dict[_Series, tuple[Real, Real]] = {}
    lows, highs = [], []
    for series in chart.series:
        times_s, values = (history.truth_traces if series.truth else history.traces).line(series.column)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            heights = chart.height_of(values)
        if len(shown := heights[(heights > chart.least) & np.isfinite(heights)]):
            lines[series] = (times_s - start_s, heights)
            lows.append(np.quantile(shown, _DIPS if math.isfinite(chart.least) else 0))
            highs.append(shown.max())
    if all(series.pen is _LIMIT for series in lines):
        return no_figure(chart.title, chart.without)
    # A twentieth of a step keeps a level line off the frame.
    low, high = math.floor(min(lows) / chart.step - 0.05), math.ceil(max(highs) / chart.step + 0.05)
    low = max(low, 0) if min(lows) == 0 else low
    first_s, last_s = history.traces.first_s - start_s, history.traces.last_s - start_s
    axes = Axes(
        Axis("Time (s)", first_s, max(last_s, first_s + history.traces.bin_s)),
        Axis(chart.label, low * chart.step, max(high, low + 1) * chart.step, chart.logarithmic),
        _HEIGHT,
    )
    drawn = [axes.line(series.pen, *line) for series, line in lines.items()]
    caption = " ".join(f"“{series.pen.name}” {series.meaning}." for series in lines if series.meaning)
    return figure(chart.title, axes.picture(chart.title, drawn), [series.pen for series in lines], caption)
