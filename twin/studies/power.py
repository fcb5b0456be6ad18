"""The estimator's RMSE, the PEB and the rate against power, over random geometries and noise."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hwif import Architecture
from hwif.arrays import Real
from twin.physics import from_dbm
from twin.studies.cases import Case, measure
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.estimation import Bench, SearchSection
from twin.studies.parameters import Angle, Method, Parameters, Several
from twin.studies.tables import Tables, column, grouped
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Decibels, Section

OUTLIER = 4.0
"""A fix is an outlier if its error exceeds this many times the estimator's bound."""
_RESAMPLES = 2000
_CURVE = ("variant", "architecture", "method", "max_power_dbm")


class PowerSection(Section):
    architectures: Several[Architecture] = ("fda", "fcps", "pcm")
    methods: Several[Method] = ("proposed", "trace", "snr")
    powers_dbm: Several[Decibels] = (0.0, 12.0, 24.0, 36.0)
    geometries: Annotated[Count, Field(ge=1, le=10_000)] = 10
    draws: Annotated[Count, Field(ge=1, le=100_000)] = 50
    theta_deg: Angle = 30


class PowerParameters(Parameters):
    study: PowerSection = PowerSection()
    search: SearchSection = SearchSection()

    @model_validator(mode="after")
    def _two_cycles(self) -> Self:
        if self.frame.symbols < (least := 2 * self.frame.slots * (self.frame.dwell or 1)):
            raise ValueError(f"frame.symbols: the estimator needs two cycles of slots; use at least {least}")
        return self


def curves(architectures: tuple[Architecture, ...], methods: tuple[Method, ...]) -> list[tuple[str, Method]]:
    """The baselines are for analog networks. A digital array has them only if nothing else is asked for."""
    pairs = list(product(architectures, methods))
    return [pair for pair in pairs if pair[0] != "fda" or pair[1] == "proposed"] or list(pairs)


def plan(parameters: PowerParameters) -> Iterator[Job]:
    study = parameters.study
    powers_dbm = sorted(study.powers_dbm)
    for variant, (architecture, method), geometry in product(
        parameters.each_variant(), curves(study.architectures, study.methods), range(study.geometries)
    ):
        rng = np.random.default_rng([parameters.seed, geometry])
        target, ue = (
            (rng.uniform(*variant.range_m), study.theta_deg, rng.uniform(*variant.phi_deg)) for _ in range(2)
        )
        case = replace(Case.of(parameters, variant, target, ue, architecture=architecture), method=method)
        place = {"range_m": target[0], "phi_deg": target[2], "ue_range_m": ue[0], "ue_phi_deg": ue[2]}
        labels = [
            dict(zip(_CURVE, (variant.name, architecture, method, power), strict=True), geometry=geometry)
            | place
            for power in powers_dbm
        ]
        arguments = (case, powers_dbm, parameters.search, geometry, study.draws)
        yield Job(Task(trials, arguments), labels)


def trials(
    case: Case, powers_dbm: list[float], search: SearchSection, geometry: int, draws: int
) -> list[Row]:
    base, rows = case.problem(), []
    bench = Bench(case, base, search)
    for power_dbm in powers_dbm:
        problem = replace(base, max_power_w=from_dbm(power_dbm))
        result = case.solve(problem)
        # Every method hears the same noise at a given power.
        rng = np.random.default_rng([case.seed, geometry, round(1000 * (power_dbm + 300))])
        found = bench.trials(result.beams, draws, rng)
        rows.append(measure(case, problem, result) | vars(found) | {"blind_m": bench.blind_m})
    return rows


def tabulate(parameters: PowerParameters, rows: list[Row]) -> Tables:
    draws = parameters.study.draws
    designs = [{key: value for key, value in row.items() if key != "errors_m"} for row in rows]
    each = [
        {key: row[key] for key in (*_CURVE, "geometry")} | {"draw": draw} | _trial(row, draw)
        for row in rows
        for draw in range(draws)
    ]
    summary = [
        dict(zip(_CURVE, curve, strict=True)) | _summary(group, draws, parameters.seed)
        for curve, group in grouped(rows, *_CURVE).items()
    ]
    return {"": summary, "-designs": designs, "-trials": each}


def _trial(row: Row, draw: int) -> Row:
    if row["status"] == "failed":
        return {"outcome": "failed", "error_m": math.nan}
    if (error_m := row["errors_m"][draw]) is None:
        return {"outcome": "missed", "error_m": row["blind_m"]}
    return {"outcome": "outlier" if error_m > OUTLIER * row["bound_m"] else "found", "error_m": error_m}


def _summary(group: list[Row], draws: int, seed: int) -> Row:
    """One point of a curve. Only a trial that failed, and so has no figure, is outside the averages."""
    outcomes = [_trial(row, draw)["outcome"] for row in group for draw in range(draws)]
    counts: Row = {
        "trials": len(outcomes),
        "infeasible": draws * sum(row["status"] == "infeasible" for row in group),
        "missed": outcomes.count("missed"),
        "outliers": outcomes.count("outlier"),
        "failed": outcomes.count("failed"),
    }
    if not (group := [row for row in group if row["status"] != "failed"]):
        return counts
    squared = np.array([[_trial(row, draw)["error_m"] ** 2 for draw in range(draws)] for row in group])
    rng = np.random.default_rng(seed)
    # Trials of one geometry are not independent, so whole geometries are resampled; a lone one's draws are.
    errors = squared.mean(1) if len(group) > 1 else squared[0]
    rates = column(group, "rate_bps_hz")
    return (
        counts
        | _interval("rmse", "_m", errors, rng, 0.5)
        | {key: math.sqrt(np.mean(column(group, key) ** 2)) for key in ("peb_m", "peb_mixed", "bound_m")}
        | {"peb_median_m": float(np.median(column(group, "peb_m")))}
        | _interval("rmse_over_bound", "", errors / column(group, "bound_m") ** 2, rng, 0.5)
        | _interval("rate", "_bps_hz", rates, rng, 1.0)
    )


def _interval(name: str, unit: str, values: Real, rng: np.random.Generator, exponent: float) -> Row:
    """A mean to the power of `exponent`, with its 95% bootstrap interval."""
    means = [values[rng.integers(len(values), size=len(values))].mean() for _ in range(_RESAMPLES)]
    figures = np.array([values.mean(), *np.quantile(means, [0.025, 0.975], method="nearest")]) ** exponent
    return {f"{name}{end}{unit}": float(x) for end, x in zip(("", "_low", "_high"), figures, strict=True)}


POWER = Study(
    PowerParameters,
    plan,
    QUICK | {"study.geometries": 2, "study.draws": 15, "study.powers_dbm": [12, 24, 36]},
    tabulate,
    SET_BY_STUDY | {"design.max_power_dbm": "set study.powers_dbm"},
)
