"""The boundary between rate and PEB: by architecture and baseline, by SI limit, and by chain counts."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Any

from pydantic import Field

from hwif import Architecture
from twin.studies.cases import Case, measure, peb_scales
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.parameters import Method, Parameters, Place, Several, Variant
from twin.studies.power import curves
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Decibels, Number, Section

_Chains = Several[Annotated[Count, Field(ge=1, le=64)]]


class BoundarySection(Section):
    architectures: Several[Architecture] = ("fcps", "pcm")
    target: Place = (4.0, 30.0, 60.0)
    ue: Place = (5.0, 30.0, 120.0)
    peb_factors: Several[Annotated[Number, Field(gt=1, le=1e6)]] = (1.1, 1.4, 2.0, 4.0, 10.0, 30.0)
    """The PEB limits along a curve, over its least PEB."""
    weights: Several[Annotated[Number, Field(ge=0, le=1)]] | None = None
    """The paper's ν. If given, they trace the proposed design's curves in place of the limits."""


class MethodsSection(BoundarySection):
    architectures: Several[Architecture] = ("fda", "fcps", "pcm")
    methods: Several[Method] = ("proposed", "trace", "snr")


class SiSection(BoundarySection):
    si_limits_dbm: Several[Decibels] = (-20.0, -30.0, -40.0, -70.0)


class ChainsSection(BoundarySection):
    tx_chains: _Chains = (2, 4, 6)
    rx_chains: _Chains = (2, 4, 6)


class MethodsParameters(Parameters):
    study: MethodsSection = MethodsSection()


class SiParameters(Parameters):
    study: SiSection = SiSection()


class ChainsParameters(Parameters):
    study: ChainsSection = ChainsSection()


def plan_methods(parameters: MethodsParameters) -> Iterator[Job]:
    study = parameters.study
    pairs = curves(study.architectures, study.methods)
    for variant, architecture in product(parameters.each_variant(), study.architectures):
        if methods := [method for each, method in pairs if each == architecture]:
            yield _job(parameters, study, variant, {"architecture": architecture}, methods)


def plan_si(parameters: SiParameters) -> Iterator[Job]:
    study = parameters.study
    for variant, architecture, limit in product(
        parameters.each_variant(), study.architectures, study.si_limits_dbm
    ):
        yield _job(parameters, study, variant, {"architecture": architecture}, ["proposed"], max_si_dbm=limit)


def plan_chains(parameters: ChainsParameters) -> Iterator[Job]:
    study, node = parameters.study, parameters.node
    counts = [(tx, node.rx_chains) for tx in study.tx_chains] + [
        (node.tx_chains, rx) for rx in study.rx_chains
    ]
    for variant, architecture, (tx, rx) in product(
        parameters.each_variant(), study.architectures, dict.fromkeys(counts)
    ):
        hardware = {"architecture": architecture, "tx_chains": tx, "rx_chains": rx}
        yield _job(parameters, study, variant, hardware, ["proposed"])


def _job(
    parameters: Parameters,
    study: BoundarySection,
    variant: Variant,
    hardware: Row,
    methods: list[Method],
    **limits: Any,
) -> Job:
    case = Case.of(parameters, variant, study.target, study.ue, **hardware).with_limits(**limits)
    factors, weights = sorted(study.peb_factors), sorted(study.weights or ())
    points: list[Row] = []
    for method in methods:
        steps: list[Row] = [{"objective": "isac", "peb_factor": factor} for factor in factors]
        if method == "proposed":
            steps = [{"objective": "pareto", "weight": weight} for weight in weights] or steps
            steps = [{"objective": "peb"}, *steps, {"objective": "rate"}]
        points += [{"method": method} | step for step in steps]
    labels = [{"variant": variant.name} | hardware | limits | point for point in points]
    return Job(Task(boundary, (case.for_any_target(), points)), labels, peb_scales(case))


def boundary(case: Case, points: list[Row]) -> list[Row]:
    """The most rate within a PEB limit is a point of the boundary, and limits space the points evenly."""
    base = case.problem()
    ends = {end: case.with_limits(objective=end).solve(base) for end in ("rate", "peb")}
    rate, peb = ends.values()
    if not math.isfinite(peb.peb_m):
        raise ValueError("no beams identify the target's position; add elements, chains or slots")
    base = replace(base, pareto_ends=((rate.rate_bps_hz, rate.peb_m), (peb.rate_bps_hz, peb.peb_m)))
    rows = []
    for point in points:
        step = replace(case, method=point["method"])
        step = step.with_limits(objective=point["objective"], pareto_weight=point.get("weight", 0.5))
        problem = replace(base, max_peb_m=peb.peb_m * point.get("peb_factor", 1))
        result = ends.get(point["objective"]) or step.solve(problem)
        rows.append(measure(step, problem, result))
        if "peb_factor" in point:
            rows[-1]["limit_m"] = problem.max_peb_m
    return rows


_QUICK = QUICK | {"study.peb_factors": [1.2, 2, 5, 20]}
_DEFAULTS = {"design.max_power_dbm": 36}
_SWEPT = SET_BY_STUDY | {
    "design.pareto_weight": "set study.weights",
    "design.max_peb_m": "set study.peb_factors",
}

PARETO = Study(MethodsParameters, plan_methods, _QUICK, swept=_SWEPT, defaults=_DEFAULTS)
PARETO_SI = Study(
    SiParameters,
    plan_si,
    _QUICK | {"study.si_limits_dbm": [-30, -70]},
    swept=_SWEPT | {"design.max_si_dbm": "set study.si_limits_dbm"},
    defaults=_DEFAULTS,
)
PARETO_CHAINS = Study(
    ChainsParameters,
    plan_chains,
    _QUICK | {"study.tx_chains": [2, 4], "study.rx_chains": [2, 4]},
    swept=_SWEPT,
    defaults=_DEFAULTS,
)
