"""A run that is kept to be compared with. Its times count from its own start."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twin.errors import InputError
from twin.station import StationClient, Telemetry, Traces
from twin.station.traces import after, extended

# A device whose clock is further ahead of its blocks than this did not start it at zero.
_AHEAD_S = 1.0
_ALGORITHMS = {"fcps": "Algorithm 1", "pcm": "Algorithm 2"}


@dataclass(frozen=True, eq=False)
class Reference:
    """Its traces have the columns of a station's, or those of them that a log can give."""

    name: str
    traces: Traces
    truth_traces: Traces
    figures: Mapping[str, float]
    """Under the report's names. One that is not known is NaN, or left out."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Reference":
        """From a file that `fdtwin run --log` wrote. Raises `InputError`."""
        # Only now, since it brings the whole controller with it.
        from twin.session.log_reader import read_log

        run = read_log(path)
        traces = {"elapsed_s": run.time_s, "peb_m": run.peb_m, "rate_bps_hz": run.rate_bps_hz}
        return cls(Path(path).name, traces, {"elapsed_s": run.time_s, "error_m": run.error_m}, run.figures)

    @classmethod
    def keep(cls, endpoint: str) -> "Reference":
        """The present run of the controller at `endpoint`. Raises `StationError` without a controller."""
        histories: list[Traces] = [{}, {}]

        def whole(news: Telemetry) -> bool:
            for index, traces in enumerate((news.traces, news.truth_traces)):
                histories[index] = extended(histories[index], traces, math.inf)
            return news.readings is not None and news.status.blocks > 0

        with StationClient(endpoint) as station:
            return cls.of(station.wait_for(whole, extras=("readings",)), *histories)

    @classmethod
    def of(cls, latest: Telemetry, traces: Traces, truth_traces: Traces) -> "Reference":
        """From what a watcher has gathered. Raises `InputError` if the run has had no block."""
        start_s = run_start_s(latest)
        own, true = (
            after(each, max(start_s, latest.status.since_s) - 1e-9) for each in (traces, truth_traces)
        )
        if not (own and latest.status.blocks):
            raise InputError("There is no run to keep yet. Wait until the charts show one.")
        own, true = (
            {**each, "elapsed_s": each["elapsed_s"] - start_s} if each else {} for each in (own, true)
        )
        return cls(run_name(latest), own, true, dict(latest.readings.figures) if latest.readings else {})

    @property
    def span_s(self) -> tuple[float, float]:
        """The part of its run that the traces cover."""
        first_s, last_s = np.take(self.traces["elapsed_s"], [0, -1]).tolist()
        return first_s, last_s


def run_start_s(latest: Telemetry) -> float:
    """The `elapsed_s` at which the present run started, or was last restarted."""
    status, setup = latest.status, latest.setup
    if status.source == "recording" and latest.timeline:
        return latest.timeline.start_s
    run_s = status.time_s if math.isfinite(status.time_s) else status.elapsed_s
    if status.source == "remote" and setup:
        played_s = (status.blocks + status.blocks_lost) / setup.frame.blocks_per_s
        run_s = played_s if run_s > played_s + _AHEAD_S else run_s
    return status.elapsed_s - run_s


def run_name(latest: Telemetry) -> str:
    """What tells the present run from another: its source, its algorithm and its calibration."""
    status, setup = latest.status, latest.setup
    parts = [Path(status.scenario).name]
    if setup and status.source == "remote":
        parts = [f"{setup.capabilities.name} at {status.front_end}"]
    if setup and not setup.people:
        architecture, designer = setup.capabilities.tx.architecture, status.design.get("designer", "paper")
        named = _ALGORITHMS.get(architecture, architecture)
        parts.append(named if designer == "paper" else f"{architecture}, designer {designer}")
    if status.calibration:
        parts.append("calibrated")
    return ", ".join(filter(None, parts)) or "unnamed run"
