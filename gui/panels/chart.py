"""Figures against time. Now stays at the right edge, so a zoom holds while the data runs through it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.ink import Stroke
from gui.link import Link
from gui.models.charts import Chart, Series
from gui.models.store import KEEP_S
from gui.panels.base import PlotPanel
from gui.plot import Span, count_in_logs

_WINDOW_S = 15.0
_NEAR_S = 0.25
_SIGNS = {"line": "━", "dashes": "┅", "dots": "•"}


class ChartPanel(PlotPanel):
    period_s = 0.03

    def __init__(self, link: Link, chart: Chart) -> None:
        super().__init__(link, chart.title)
        self.chart = chart
        self.items = {series: self._stroke(series) for series in chart.series}
        self._span: Span | None = None
        self._keyed: tuple[Series, ...] = ()
        self.plot.label("Time before now (s)", f"{chart.quantity} ({chart.unit})")
        self.plot.grid()
        self.plot.view.setLimits(xMin=-KEEP_S, xMax=0)
        self.plot.view.sigXRangeChanged.connect(self.invalidate)
        self.plot.frame((-_WINDOW_S, 0), (0, 2 * chart.step))
        if chart.logarithmic:
            self.plot.view.setLimits(yMin=-6, yMax=12)
            count_in_logs(self.plot.item.getAxis("left"))

    def redraw(self) -> None:
        since_s = self.plot.view.viewRange()[0][0]
        shown = {}
        for series, item in self.items.items():
            times, values = self.chart.points(series, self.store, since_s)
            heights = shown[series] = self.chart.heights(values)
            points = np.stack([times, heights], -1)
            item.points = _corners(points) if series.mark == "dashes" else points
        self._span = self.chart.span(shown, self._span)
        if self._span:
            self.plot.frame((-_WINDOW_S, 0), self._span)
        keyed = tuple(s for s in self.chart.series if not s.truth or self.store.latest.truth)
        if keyed != self._keyed:
            self._keyed = keyed
            self.set_key([(_SIGNS[series.mark], series.role, series.name) for series in keyed])

    def describe(self, across: float, up: float) -> str:
        lines = [f"{across:.2f} s"]
        for series in self._keyed:
            times, values = self.chart.points(series, self.store, across - _NEAR_S)
            away_s = np.abs(times - across)
            value = values[away_s.argmin()] if away_s.min(initial=np.inf) < _NEAR_S else np.nan
            lines.append(f"{series.name}: " + ("—" if np.isnan(value) else f"{value:.2f} {self.chart.unit}"))
        return "\n".join(lines)

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        now_s = self.store.latest.status.elapsed_s
        return ("series", "elapsed_s", f"{self.chart.quantity} ({self.chart.unit})"), (
            (series.name, round(now_s + time_s, 6), value)
            for series in self.chart.series
            for time_s, value in np.transpose(self.chart.points(series, self.store)).tolist()
        )

    def _stroke(self, series: Series) -> Stroke:
        return self.plot.stroke(
            series.role, series.mark, 3 if series.mark == "dots" else 1, alpha=series.alpha
        )


def _corners(points: Any) -> Any:
    """A nearly level line by its corners alone: dashes blur when drawn over many short segments."""
    if len(points) < 3:
        return points
    level = np.diff(np.round(points[:, 1], 2)) == 0
    return points[np.concatenate([[True], ~(level[:-1] & level[1:]), [True]])]
