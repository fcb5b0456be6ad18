"""What the live loop relies on."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from twin.design import Options, Uncertainty, design, redesign
from twin.design.baselines import trace_design
from twin.node.motion import Circle
from twin.physics import coupling, link, peb
from twin.physics.coupling import Coupling, prepared

LIVE = pytest.mark.parametrize(
    ("architecture", "limit_m", "loss"), [("fcps", 0.0085, 0.15), ("pcm", 0.025, 1.0)]
)


def at(problem, points_m):
    return replace(problem, points_m=points_m, reflectivity=problem.reflectivity[:1].repeat(len(points_m)))


def follow(problem, speed_m_s, steps):
    """Each period's problem and design along a circle, with noisy UE reports and 4 to 6 points."""
    circle, rng, result = (
        Circle(np.array([0.3, 2.8, 1.1]), 0.7, speed_m_s, 0.5),
        np.random.default_rng(0),
        None,
    )
    for step in range(steps):
        now = at(problem, circle.at(0.1 * (step + np.linspace(0, 1, 4 + step % 3))))
        now = replace(now, downlink=problem.radio.tx.steering(problem.ue_m + rng.normal(0, 0.01, 3)))
        result = redesign(now, result)
        yield now, result


@LIVE
@pytest.mark.parametrize("bits", [None, 5])
def test_warm_designs_follow_a_running_target(pose, audit, architecture, limit_m, loss, bits):
    losses, met = [], []
    for problem, result in follow(pose(architecture=architecture, peb=limit_m, phase_bits=bits), 2.0, 22):
        radiated, combiner = audit(problem, result)
        radio, strength = problem.radio, problem.reflectivity[0]
        losses.append(result.rate_bound_bps_hz - result.rate_bps_hz)
        met.append(result.peb_met)
        # The PEB must not rest on razor-thin nulls, nor the echo vanish.
        beside = problem.points_m[2] + 0.015 * np.vstack([np.eye(3), -np.eye(3)])
        assert np.median(peb(radio, radiated, combiner, beside, strength, 200)) < 1.15 * limit_m
        echo_w = link.power(strength * radio.echo(radiated, combiner, problem.points_m)).mean(-1)
        assert (200 * echo_w / radio.chain_noise_w).min() > 1e3
    assert result.algorithm == "warm start"
    assert np.mean(met) > 0.9
    assert np.mean(losses) < loss


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_under_hardware_errors_the_peb_is_minimised_steadily_above_the_floor(pose, audit, architecture):
    errors = Uncertainty(0.026, 0.026, 0.026, 1.6e-9)
    posed = pose(architecture=architecture, phase_bits=5, uncertainty=errors, min_rate_bps_hz=10)
    bounds_m = []
    for problem, result in follow(posed, 0.2, 8):
        audit(problem, result)
        assert result.rate_bps_hz >= 10
        bounds_m.append(result.peb_m)
    assert np.abs(np.diff(np.log(bounds_m))).max() < 0.05
    blind = redesign(replace(problem, uncertainty=Uncertainty()), None)
    with pytest.raises(AssertionError):
        audit(problem, blind)


@LIVE
def test_a_warm_start_survives_every_change(pose, audit, architecture, limit_m, loss):
    result = redesign(pose(architecture=architecture, peb=limit_m), None)
    for change in (
        {"peb": limit_m / 2},
        {"si_dbm": -45},
        {"ue": (2, 4, 2)},
        {"points": [(1.2, 2.6, 1.0), (-1, 2.5, 1.5)]},
        {"points": [(1.3, 2.6, 1.1), (-1, 2.5, 1.4)]},
        {"slots": 5},
        {"elements_per_chain": 160},
    ):
        problem = pose(**{"architecture": architecture, "peb": limit_m} | change)
        result = redesign(problem, result)
        audit(problem, result)
        assert result.peb_met, change
        assert result.rate_bps_hz > result.rate_bound_bps_hz - loss - 0.3, change


def test_redesigns_repeat_bit_for_bit_also_through_a_pickle(pose):
    problem = pose()
    first = redesign(problem, None)
    packed = pickle.dumps(first)
    assert len(packed) < 150_000
    moved = at(problem, problem.points_m + 0.1)
    one, other = redesign(moved, first), redesign(pickle.loads(pickle.dumps(moved)), pickle.loads(packed))
    assert pickle.dumps(first) == packed
    for name in ("tx", "precoder", "rx"):
        np.testing.assert_array_equal(getattr(one.beams, name), getattr(other.beams, name))


def test_meeting_the_limit_beats_a_higher_rate(pose):
    met, missed = redesign(pose(peb=0.001), None), redesign(pose(peb=0.001, min_rate_bps_hz=14.4), None)
    assert missed.rate_bps_hz > met.rate_bps_hz
    assert met.better_than(missed)
    assert met.better_than(None)
    assert not missed.better_than(met)
    assert not met.better_than(met)


def test_a_measured_si_channel_of_full_rank_is_used_whole(pose, audit):
    problem, rng = pose(si_dbm=-45), np.random.default_rng(0)
    channel = problem.si_channel
    assert Coupling(channel).right.shape[0] < 20
    channel += 1e-4 * rng.standard_normal((256, 512)).view(complex)
    probe = rng.standard_normal((1, 256))
    np.testing.assert_allclose(Coupling(channel).forward(probe), probe @ channel.T)
    result = redesign(problem, None)
    audit(problem, result)
    assert result.peb_met
    assert result.rate_bps_hz > result.rate_bound_bps_hz - 0.1


def test_a_redesign_needs_neither_cvxpy_nor_qt(pose):
    script = (
        "import pickle, sys; from twin.design import redesign;"
        "assert redesign(pickle.load(sys.stdin.buffer), None).peb_met;"
        "assert not {'cvxpy', 'PySide6'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(pose()), check=True)


@pytest.fixture
def factorings(monkeypatch):
    calls, factor = [], coupling._factor
    monkeypatch.setattr(coupling, "_factor", lambda matrix: calls.append(1) or factor(matrix))
    return calls


@pytest.mark.parametrize(("solve", "objective"), [(design, "pareto"), (trace_design, "isac")])
def test_a_design_factors_the_si_channel_once(pose, factorings, solve, objective):
    options = Options(objective=objective, starts=1, max_alternations=1, cold_evaluations=10)
    solve(pose(elements_per_chain=16), options)
    assert len(factorings) == 1


def test_redesigns_factor_an_unchanged_channel_no_more(pose, factorings):
    problem = pose(elements_per_chain=16)
    second = redesign(problem, redesign(problem, None))
    redesign(replace(problem, si_channel=problem.si_channel.copy()), second)
    assert len(factorings) == 1
    operator = prepared(problem.si_channel)
    for _ in range(2):
        redesign(replace(problem, si_channel=operator.matrix, coupling=operator), None)
    assert len(factorings) == 2


@pytest.mark.parametrize("source", ["previous", "own", "foreign"])
def test_stale_factors_are_never_used(pose, source):
    problem = pose(elements_per_chain=16)
    if source != "previous":
        matrix = problem.si_channel if source == "own" else problem.si_channel.copy()
        problem = replace(problem, coupling=Coupling(matrix))
    first = redesign(problem, None)
    problem.si_channel[7, 5] += 0.01
    fresh = redesign(replace(problem, coupling=None), pickle.loads(pickle.dumps(first)))
    np.testing.assert_array_equal(redesign(problem, first).beams.rx, fresh.beams.rx)
