"""The report of a station's run so far."""

import math
import os
import time
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from twin.errors import InputError
from twin.report.history import History
from twin.report.page import Run, check_page, local_time, write_page
from twin.station import Estimate, Event, Reality, StationClient, StationError, Telemetry, Traces
from twin.station.protocol import SILENCE_S
from twin.station.summary import figures, source_figure, warnings
from twin.station.traces import after

_READINGS = ("readings",)


class Watched:
    """What a watcher has seen of a station's present source. It starts afresh with another, or a seek."""

    def __init__(self) -> None:
        self.history = History()
        self._source = _source(Telemetry())
        self._events: dict[int, Event] = {}
        """Those last given, by their identity, since two may be equal."""

    def add(
        self,
        latest: Telemetry,
        traces: Traces,
        truth_traces: Traces,
        estimates: Iterable[Estimate],
        truths: Iterable[Reality],
        events: Iterable[Event],
    ) -> None:
        """Each part may hold what the last call gave too."""
        status = latest.status
        if _source(latest) != self._source:
            self.history, self._source, self._events = History(), _source(latest), {}
        history = self.history
        for envelope, rows in ((history.traces, traces), (history.truth_traces, truth_traces)):
            # The last row again does no harm, and a row that breaks the lines has its time.
            envelope.add(after(rows, max(math.nextafter(envelope.last_s, -math.inf), status.since_s)))
        for estimate in estimates:
            if estimate.elapsed_s > history.placed_s[1]:
                history.add_estimate(estimate)
        for truth in truths:
            if history.truth is None or truth.elapsed_s > history.truth.elapsed_s:
                history.add_truth(truth)
        known, self._events = self._events, {id(event): event for event in events}
        history.add_events(
            event
            for key, event in self._events.items()
            if key not in known and (event.recorded if latest.timeline else event.elapsed_s >= status.since_s)
        )

    def write(self, endpoint: str, out: Path) -> None:
        """With the figures and the settings that the station has now."""
        with StationClient(endpoint) as station:
            latest = _with_figures(station)
        status = latest.status
        if _source(latest) != self._source:
            raise StationError("The run has just changed its source or its place. Write the report again.")
        if not (latest.setup and latest.readings and status.blocks):
            raise StationError("No block has come from the front end yet. Write the report once one has.")
        source, setup, timeline = source_figure(latest), latest.setup, latest.timeline
        state = figures(latest, {}, {})[0].value
        facts = {
            "Source": f"{source.value}: {source.note}",
            "Scenario": status.scenario if status.source == "remote" else "",
            "Run": f"Up to {status.elapsed_s:.1f} s of {timeline.end_s:.1f} s. fdtwin report gives the whole."
            if timeline
            else f"So far, up to {local_time(datetime.now())}",
            "State": state if timeline else f"{state}; TX {status.tx}",
            "Calibration": status.calibration or "None",
        }
        sensing = {
            "target_model": "person" if setup.people else "point",
            "range_m": setup.range_m,
            "theta_deg": setup.theta_deg,
            "phi_deg": setup.phi_deg,
            "room_m": None if setup.room_m is None else setup.room_m.tolist(),
        }
        run = Run(
            status.scenario,
            facts,
            setup,
            latest.readings.figures,
            self.history,
            {"Design, as it is now": status.design, "Sensing": sensing},
            start_s=status.since_s if math.isfinite(status.since_s) and not timeline else 0.0,
            coverage="The figures count from the run's start, but the plots only from when it was watched.",
            warnings=[] if status.ended else warnings(latest),
            bookmarks=timeline.bookmarks if timeline else (),
            live=not timeline,
        )
        write_page(run, out)


def write_live_report(
    endpoint: str, out: str | os.PathLike[str], *, overwrite: bool = False, watch_s: float = 0.0
) -> Path:
    """Write the run so far of the controller at `endpoint` as one HTML page, and return its path.

    The figures are of the whole run. A controller remembers two minutes of the charts, but only the present
    places, so the floor plan has the paths of the `watch_s` seconds for which this call watches first.

    Raises `InputError` for a file that cannot be written, and `StationError` if there is nothing to report.
    """
    out, watched = Path(out), Watched()
    if not 0 <= watch_s < math.inf:
        raise InputError(f"watch_s is {watch_s}. Give the seconds to watch for, from 0 up.")
    check_page(out, overwrite)
    until_s = time.monotonic() + watch_s
    with StationClient(endpoint) as station:
        while True:
            news = _next(station, ())
            estimates, truths = filter(None, [news.estimate]), filter(None, [news.truth])
            watched.add(news, news.traces, news.truth_traces, estimates, truths, news.events)
            if time.monotonic() >= until_s:
                break
    watched.write(endpoint, out)
    return out


def _source(latest: Telemetry) -> tuple[str, float, int]:
    return latest.run, latest.status.since_s, latest.status.jumps


def _next(station: StationClient, extras: tuple[str, ...]) -> Telemetry:
    if news := station.watch(SILENCE_S, extras):
        return news
    raise StationError(f"The controller at {station.endpoint} does not answer. Check that it is running.")


def _with_figures(station: StationClient) -> Telemetry:
    """The first answer may hold figures that were worked out long ago, for another watcher."""
    news = _next(station, _READINGS)
    asked_s, deadline_s = news.status.elapsed_s, time.monotonic() + SILENCE_S
    while news.status.blocks and not (news.readings and news.readings.elapsed_s >= asked_s):
        if time.monotonic() > deadline_s:
            raise StationError(
                f"The controller at {station.endpoint} gives no figures. Write the report again."
            )
        news = _next(station, _READINGS)
        asked_s = min(asked_s, news.status.elapsed_s)
    return news
