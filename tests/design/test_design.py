"""Whole designs, through the public API."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from twin.design import Options, Uncertainty, design, redesign
from twin.errors import InputError
from twin.physics import from_dbm, link

BRIEF = Options(max_alternations=1, starts=2, cold_evaluations=100)


@pytest.mark.parametrize("index", range(10))
def test_design_cases_reach_the_best_known_rate(shared, pose, audit, index):
    case = json.loads((shared / "cases" / "design-cases.json").read_text())[index]
    problem = pose(
        case["target_m"],
        case["ue_m"],
        case["max_peb_m"],
        case["max_si_dbm"],
        tx_chains=case["chains"],
        rx_chains=case["chains"],
        absorption_db_per_km=0,
        **{key: case[key] for key in ("architecture", "elements_per_chain", "phase_range_deg")},
    )
    result = design(problem)
    audit(problem, result)
    assert result.peb_met
    assert result.rate_bps_hz >= case["best_known_rate"] - 0.03
    assert result.rate_bound_bps_hz <= case["unconstrained_rate"] + 0.005


@pytest.mark.parametrize("seed", range(48))
def test_no_design_breaks_a_limit_or_overstates_itself(pose, audit, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def places(*shape):
        return rng.uniform([-3, 0.5, -1], [3, 6, 3], (*shape, 3))

    rx_chains = pick(1, 2, 3)
    problem = pose(
        places(pick(1, 1, 3)),
        places(),
        10 ** rng.uniform(-3, 0),
        rng.uniform(-75, -20),
        rng.uniform(0, 36),
        architecture=("fcps", "pcm", "pcps", "fda")[seed % 4],
        tx_chains=pick(1, 2, 3),
        rx_chains=rx_chains,
        elements_per_chain=pick(4, 15, 40),
        phase_range_deg=pick(360, 360, 180, 90),
        phase_bits=pick(None, None, 1, 3, 6),
        pattern_exponent=pick(0, 0, 2),
        antenna_noise_dbm=pick(None, -84),
        slots=pick(3, 4, 5) if rx_chains < 3 else pick(1, 4),
        min_rate_bps_hz=pick(0, 0, 5, 30),
        uncertainty=pick(Uncertainty(), Uncertainty(), Uncertainty(0.003, 0.02, 0.02, 1e-9)),
    )
    options = BRIEF.model_copy(
        update={
            "objective": pick("isac", "isac", "isac", "rate", "peb", "pareto"),
            "full_problem": pick(False, False, True),
            "initialisation": pick("matched", "random"),
        }
    )
    result = design(problem, options, refine=pick(True, True, False), seed=seed)
    audit(problem, result)
    moved = replace(problem, points_m=problem.points_m + rng.normal(0, 0.1, 3))
    audit(moved, redesign(moved, result, options))


@pytest.mark.parametrize(
    ("node", "loss"),
    [
        ({"architecture": "pcps"}, 0.05),
        ({"architecture": "fda", "peb": 0.05}, 0.1),
        ({"tx_chains": 3, "rx_chains": 1, "peb": 0.05}, 0.05),
        ({"architecture": "pcm", "tx_chains": 1, "rx_chains": 3}, 0.1),
        ({"phase_bits": 5}, 0.02),
        ({"phase_bits": 2}, 0.3),
        ({"architecture": "pcm", "phase_bits": 4}, 0.1),
        ({"antenna_noise_dbm": -84, "peb": 0.08}, 0.2),
    ],
    ids=str,
)
def test_other_hardware_meets_the_limit_near_the_rate_bound(pose, audit, node, loss):
    problem = pose(**{"peb": 0.025, "si_dbm": -40} | node)
    result = design(problem, BRIEF)
    audit(problem, result)
    assert result.peb_met
    assert result.rate_bps_hz > result.rate_bound_bps_hz - loss


@pytest.mark.parametrize(("architecture", "loss"), [("fcps", 0.05), ("pcm", 0.9)])
def test_a_tight_si_limit_is_met_by_nulls_even_level_with_the_panels(pose, audit, architecture, loss):
    problem = pose((-1, 3, 0.2), (3, 3, 0.3), 0.005, -50, 36, architecture=architecture)
    result = design(problem, BRIEF)
    audit(problem, result)
    assert result.peb_met
    matched = link.matched_rate(problem.downlink, problem.max_power_w, problem.radio.ue_noise_w)
    assert result.rate_bps_hz > matched - loss


def test_the_limit_covers_four_targets(pose, audit):
    problem = pose([(1, 3, 1), (-1, 2, 0.3), (0, 4, 2), (2, 2, 2)], peb=0.025)
    result = design(problem, BRIEF)
    audit(problem, result)
    assert result.peb_met
    assert result.rate_bps_hz > result.rate_bound_bps_hz - 0.5


def test_the_full_problem_holds_whatever_the_phase_of_the_ue_echo(pose, audit):
    problem = pose(ue=(1.0, 2.6, 1.0), peb=0.004, si_dbm=-40, ue_reflectivity=3000.0)
    echo = problem.ue_reflectivity * np.outer(problem.radio.rx.steering(problem.ue_m), problem.downlink)

    def worst_w(options):
        result = design(problem, options)
        assert result.peb_met
        beams = audit(problem, result)
        turns = np.exp(1j * np.linspace(0, 2 * np.pi, 32))
        analog = max(
            link.power(link.self_interference(problem.si_channel + t * echo, *beams)).max() for t in turns
        )
        return analog, link.power(link.self_interference(echo, *beams)).max()

    assert worst_w(BRIEF)[0] > problem.max_si_w
    analog_w, digital_w = worst_w(BRIEF.model_copy(update={"full_problem": True, "max_residual_dbm": -55}))
    assert analog_w <= problem.max_si_w
    assert digital_w <= from_dbm(-55)


@pytest.mark.parametrize(
    "keys",
    [{}, {"points": (15, 20, 43), "ue": (-10, 22, 43), "power_dbm": 36, "beta": 1, "antenna_noise_dbm": -84}],
    ids=["near", "far"],
)
def test_the_pareto_weight_moves_from_one_end_to_the_other(pose, keys):
    problem = pose(elements_per_chain=64, **keys)
    ends = [design(problem, BRIEF.model_copy(update={"objective": end})) for end in ("rate", "peb")]
    assert ends[0].rate_bps_hz == pytest.approx(ends[0].rate_bound_bps_hz, abs=0.01)
    problem = replace(problem, pareto_ends=tuple((end.rate_bps_hz, end.peb_m) for end in ends))
    between = [
        design(problem, BRIEF.model_copy(update={"objective": "pareto", "pareto_weight": weight}))
        for weight in (0.9, 0.1, 0.003)
    ]
    front = np.array([(each.rate_bps_hz, each.peb_m) for each in (ends[0], *between, ends[1])])
    assert (np.diff(front, axis=0) < 0).all()


def test_a_limit_out_of_reach_gives_nearly_the_least_peb_and_keeps_a_downlink(pose, audit):
    problem = pose(peb=1e-5)
    least_m = design(problem, BRIEF.model_copy(update={"objective": "peb"})).peb_m
    result = design(problem, BRIEF)
    audit(problem, result)
    assert not result.peb_met
    assert result.peb_m < 1.04 * least_m
    assert result.rate_bps_hz > result.rate_bound_bps_hz - 5.5


def test_the_rate_floor_wins_over_the_peb_limit(pose):
    result = design(pose(peb=6e-4, min_rate_bps_hz=14.0), BRIEF)
    assert 14.0 <= result.rate_bps_hz < 14.03
    assert not result.peb_met
    assert {"rate", "peb"} <= set(result.binding)


def test_the_stopping_rule_ends_the_alternation(pose):
    problem = pose(elements_per_chain=8, peb=2.0)
    lengths = [
        len(design(problem, Options(epsilon=epsilon, max_alternations=3), refine=False).history)
        for epsilon in (1e9, 1e-30)
    ]
    assert lengths == [1, 3]


def test_the_reference_solver_gives_the_fast_solvers_design(pose, audit):
    problem = pose((0.5, 1, 0.4), elements_per_chain=6, peb=0.05)
    reference, fast = (design(problem, BRIEF, solver=solver) for solver in ("reference", "fast"))
    audit(problem, reference)
    assert reference.history[0] == pytest.approx(fast.history[0], rel=0.02)
    assert reference.rate_bps_hz == pytest.approx(fast.rate_bps_hz, abs=0.02)


def test_the_reference_solver_refuses_what_it_cannot_finish(pose):
    with pytest.raises(InputError, match=r"cannot finish 256 elements.*elements_per_chain"):
        design(pose(), solver="reference")


@pytest.mark.parametrize(
    "change",
    [
        {"points_m": np.zeros((0, 3))},
        {"points_m": np.array([[1, math.nan, 1]])},
        {"reflectivity": np.ones(2)},
        {"reflectivity": np.zeros(1)},
        {"downlink": np.zeros(16, complex)},
        {"si_channel": np.zeros((3, 16), complex)},
        {"max_power_w": 0.0},
        {"max_peb_m": math.nan},
        {"min_rate_bps_hz": -1.0},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_malformed_problem_is_refused_by_name(pose, change):
    with pytest.raises(InputError, match=next(iter(change))):
        redesign(replace(pose(elements_per_chain=8), **change), None)


@pytest.mark.parametrize("architecture", ["fcps", "pcm", "fda"])
def test_a_node_without_si_is_designed_for(pose, audit, architecture):
    problem = pose(architecture=architecture, elements_per_chain=16, peb=3.0)
    problem = replace(problem, si_channel=np.zeros_like(problem.si_channel))
    result = design(problem, BRIEF)
    audit(problem, result)
    assert result.peb_met


@pytest.mark.parametrize("architecture", ["fcps", "pcm", "fda"])
def test_the_saved_matrices_are_the_papers(pose, tmp_path, architecture):
    problem = pose(architecture=architecture, tx_chains=3, elements_per_chain=8, peb=1.0)
    result = redesign(problem, None)
    result.save(tmp_path / "beams.npz", problem)
    with np.load(tmp_path / "beams.npz") as saved:
        w_tx, v, w_rx, d = (saved[name] for name in ("w_tx", "v", "w_rx", "d"))
        assert saved["format"] == 1
    tx, rx = (24, 16) if architecture == "fda" else (3, 2)
    assert [x.shape for x in (w_tx, v, w_rx, d)] == [(4, 24, tx), (4, tx), (4, 16, rx), (4, rx, tx)]
    assert {x.dtype for x in (w_tx, v, w_rx, d)} == {np.dtype(np.complex128)}
    np.testing.assert_allclose(d, -w_rx.conj().swapaxes(1, 2) @ problem.si_channel @ w_tx, atol=1e-15)
    assert link.power((d @ v[..., None])[..., 0]).max() == pytest.approx(result.si_w)
    radiated = (w_tx @ v[..., None])[..., 0]
    rate = link.downlink_rate(problem.downlink, radiated, problem.radio.ue_noise_w)
    assert rate == pytest.approx(result.rate_bps_hz)
