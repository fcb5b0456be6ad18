"""What a run achieved, and what a scenario expects of it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Self

from pydantic import model_validator

from twin.support.section import Number, Section

REPORT_FORMAT = 1


@dataclass(frozen=True)
class TargetReport:
    """One true target's figures, counted from when it first had a track."""

    acquired_s: float | None
    track_held: float | None
    track_rmse_m: float | None
    peb_met: float | None


@dataclass(frozen=True)
class Report:
    """A figure is None where it needs a truth that the front end lacks, or has nothing to count."""

    blocks: int
    blocks_lost: int
    sim_s: float
    wall_s: float
    acquired_s: float | None
    tracks: int
    """How many were ever confirmed."""
    track_held: float | None
    track_rmse_m: float | None
    track_false: float | None
    """Share of blocks with a track that is on no target."""
    fix_error_over_bound: float | None
    peb_met: float | None
    rate_bps_hz: float | None
    power_max_dbm: float | None
    si_analog_max_dbm: float | None
    si_residual_over_noise_db: float | None
    designs: int
    design_ms_median: float | None
    latency_ms_p99: float | None
    ospa_m: float | None = None
    """Mean over the whole run of the OSPA distance, of order 2 and cut off at 0.25 m, or 0.5 m for bodies."""
    identity_switches: int | None = None
    """How often a target passed from one track to another."""
    reacquired_s: float | None = None
    """The longest wait for a fix after a target's echo came back."""
    targets: tuple[TargetReport, ...] = ()
    unmet: tuple[str, ...] = ()
    """A sentence for each expectation that was not met."""
    gospa_m: float | None = None
    """Mean over the whole run of the GOSPA distance, with α = 2 and the order and cut-off of `ospa_m`."""
    rate_in_sight_bps_hz: float | None = None
    """The mean rate over the blocks in which, by the truth, nothing hides the UE."""

    @property
    def passed(self) -> bool:
        return not self.unmet

    def to_json(self) -> str:
        return json.dumps({"format": REPORT_FORMAT, **asdict(self)}, indent=2, allow_nan=False) + "\n"


FIGURES = tuple(field.name for field in fields(Report) if field.name not in ("targets", "unmet"))
"""The fields that `[expect]` can bound."""


def figures_of(report: Report) -> dict[str, float]:
    """The report's `FIGURES` by name, with NaN for those that are not known."""
    values = {name: getattr(report, name) for name in FIGURES}
    return {name: math.nan if value is None else float(value) for name, value in values.items()}


class Bound(Section):
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("there is no bound; give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min = {self.min:g} is above max = {self.max:g}; swap them")
        return self


def unmet(report: Report, expect: Mapping[str, Bound]) -> tuple[str, ...]:
    """A sentence for each bound that `report` breaks. A figure that is None breaks its bound."""
    sentences = []
    for name, bound in expect.items():
        value = getattr(report, name)
        if value is None and name.startswith("rate_"):
            sentences.append(f"{name} was not measured: there was no UE, or nothing says what it received")
        elif value is None:
            sentences.append(f"{name} was not measured: there was no track, or the front end has no truth")
        elif bound.min is not None and value < bound.min:
            sentences.append(f"{name} is {value:.6g}, below the expected minimum of {bound.min:g}")
        elif bound.max is not None and value > bound.max:
            sentences.append(f"{name} is {value:.6g}, above the expected maximum of {bound.max:g}")
    return tuple(sentences)
