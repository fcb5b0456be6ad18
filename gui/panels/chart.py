"""Figures against time, over those of the reference run. The vertical axis makes room for every peak."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.link import Link
from gui.models.charts import Chart, Series
from gui.models.store import KEEP_S
from gui.models.time_axis import thinned
from gui.overlay import NOWHERE, Stroke
from gui.panels.figure import Figure
from gui.panels.timed import TimedPanel
from gui.plot import Span, count_in_logs
from gui.theme import Theme

_NEAR_S = 0.25
# Between whole redraws, which come this often in the time on show, lines only slide and grow.
_REDRAWS = 40
_NO_UE = "No UE reports, so there is no rate."
_SIGNS = {"line": "━", "dashes": "┅", "dots": "•"}


class ChartPanel(TimedPanel):
    """One of the charts against time."""

    period_s = 0.025
    width_s, history_s = 15.0, KEEP_S

    def __init__(self, link: Link, chart: Chart) -> None:
        super().__init__(link, chart.title)
        self.chart = chart
        self.references = {series: self._stroke(series) for series in chart.references}
        dots_first = sorted(chart.series, key=lambda series: series.mark != "dots")
        self.items = {series: self._stroke(series) for series in dots_first}
        self._position = self.plot.stroke("text", "line", alpha=140)
        self._span: Span | None = None
        self._keyed: tuple[Series, ...] = ()
        self._whole_s = self._newest_s = -math.inf
        self._whole_at = 0.0
        self._drawn_for: tuple[object, ...] = ()
        self.plot.item.setLabel("left", f"{chart.quantity} ({chart.unit})")
        self.plot.grid()
        self.plot.frame_up((0, 2 * chart.step))
        if chart.logarithmic:
            self.plot.view.setLimits(yMin=-6, yMax=12)
            count_in_logs(self.plot.item.getAxis("left"))

    def veiled_because(self, now_s: float) -> str:
        lacking = self.chart.needs_ue and self.store.lacks_ue
        return super().veiled_because(now_s) or (_NO_UE if lacking else "")

    def invalidate(self) -> None:
        super().invalidate()
        self._whole_s = -math.inf

    def draw(self) -> None:
        status, (since, until) = self.store.latest.status, self.place_time()
        now_s = status.elapsed_s
        self.plot.overlay.fresh |= now_s != self._newest_s
        lapse_s = min((until - since) / _REDRAWS, 1.0)
        source = self.store.latest.run, status.since_s, status.jumps, self.store.reference, since, until
        brief = source == self._drawn_for and self._newest_s < now_s < self._whole_s + lapse_s
        if not (brief and self._grow(now_s, until + lapse_s >= self.now_at)):
            self._draw_whole(since - self.now_at, until - self.now_at, lapse_s)
            self._whole_s, self._whole_at, self._drawn_for = now_s, self.now_at, source
        self._newest_s = now_s
        if self.now_at:
            self._position.points = np.c_[[self.now_at] * 2, self.plot.view.viewRange()[1]]
        else:
            self._position.points = NOWHERE

    def _grow(self, now_s: float, in_view: bool) -> bool:
        """False if what is new comes `in_view` and needs more room."""
        shift_s = self._whole_s - self._whole_at
        slide = now_s - self.now_at - shift_s
        for series, times_s, heights in self.chart.news(self.store, self._newest_s):
            item = self.items[series]
            if in_view and not item.hidden and self.chart.outgrows(series, heights, self._span):
                return False
            # Dashes would crawl. They mark levels, and can wait.
            if series.mark != "dashes":
                item.extend(zip((time_s - shift_s for time_s in times_s), heights, strict=True))
                item.slide = slide
        for item in self.references.values():
            item.slide = slide
        return True

    def _draw_whole(self, since_s: float, until_s: float, lapse_s: float) -> None:
        """The times count from now. What will slide into view in `lapse_s` is drawn too."""
        shown, truth = {}, self.store.latest.truth
        keyed = [s for s in self.chart.series if truth or not s.truth]
        for series, item in (self.items | self.references).items():
            item.points, item.slide = NOWHERE, 0.0
            if series.reference:
                if not self.chart.has(series, self.store):
                    continue
                keyed.append(series)
            times, values = self.chart.points(series, self.store, since_s, until_s + lapse_s)
            heights = self.chart.heights(values)
            if not item.hidden:
                shown[series] = heights
            points = thinned(times + self.now_at, heights)
            item.points = _corners(points) if series.mark == "dashes" else points
        self._span = self.chart.span(shown, self._span)
        if self._span:
            self.plot.frame_up(self._span)
        if (listed := tuple(s for s in keyed if s.for_people or not self.store.people)) != self._keyed:
            self._keyed, strokes = listed, self.items | self.references
            self.set_key([(_SIGNS[s.mark], s.role, s.name, [strokes[s]]) for s in listed])

    def describe(self, across: float, up: float) -> str:
        parts, ago_s, strokes = [f"{across:.2f} s"], across - self.now_at, self.items | self.references
        for series in (series for series in self._keyed if not strokes[series].hidden):
            times, values = self.chart.points(series, self.store, ago_s - _NEAR_S, ago_s + _NEAR_S)
            away_s = np.abs(times - ago_s)
            value = values[away_s.argmin()] if away_s.min(initial=np.inf) < _NEAR_S else np.nan
            parts.append(f"{series.name}: " + ("—" if np.isnan(value) else f"{value:.2f} {self.chart.unit}"))
        return "\n".join(parts)

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        now_s = self.store.latest.status.elapsed_s
        return ("series", "elapsed_s", f"{self.chart.quantity} ({self.chart.unit})"), (
            (series.name, round(now_s + time_s, 6), value)
            for series in (*self.chart.series, *self.chart.references)
            for time_s, value in np.transpose(self.chart.points(series, self.store)).tolist()
        )

    def _remarks(self) -> list[str]:
        compared = any(series.reference for series in self._keyed)
        return [f"Reference: {self.store.reference.name}"] if compared and self.store.reference else []

    def _figure(self, theme: Theme) -> Figure:
        # What the lines have grown by is not among their points.
        self.invalidate()
        self.redraw()
        return super()._figure(theme)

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
