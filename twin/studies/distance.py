"""The best PEB and the best rate against range, each designed for alone."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated

from pydantic import Field

from hwif import Architecture
from twin.studies.cases import Case, measure, peb_scales
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.parameters import Angle, Parameters, Range, Several
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Section


class DistanceSection(Section):
    architectures: Several[Architecture] = ("fda", "fcps", "pcm")
    elements_per_chain: Several[Annotated[Count, Field(ge=1)]] = (128, 256, 512)
    ranges_m: Several[Range] = (2.0, 5.0, 10.0, 20.0, 50.0)
    theta_deg: Angle = 30
    phi_deg: Angle = 60


class DistanceParameters(Parameters):
    study: DistanceSection = DistanceSection()


def plan(parameters: DistanceParameters) -> Iterator[Job]:
    study = parameters.study
    for variant, architecture, elements, objective, range_m in product(
        parameters.each_variant(),
        study.architectures,
        study.elements_per_chain,
        ("peb", "rate"),
        study.ranges_m,
    ):
        place = (range_m, study.theta_deg, study.phi_deg)
        hardware: Row = {"architecture": architecture, "elements_per_chain": elements}
        # The UE has one antenna, so its rate is the same wherever the noise arises.
        shared = replace(variant, node=parameters.node) if objective == "rate" else variant
        case = Case.of(parameters, shared, place, place, **hardware).with_limits(objective=objective)
        label = {"variant": variant.name, **hardware, "objective": objective, "range_m": range_m}
        yield Job(Task(best, (case.for_any_target(),)), [label], peb_scales(case))


def best(case: Case) -> list[Row]:
    problem = case.problem()
    row = measure(case, problem, case.solve(problem))
    unsought = ("peb_m", "peb_mixed") if case.limits.objective == "rate" else ("rate_bps_hz",)
    return [{key: value for key, value in row.items() if key not in unsought}]


DISTANCE = Study(
    DistanceParameters,
    plan,
    QUICK | {"study.elements_per_chain": [128, 256], "study.ranges_m": [2, 10, 50]},
    swept=SET_BY_STUDY | {"node.elements_per_chain": "set study.elements_per_chain"},
)
