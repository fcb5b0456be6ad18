"""A study of the user's own: a scenario, played for each value of one key and for several seeds."""

import hashlib
import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from twin.errors import InputError
from twin.scenario import Scenario, load
from twin.scenario.plugins import find_plugins
from twin.scenario.report import FIGURES
from twin.session import play
from twin.studies.definition import Study
from twin.studies.parameters import Several
from twin.studies.tables import Tables, column, grouped
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Section
from twin.support.tomlfile import Overrides, parse_overrides

# Wall times would make the results depend on the cluster.
_REPEATABLE = tuple(name for name in FIGURES if name not in ("wall_s", "design_ms_median", "latency_ms_p99"))


class SweepSection(Section):
    scenario: str = "lab"
    key: str = "design.max_peb_m"
    values: Several[Any] = (0.003, 0.005, 0.01, 0.02)
    seeds: Annotated[Count, Field(ge=1, le=10_000)] = 3
    """How many, counting up from the scenario's own."""
    plot: Several[str] = ("track_rmse_m", "rate_bps_hz", "track_held", "peb_met")

    @field_validator("plot")
    @classmethod
    def _figures(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if unknown := [name for name in names if name not in _REPEATABLE]:
            raise ValueError(f"{unknown[0]!r} cannot be plotted; use any of: {', '.join(_REPEATABLE)}")
        return names


class _Own(Section):
    study: SweepSection = SweepSection()


class SweepParameters(_Own):
    seed: int
    scenario: Scenario


@dataclass(frozen=True)
class _Sweep(Study):
    def parameters(self, name: str, overrides: Overrides, quick: bool) -> SweepParameters:
        """Keys under `study` are the sweep's own, and all others the scenario's."""
        pairs = parse_overrides(overrides)
        own = {key: value for key, value in pairs if key.partition(".")[0] == "study"}
        if "study.key" in own and "study.values" not in own:
            raise InputError(f"study {name}: study.values: give the values of {own['study.key']} as a list.")
        study = super().parameters(name, own, quick).study
        scenario = load(study.scenario, {key: value for key, value in pairs if key not in own})
        if quick and "duration_s" not in dict(pairs):
            scenario = scenario.with_overrides({"duration_s": min(scenario.duration_s, 2)})
        return SweepParameters(study=study, seed=scenario.seed, scenario=scenario)


def plan(parameters: SweepParameters) -> Iterator[Job]:
    study = parameters.study
    for value in study.values:
        varied = parameters.scenario.with_overrides({study.key: value})
        varied.check_trackable()
        # A file that was edited must not be answered from the journal.
        files = [hashlib.sha256(path.read_bytes()).hexdigest() for path in _inputs(varied) if path.is_file()]
        shown = json.dumps(value, default=str) if isinstance(value, list | dict | bool) else value
        for seed in range(varied.seed, varied.seed + study.seeds):
            label = {"key": study.key, "value": shown, "seed": seed}
            yield Job(Task(played, (varied.with_overrides({"seed": seed}), files)), [label])


def _inputs(scenario: Scenario) -> list[Path]:
    """The files that a run's result depends on, those of its plug-ins included."""
    # A calibration that cannot be read fails its own runs, not the whole study.
    settings = scenario.with_overrides({"calibration": None}).settings
    modules = (sys.modules.get(plugin.__module__) for plugin in find_plugins(settings))
    return scenario.files + [Path(file) for module in modules if (file := getattr(module, "__file__", None))]


def played(scenario: Scenario, _files: list[str]) -> list[Row]:
    report = play(scenario)
    figures = {name: getattr(report, name) for name in _REPEATABLE}
    return [{"status": "ok" if report.passed else "unmet", **figures, "unmet": "; ".join(report.unmet)}]


def tabulate(_: SweepParameters, rows: list[Row]) -> Tables:
    summary = []
    for (key, value), group in grouped(rows, "key", "value").items():
        row = {"key": key, "value": value, "runs": len(group)}
        row |= {status: sum(run["status"] == status for run in group) for status in ("unmet", "failed")}
        row["untracked"] = sum(run["status"] != "failed" and run["acquired_s"] is None for run in group)
        for name in _REPEATABLE:
            known = (values := column(group, name))[~np.isnan(values)]
            row[name] = float(known.mean()) if len(known) else None
        summary.append(row)
    return {"": summary, "-runs": rows}


SWEEP = _Sweep(_Own, plan, {"study.values": [0.005, 0.02], "study.seeds": 2}, tabulate)
