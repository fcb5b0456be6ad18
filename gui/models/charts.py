"""The charts against time: which columns each shows, and in what units."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from gui.models.reference import run_start_s
from gui.models.store import Store
from hwif.arrays import Real
from twin.station import Traces

Mark: TypeAlias = Literal["line", "dashes", "dots"]

_REFERENCE_ALPHA = 170


@dataclass(frozen=True)
class Series:
    """One column of the traces, and how it is drawn."""

    name: str
    column: str
    role: str
    mark: Mark = "line"
    truth: bool = False
    dips: float = 0.0
    """The share of its values, from the lowest up, for which the axis makes no room."""
    alpha: int = 255
    for_people: bool = True
    compared: str = ""
    """The role in which the reference run's is drawn under it. Empty if it is not."""
    reference: bool = False
    """Whether it is the reference run's."""


@dataclass(frozen=True)
class Chart:
    """Series that share an axis."""

    title: str
    quantity: str
    unit: str
    series: tuple[Series, ...]
    step: float
    """The axis ends on multiples of this."""
    convert: Callable[[Real], Real] = np.asarray
    logarithmic: bool = False
    least: float = -math.inf
    """The axis makes no room for heights below this, which are only rounding error."""
    needs_ue: bool = False

    @property
    def references(self) -> tuple[Series, ...]:
        """The reference run's series."""
        return tuple(
            replace(s, name=f"{s.name} (ref.)", role=s.compared, alpha=_REFERENCE_ALPHA, reference=True)
            for s in self.series
            if s.compared
        )

    def has(self, series: Series, store: Store) -> bool:
        """Whether its run has that column."""
        return series.column in _traces(series, store)

    def points(
        self, series: Series, store: Store, since_s: float = -math.inf, until_s: float = math.inf
    ) -> tuple[Real, Real]:
        """Times from now, and values in `unit`. What is missing or infinite is NaN, and so a gap.

        One point beyond each end is included. The reference is placed as if it had started with this run.
        """
        if series.column not in (traces := _traces(series, store)):
            return np.empty(0), np.empty(0)
        now_s = store.latest.status.elapsed_s - (run_start_s(store.latest) if series.reference else 0.0)
        first, last = traces["elapsed_s"].searchsorted([now_s + since_s, now_s + until_s])
        part = slice(max(first - 1, 0), last + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.convert(traces[series.column][part])
        return traces["elapsed_s"][part] - now_s, np.where(np.isfinite(values), values, np.nan)

    def news(self, store: Store, after_s: float) -> Iterator[tuple[Series, list[float], list[float]]]:
        """Each series with its few times after `after_s` and its heights, which are not finite in a gap."""
        for truth, traces in enumerate((store.traces, store.truth_traces)):
            if own := [series for series in self.series if series.truth == truth and series.column in traces]:
                first = traces["elapsed_s"].searchsorted(after_s, "right")
                with np.errstate(divide="ignore", invalid="ignore"):
                    heights = self.heights(self.convert(np.array([traces[s.column][first:] for s in own])))
                times_s = traces["elapsed_s"][first:].tolist()
                for series, row in zip(own, heights.tolist(), strict=True):
                    yield series, times_s, row

    def heights(self, values: Real) -> Real:
        """Where `values` lie on the axis."""
        return np.log10(np.where(values > 0, values, np.nan)) if self.logarithmic else values

    def outgrows(self, series: Series, heights: Sequence[float], span: tuple[float, float] | None) -> bool:
        """Whether `span` would cut off one of these few heights, for which it should make room."""
        low, high = span or (math.inf, -math.inf)
        return any(self.least < h < math.inf and (h > high or (h < low and not series.dips)) for h in heights)

    def span(
        self, shown: Mapping[Series, Real], present: tuple[float, float] | None
    ) -> tuple[float, float] | None:
        """A range for the axis that holds these heights. It stays unless too small or far too large."""
        lows, highs = [], []
        for series, heights in shown.items():
            if len(known := np.sort(heights[heights > self.least])):
                lows += known[int(series.dips * len(known)) :][:1].tolist()
                highs.append(known[-1])
        if not highs:
            return present
        # Traces that ask for no room below them are all that is left.
        lows = lows or [float(np.median(h[h > self.least])) for h in shown.values() if (h > self.least).any()]
        low = math.floor(min(lows) / self.step - 0.2) * self.step
        high = math.ceil(max(highs) / self.step + 0.2) * self.step
        if present and 0 <= low - present[0] <= self.step and 0 <= present[1] - high <= self.step:
            return present
        return low, high


def _traces(series: Series, store: Store) -> Traces:
    run = store.reference if series.reference else store
    return {} if run is None else run.truth_traces if series.truth else run.traces


def _dbm(watts: Real) -> Real:
    return np.asarray(10 * np.log10(watts) + 30)


def _mm(metres: Real) -> Real:
    return 1e3 * metres


CHARTS = {
    "peb": Chart(
        "Position error and its bounds",
        "Error",
        "mm",
        (
            Series("Actual", "error_m", "truth", truth=True, dips=0.2, alpha=150, compared="reference 2"),
            Series("Estimator's bound", "fix_bound_m", "second", alpha=150),
            Series("Track's σ", "sigma_m", "muted"),
            Series("PEB", "peb_m", "track", for_people=False, compared="reference"),
            Series("Limit", "max_peb_m", "limit", "dashes", for_people=False),
        ),
        step=0.5,
        convert=_mm,
        logarithmic=True,
    ),
    "si": Chart(
        "Self-interference",
        "Power",
        "dBm",
        (
            Series("After beams", "si_analog_w", "track", dips=1, compared="reference"),
            Series("Search", "scan_si_analog_w", "faint", "dots", dips=1, for_people=False),
            Series("Cancelled", "si_residual_w", "second", compared="reference 2"),
            Series("Truth", "si_residual_w", "truth", truth=True, dips=0.5, alpha=170),
            Series("Noise", "noise_w", "muted", "dashes"),
            Series("Limit", "max_si_w", "limit", "dashes"),
        ),
        step=10,
        convert=_dbm,
        least=-130,
    ),
    "rate": Chart(
        "Downlink rate",
        "Rate",
        "bit/s/Hz",
        (
            Series("Rate", "rate_bps_hz", "ue", compared="reference"),
            Series("Search", "scan_rate_bps_hz", "faint", "dots", dips=0.2, for_people=False),
            Series("Bound", "rate_bound_bps_hz", "muted", "dashes"),
        ),
        step=1,
        needs_ue=True,
    ),
}
