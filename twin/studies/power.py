"""The estimator's RMSE, the PEB and the rate against power, over random geometries and noise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field

from hwif import Architecture
from twin.physics import from_dbm
from twin.studies.cases import Case, measure
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.estimation import Bench, SearchSection, TrialParameters
from twin.studies.outcomes import summarise, trial
from twin.studies.parameters import Angle, Method, Several
from twin.studies.tables import Tables, grouped
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Decibels, Section

_CURVE = ("variant", "architecture", "method", "max_power_dbm")


class PowerSection(Section):
    architectures: Several[Architecture] = ("fda", "fcps", "pcm")
    methods: Several[Method] = ("proposed", "trace", "snr")
    powers_dbm: Several[Decibels] = (0.0, 12.0, 24.0, 36.0)
    geometries: Annotated[Count, Field(ge=1, le=10_000)] = 10
    draws: Annotated[Count, Field(ge=1, le=100_000)] = 50
    theta_deg: Angle = 30


class PowerParameters(TrialParameters):
    study: PowerSection = PowerSection()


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
        {key: row[key] for key in (*_CURVE, "geometry")} | {"draw": draw} | trial(row, draw)
        for row in rows
        for draw in range(draws)
    ]
    summary = [
        dict(zip(_CURVE, curve, strict=True)) | summarise(group, draws, parameters.seed)
        for curve, group in grouped(rows, *_CURVE).items()
    ]
    return {"": summary, "-designs": designs, "-trials": each}


POWER = Study(
    PowerParameters,
    plan,
    QUICK | {"study.geometries": 2, "study.draws": 15, "study.powers_dbm": [12, 24, 36]},
    tabulate,
    SET_BY_STUDY | {"design.max_power_dbm": "set study.powers_dbm"},
)
