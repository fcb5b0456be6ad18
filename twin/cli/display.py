"""A run as the terminal shows it: a live status line, warnings, and the report."""

import math
import time
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from twin.cli.output import is_behind
from twin.scenario import Report, Scenario
from twin.scenario.report import FIGURES
from twin.sensing import Track
from twin.session import Batch
from twin.session.scoring import sigma_m

_REFRESH_S = 0.2


class Status:
    """An observer of batches. It writes to standard error, and draws its line only on a terminal."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False)
        self._live = Live(Text("starting"), console=self._console, auto_refresh=False, transient=True)
        self._drawn = self._heard = time.monotonic()
        self._lost = 0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start(refresh=True)
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def __call__(self, batch: Batch) -> None:
        for notice in batch.notices:
            if notice.warning:
                self._console.print(Text(f"{notice.time_s:.2f} s: {notice.text}", "yellow"), soft_wrap=True)
        now = time.monotonic()
        if batch.updates:
            self._heard = now
            self._lost += sum(update.lost for update in batch.updates)
        if not self._live.is_started or now - self._drawn < _REFRESH_S or is_behind(self._console.file):
            return
        if batch.updates or now - self._heard > 1:
            line = status_line(batch, self._lost) if batch.updates else "waiting for the front end"
            self._live.update(Text(line, no_wrap=True, overflow="ellipsis"), refresh=True)
            self._drawn = now


def status_line(batch: Batch, lost: int) -> str:
    """The newest block of a batch that has one, in a line."""
    update = batch.updates[-1]
    parts = [f"{update.block.time_s:6.2f} s", f"{update.state.value:9}"]
    if update.tracks:
        track, others = update.tracks[0], len(update.tracks) - 1
        place = ", ".join(f"{value:.2f}" for value in track.position_m)
        parts += [f"({place}) m" + (f" +{others}" if others else ""), _bound(track)]
    if math.isfinite(update.rate_bps_hz):
        parts.append(f"{update.rate_bps_hz:.2f} bit/s/Hz")
    return "  ".join([*parts, f"{lost} lost"] if lost else parts)


def _bound(track: Track) -> str:
    """The PEB, or the track's own uncertainty where that is larger or the track is a person's."""
    person = track.extent_m > 0
    own_m = sigma_m(track.covariance, floor_plan=person)
    return f"σ {own_m * 1e3:.1f} mm" if person or own_m > track.peb_m else f"PEB {track.peb_m * 1e3:.1f} mm"


def report_text(report: Report, scenario: Scenario | None = None) -> str:
    """Each figure, beside what the scenario expects of it."""
    lines = []
    for name in FIGURES:
        bounds = (
            scenario.expect[name].model_dump(exclude_none=True)
            if scenario and name in scenario.expect
            else {}
        )
        expected = ", ".join(f"{side} {limit:g}" for side, limit in bounds.items())
        lines.append(f"{name:26}{_figure(getattr(report, name)):>10}   {expected}".rstrip())
    if len(report.targets) > 1:
        for index, target in enumerate(report.targets):
            figures = ", ".join(f"{name} {_figure(value)}" for name, value in vars(target).items())
            lines.append(f"target {index}: {figures}")
    if scenario and scenario.expect and report.passed:
        lines.append("Every expectation was met.")
    return "\n".join(lines)


def _figure(value: float | None) -> str:
    return "-" if value is None else str(value) if isinstance(value, int) else f"{value:.5g}"
