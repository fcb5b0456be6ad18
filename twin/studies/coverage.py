"""The PEB over the paper's cone of positions, with one design held and with beams aimed at each place."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field

from hwif import Architecture
from hwif.arrays import Real
from twin.design import redesign
from twin.studies.cases import Case, bounds, measure, peb_scales, place_m
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.parameters import Parameters, Place, Several, Variant
from twin.studies.tables import Tables, column, grouped
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Section

_MAP = ("variant", "architecture", "beams")


class CoverageSection(Section):
    architectures: Several[Architecture] = ("fcps", "pcm")
    target: Place = (4.0, 30.0, 60.0)
    """Its θ is the cone's."""
    ue: Place = (5.0, 30.0, 120.0)
    points: Annotated[Count, Field(ge=2, le=500)] = 60
    """Along each side of the held design's map."""
    aimed_points: Annotated[Count, Field(ge=2, le=100)] = 9


class CoverageParameters(Parameters):
    study: CoverageSection = CoverageSection()


def plan(parameters: CoverageParameters) -> Iterator[Job]:
    study = parameters.study
    for variant, architecture in product(parameters.each_variant(), study.architectures):
        case = Case.of(parameters, variant, study.target, study.ue, architecture=architecture)
        label = {"variant": variant.name, "architecture": architecture, "max_peb_m": variant.max_peb_m}
        yield Job(Task(held, (case, _cells(variant, study.points))), [label | {"beams": "held"}])
        case = case.with_limits(objective="peb")
        ranges_m, phis_deg = _cells(variant, study.aimed_points)
        for range_m in ranges_m:
            labels = [label | {"beams": "aimed", "range_m": range_m, "phi_deg": phi} for phi in phis_deg]
            yield Job(Task(aimed, (case.for_any_target(), range_m, phis_deg)), labels, peb_scales(case))


def _cells(variant: Variant, count: int) -> tuple[list[float], list[float]]:
    """The centres of equal steps in range and in φ."""
    ranges_m, phis_deg = (
        np.linspace(*ends, 2 * count + 1)[1::2] for ends in (variant.range_m, variant.phi_deg)
    )
    return ranges_m.tolist(), phis_deg.tolist()


def held(case: Case, axes: tuple[list[float], list[float]]) -> list[Row]:
    problem = case.problem()
    result = case.solve(problem)
    ranges_m, phis_deg = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
    found = bounds(problem, result.beams, place_m(ranges_m, case.target[1], phis_deg))
    return [measure(case, problem, result) | {"cells": np.array([ranges_m, phis_deg, *found]).T.tolist()}]


def aimed(case: Case, range_m: float, phis_deg: list[float]) -> list[Row]:
    base = case.problem()
    problems = (replace(base, points_m=place_m(range_m, case.target[1], phi)[None]) for phi in phis_deg)
    return [measure(case, problem, redesign(problem, None, case.limits)) for problem in problems]


def tabulate(_: CoverageParameters, rows: list[Row]) -> Tables:
    names = ("range_m", "phi_deg", "peb_m", "peb_mixed")
    summary, cells = [], []
    for key, group in grouped(rows, *_MAP).items():
        label, first = dict(zip(_MAP, key, strict=True)), group[0]
        own = [{name: row.get(name) for name in names} for row in group]
        if "cells" in first:
            own = [dict(zip(names, cell, strict=True)) for cell in first["cells"]]
        cells += [label | cell for cell in own]
        summary.append(label | {"max_peb_m": first["max_peb_m"]} | _shares(own, first["max_peb_m"]))
        summary[-1] |= {
            status: sum(row["status"] == status for row in group) for status in ("infeasible", "failed")
        }
        if "cells" in first:
            summary[-1] |= {"target_peb_m": first["peb_m"], "rate_bps_hz": first["rate_bps_hz"]}
    return {"": summary, "-map": cells}


def _shares(cells: list[Row], limit_m: float) -> Row:
    """By area, which on a cone goes as the range. A cell that failed counts as outside any limit."""
    area = np.nan_to_num(column(cells, "range_m"), nan=1.0)

    def bound(key: str) -> Real:
        return np.asarray(np.nan_to_num(column(cells, key), nan=np.inf, posinf=np.inf))

    halves = np.quantile(bound("peb_m"), [0.5, 0.8], weights=area, method="inverted_cdf")
    return {
        "share": float(np.average(bound("peb_m") <= limit_m, weights=area)),
        "share_mixed": float(np.average(bound("peb_mixed") <= limit_m, weights=area)),
        "peb_50_m": float(halves[0]),
        "peb_80_m": float(halves[1]),
    }


COVERAGE = Study(
    CoverageParameters, plan, QUICK | {"study.points": 30, "study.aimed_points": 5}, tabulate, SET_BY_STUDY
)
