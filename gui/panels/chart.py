"""Figures against time. Now stays at the right edge, so a zoom holds while the data runs through it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.link import Link
from gui.models.charts import Chart, Series
from gui.models.store import KEEP_S
from gui.overlay import Stroke
from gui.panels.base import PlotPanel
from gui.plot import Span, count_in_logs

_WINDOW_S = 15.0
_NEAR_S = 0.25
# With people the loop needs the processor more. A line moves about two pixels in this time.
_PEOPLE_PERIOD_S = 0.135
# Between whole redraws, which come this often in the time on show, lines only slide and grow.
_REDRAWS = 40
_NO_UE = "No UE reports, so there is no rate."
_SIGNS = {"line": "━", "dashes": "┅", "dots": "•"}


class ChartPanel(PlotPanel):
    """One of the charts against time."""

    period_s = 0.025

    def __init__(self, link: Link, chart: Chart) -> None:
        super().__init__(link, chart.title)
        self.chart = chart
        dots_first = sorted(chart.series, key=lambda series: series.mark != "dots")
        self.items = {series: self._stroke(series) for series in dots_first}
        self._span: Span | None = None
        self._keyed: tuple[Series, ...] = ()
        self._whole_s = self._newest_s = -math.inf
        self._source = ("", -math.inf)
        self.plot.label("Time before now (s)", f"{chart.quantity} ({chart.unit})")
        self.plot.grid()
        self.plot.view.setLimits(xMin=-KEEP_S, xMax=0)
        self.plot.view.sigXRangeChanged.connect(self.invalidate)
        self.plot.frame((-_WINDOW_S, 0), (0, 2 * chart.step))
        if chart.logarithmic:
            self.plot.view.setLimits(yMin=-6, yMax=12)
            count_in_logs(self.plot.item.getAxis("left"))

    def rest_s(self) -> float:
        return _PEOPLE_PERIOD_S if self.store.people else super().rest_s()

    def veiled_because(self, now_s: float) -> str:
        lacking = self.chart.needs_ue and self.store.lacks_ue
        return super().veiled_because(now_s) or (_NO_UE if lacking else "")

    def invalidate(self) -> None:
        super().invalidate()
        self._whole_s = -math.inf

    def draw(self) -> None:
        latest = self.store.latest
        now_s, (since_s, until_s) = latest.status.elapsed_s, self.plot.view.viewRange()[0]
        self.plot.overlay.fresh |= now_s != self._newest_s
        lapse_s = min((until_s - since_s) / _REDRAWS, 1.0)
        source = latest.run, latest.status.since_s
        if source == self._source and self._newest_s < now_s < self._whole_s + lapse_s:
            self._grow(now_s)
        else:
            self._draw_whole(since_s)
            self._whole_s, self._source = now_s, source
        self._newest_s = now_s

    def _grow(self, now_s: float) -> None:
        for series, times_s, heights in self.chart.news(self.store, self._newest_s):
            # Dashes would crawl. They mark levels, and can wait.
            if series.mark != "dashes":
                item = self.items[series]
                item.extend(zip((time_s - self._whole_s for time_s in times_s), heights, strict=True))
                item.slide = now_s - self._whole_s

    def _draw_whole(self, since_s: float) -> None:
        shown = {}
        for series, item in self.items.items():
            times, values = self.chart.points(series, self.store, since_s)
            heights = shown[series] = self.chart.heights(values)
            points = np.stack([times, heights], -1)
            item.points = _corners(points) if series.mark == "dashes" else points
            item.slide = 0.0
        self._span = self.chart.span(shown, self._span)
        if self._span:
            self.plot.frame((-_WINDOW_S, 0), self._span)
        known = (s for s in self.chart.series if not s.truth or self.store.latest.truth)
        keyed = tuple(s for s in known if s.for_people or not self.store.people)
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
