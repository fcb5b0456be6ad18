from dataclasses import replace

import numpy as np
import pytest

from tests.studies.rig import CHEAP
from twin.design import design
from twin.design.baselines import TraceEcho, snr_design, trace_design
from twin.design.formulation.echo import Echo
from twin.physics import peb, self_interference
from twin.studies.cases import Case
from twin.studies.runner import find


def case_of(**node):
    parameters = find("power").parameters("power", CHEAP | {"node.elements_per_chain": 32}, True)
    return Case.of(parameters, next(parameters.each_variant()), (2.0, 60.0, 60.0), (4.0, 80.0, 110.0), **node)


@pytest.mark.parametrize("baseline", [snr_design, trace_design])
@pytest.mark.parametrize(
    "node",
    [{"architecture": "fcps"}, {"architecture": "pcm", "phase_bits": 4}, {"architecture": "fda"}],
    ids=lambda node: node["architecture"],
)
def test_a_baseline_keeps_the_limits_and_reports_its_true_peb(baseline, node):
    case = case_of(**node)
    problem = case.problem()
    result = baseline(problem, case.limits)
    tx, rx, beams = problem.radio.tx.panel, problem.radio.rx.panel, result.beams
    radiated, combiner = tx.radiate(beams.tx, beams.precoder), rx.matrix(beams.rx)
    assert beams.tx == pytest.approx(tx.nearest(beams.tx))
    assert (abs(radiated) ** 2).sum(-1).max() <= problem.max_power_w
    assert (abs(self_interference(problem.si_channel, radiated, combiner)) ** 2).sum(-1).max() <= 1e-6
    true_m = peb(problem.radio, radiated, combiner, problem.points_m, case.reflectivity, 200)[0]
    assert result.peb_m == pytest.approx(true_m, rel=1e-4)
    assert "reconstruction" in result.algorithm


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_the_snr_baseline_is_no_straw_man(architecture):
    case = case_of(architecture=architecture)
    problem = case.problem()
    least_m = design(problem, case.with_limits(objective="peb").limits).peb_m
    problem = replace(problem, max_peb_m=8 * least_m)
    result, proposed = snr_design(problem, case.limits), design(problem, case.limits)
    assert result.peb_met
    assert proposed.rate_bps_hz - 1 < result.rate_bps_hz < proposed.rate_bps_hz


@pytest.mark.parametrize("units", [0, 1])
def test_the_trace_bound_lies_below_the_peb_and_its_gradient_is_exact(units):
    problem, rng = case_of().problem(), np.random.default_rng(0)
    first, radiated, step = rng.standard_normal((3, 4, 128)).view(complex)
    weights, echo = np.exp(2j * np.pi * rng.random((4, 2, 64))), TraceEcho(problem, units)
    echo(first, weights)
    value, pullback = echo(radiated, weights)
    assert value < Echo(problem)(radiated, weights)[0]
    slope = (echo(radiated + 1e-5 * step, weights)[0] - echo(radiated - 1e-5 * step, weights)[0]) / 2e-5
    assert (pullback(np.ones(1))[0] * step).real.sum() == pytest.approx(slope[0], rel=1e-4)
