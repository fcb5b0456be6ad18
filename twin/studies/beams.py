"""The sensing beams' gain about a near target and a far one."""

from collections.abc import Iterator
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field

from hwif import Architecture, Beams
from hwif.arrays import Real
from twin.physics import Radio
from twin.physics.link import power
from twin.studies.cases import Case, measure, peb_scales, place_m
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.parameters import Parameters, Place, Ranges
from twin.studies.tables import Tables
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Section

_THETA_SPAN_DEG = 12
_RAY_POINTS = 400


class BeamsSection(Section):
    architecture: Architecture = "pcm"
    near: Place = (2.0, 30.0, 60.0)
    far: Place = (40.0, 30.0, 60.0)
    range_m: Ranges = (0.5, 100.0)
    """What the maps span."""
    points: Annotated[Count, Field(ge=3, le=500)] = 81
    """Along each side of a map."""


class BeamsParameters(Parameters):
    study: BeamsSection = BeamsSection()


def plan(parameters: BeamsParameters) -> Iterator[Job]:
    study = parameters.study
    for variant, (field, place) in product(
        parameters.each_variant(), (("near", study.near), ("far", study.far))
    ):
        case = Case.of(parameters, variant, place, place, architecture=study.architecture)
        case = case.with_limits(objective="peb")
        label = {"variant": variant.name, "architecture": study.architecture, "field": field}
        task = Task(patterns, (case.for_any_target(), study.range_m, study.points))
        yield Job(task, [label | {"target_range_m": place[0]}], peb_scales(case))


def patterns(case: Case, range_m: tuple[float, float], points: int) -> list[Row]:
    problem, (_, theta, phi) = case.problem(), case.target
    result = case.solve(problem)
    ranges_m = np.geomspace(*range_m, points)
    cuts = {
        "azimuth": np.meshgrid(ranges_m, theta, np.linspace(1, 179, points)),
        "elevation": np.meshgrid(ranges_m, theta + _THETA_SPAN_DEG * np.linspace(-1, 1, points), phi),
    }
    cells = []
    for cut, grid in cuts.items():
        places = np.reshape(grid, (3, -1))
        gains = gains_db(problem.radio, result.beams, place_m(*places))
        cells += [[cut, *values] for values in np.vstack([places, gains.round(3)]).T.tolist()]
    row = measure(case, problem, result) | {"cells": cells}
    ray_m = np.geomspace(*range_m, _RAY_POINTS)
    along = gains_db(problem.radio, result.beams, place_m(ray_m, theta, phi))
    for name, gain in (("rx", along[1]), ("two_way", along[2])):
        lit_m = ray_m[gain >= -3]
        row |= {f"{name}_from_m": float(lit_m[0]), f"{name}_to_m": float(lit_m[-1])}
    return [row]


def gains_db(radio: Radio, beams: Beams, points_m: Real) -> Real:
    """The TX, RX and two-way gains (3, point) over the slots, each below its peak and without path loss."""
    radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
    parts = []
    for some_m in np.array_split(points_m, len(points_m) // 256 + 1):
        outward, back = radio.tx.steering(some_m), radio.rx.steering(some_m)
        tx = np.abs(radiated @ outward.T) ** 2 / power(outward)
        rx = np.array([power(radio.rx.panel.combine(gains, back)) for gains in beams.rx]) / power(back)
        parts.append([tx.sum(0), rx.sum(0), (tx * rx).sum(0)])
    gains = np.concatenate(parts, axis=1)
    return np.asarray(10 * np.log10(gains / gains.max(1, keepdims=True) + 1e-30))


def tabulate(_: BeamsParameters, rows: list[Row]) -> Tables:
    names = ("cut", "range_m", "theta_deg", "phi_deg", "tx_gain_db", "rx_gain_db", "two_way_gain_db")
    cells = [
        {"variant": row["variant"], "field": row["field"]} | dict(zip(names, cell, strict=True))
        for row in rows
        for cell in row.get("cells", ())
    ]
    return {"": [{key: value for key, value in row.items() if key != "cells"} for row in rows], "-map": cells}


BEAMS = Study(
    BeamsParameters,
    plan,
    QUICK | {"study.points": 41},
    tabulate,
    SET_BY_STUDY | {"node.architecture": "set study.architecture"},
)
