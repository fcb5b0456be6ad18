"""What the studies compute, without a cluster."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.studies.rig import CHEAP, POWER, SMALL, draws, here
from twin.design import redesign
from twin.studies import STUDIES
from twin.studies.cases import Case, bounds, place_m
from twin.studies.estimation import Bench, SearchSection
from twin.studies.runner import find
from twin.studies.tables import column, to_csv, where
from twin.studies.tasks import execute

ONE_CURVE = SMALL | {"study.architectures": "pcm", "study.peb_factors": [1.5, 6]}


def lit(architecture, variant="real", power_dbm=36):
    parameters = find("power").parameters("power", {"variants": variant}, True)
    places = (2.5, 30.0, 55.0), (4.0, 30.0, 125.0)
    case = Case.of(parameters, next(parameters.each_variant()), *places, architecture=architecture)
    problem = case.with_limits(max_power_dbm=power_dbm, max_peb_m=0.003).problem()
    return case, problem, redesign(problem, None)


@pytest.mark.parametrize(("architecture", "variant"), [("fcps", "real"), ("pcm", "fair")])
def test_the_rmse_is_within_a_tenth_of_its_bound_at_high_snr(architecture, variant):
    case, problem, result = lit(architecture, variant)
    trials = Bench(case, problem, SearchSection()).trials(result.beams, 500, np.random.default_rng(0))
    assert None not in trials.errors_m
    assert math.sqrt(np.mean(np.square(trials.errors_m))) == pytest.approx(trials.bound_m, rel=0.1)
    assert trials.bound_m > result.peb_m


def test_doppler_parts_the_target_from_the_ue_and_the_bound_becomes_the_peb():
    case, problem, result = lit("fcps")
    bench = Bench(case, problem, SearchSection(speed_m_s=1))
    trials = bench.trials(result.beams, 30, np.random.default_rng(0))
    assert trials.bound_m == pytest.approx(result.peb_m, rel=0.03)
    assert max(trials.errors_m) < 4 * result.peb_m


def test_the_aim_point_is_no_help_to_an_estimator_that_hears_nothing():
    case, problem, result = lit("fcps", power_dbm=-60)
    bench = Bench(case, problem, SearchSection())
    assert bench.trials(result.beams, 10, np.random.default_rng(0)).errors_m == [None] * 10
    assert bench.blind_m > 1


@pytest.mark.parametrize("architecture", ["pcm", "fda"])
def test_the_mixed_peb_is_that_of_the_papers_fisher_matrix(architecture):
    case, problem, result = lit(architecture)
    radio, beams = problem.radio, result.beams
    radiated, combiner = radio.tx.panel.radiate(beams.tx, beams.precoder), radio.rx.panel.matrix(beams.rx)

    def mean(step):
        point_m = place_m(*np.add(case.target, step * [1, 180 / np.pi, 180 / np.pi]))
        # Without the carrier's phase, which β absorbs and which would cost the differences their digits.
        turn = np.exp(2j * np.pi * radio.path_m(point_m) / radio.wavelength_m)
        return case.reflectivity * turn * radio.echo(radiated, combiner, point_m).ravel()

    slopes = [(mean(step) - mean(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    rows = np.array([*slopes, mean(np.zeros(3)), 1j * mean(np.zeros(3))])
    crb = np.linalg.inv(2 * 50 / radio.chain_noise_w * (rows.conj() @ rows.T).real)
    metres, mixed = bounds(problem, beams, problem.points_m)
    assert mixed[0] == pytest.approx(math.sqrt(crb.diagonal()[:3].sum()), rel=1e-3)
    assert metres[0] == pytest.approx(result.peb_m)


def test_distance_orders_the_architectures_only_under_fair_noise():
    keys = {"variants": ["paper", "real", "fair"], "study.elements_per_chain": 32, "study.ranges_m": [2, 4]}
    parameters, tables = here("distance", CHEAP | keys)

    def best(variant, name="peb_m", objective="peb"):
        return column(where(tables[""], variant=variant, objective=objective), name).reshape(3, 2)

    digital, fcps, pcm = best("fair")
    assert fcps == pytest.approx(digital, rel=0.05)
    assert (pcm > 1.2 * fcps).all()
    assert (best("real")[1] < best("real")[0]).all()
    assert best("paper") / best("real") == pytest.approx(math.sqrt(4 * math.pi * 0.01) / 2.49827e-3, rel=1e-4)
    friis = 64 * (2.49827e-3 / (4 * math.pi * math.dist(place_m(4, 30, 60), [-0.25, 0, 0.008]))) ** 2
    assert best("real", "rate_bps_hz", "rate")[0, 1] == pytest.approx(math.log2(friis * 10**10.8), abs=0.02)
    assert draws("distance", parameters, tables)


def test_power_counts_every_trial_and_charges_for_a_miss():
    def spoilt(task):
        case, *_, geometry, _ = task.arguments
        return "broken" if case.method == "snr" and geometry == 1 else execute(task)

    keys = {"study.powers_dbm": [-60, 36], "study.architectures": "fcps", "variants": ["real", "fair"]}
    parameters, tables = here("power", POWER | keys, spoilt)
    assert len(tables["-trials"]) == sum(row["trials"] for row in tables[""]) == 2 * 2 * 2 * 6
    faint, loud = where(tables[""], method="proposed", variant="real")
    assert (faint["missed"], faint["infeasible"], faint["failed"]) == (6, 6, 0)
    assert faint["rmse_m"] > 1
    errors = column(where(tables["-trials"], method="proposed", variant="real", max_power_dbm=36), "error_m")
    assert loud["rmse_low_m"] < loud["rmse_m"] == pytest.approx(math.sqrt(np.mean(errors**2)))
    assert loud["rmse_m"] < loud["rmse_high_m"]
    assert [row["failed"] for row in where(tables[""], method="snr")] == [3] * 4
    assert draws("power", parameters, tables)


def test_beams_have_a_depth_only_in_the_near_field():
    parameters, tables = here("beams", CHEAP | {"study.points": 9})
    near, far = tables[""]
    assert near["two_way_from_m"] < 2 < near["two_way_to_m"] < 6
    assert far["two_way_to_m"] == pytest.approx(100)
    assert draws("beams", parameters, tables)


def test_coverage_is_a_share_of_the_area():
    keys = {"study.points": 8, "study.aimed_points": 2, "study.architectures": "fcps", "real.max_peb_m": 0.05}
    parameters, tables = here("coverage", SMALL | keys)
    held, aimed = tables[""]
    cells = where(tables["-map"], beams="held")
    inside = sum(cell["range_m"] for cell in cells if cell["peb_m"] <= 0.05)
    assert 0 < held["share"] == pytest.approx(inside / (64 * 4))
    assert held["share"] < aimed["share"]
    assert draws("coverage", parameters, tables)


def test_a_boundary_rises_and_the_baselines_lie_below_it():
    parameters, tables = here("pareto", ONE_CURVE | {"study.methods": ["proposed", "snr"]})
    proposed = where(tables[""], method="proposed")
    assert (np.diff(column(proposed, "rate_bps_hz")) > 0).all()
    assert (np.diff(column(proposed, "peb_m")) > 0).all()
    assert column(proposed, "limit_m")[1:3] == pytest.approx(np.array([1.5, 6]) * proposed[0]["peb_m"])
    for ours, theirs in zip(proposed[1:3], where(tables[""], method="snr"), strict=True):
        assert theirs["status"] == "infeasible" or theirs["rate_bps_hz"] < ours["rate_bps_hz"]
    assert draws("pareto", parameters, tables)


def test_the_papers_weights_trace_a_boundary_within_each_si_limit():
    parameters, tables = here("pareto-si", ONE_CURVE | {"study.weights": [0.001, 0.5]})
    assert all(row["si_dbm"] <= row["max_si_dbm"] for row in tables[""])
    sensing, talking = where(tables[""], objective="pareto", max_si_dbm=-30)
    assert sensing["peb_m"] < talking["peb_m"]
    assert sensing["rate_bps_hz"] < talking["rate_bps_hz"]
    assert draws("pareto-si", parameters, tables)


def test_only_tx_chains_raise_the_rate():
    parameters, tables = here("pareto-chains", ONE_CURVE | {"study.peb_factors": 2})
    base, more_tx, more_rx = column(where(tables[""], objective="rate"), "rate_bps_hz")
    assert (more_tx - base, more_rx - base) == pytest.approx((1, 0), abs=0.05)
    assert draws("pareto-chains", parameters, tables)


def test_a_sweep_plays_each_value_and_seed():
    keys = {"study.key": "design.max_power_dbm", "study.values": [14, 24], "duration_s": 0.1, "seed": 5}
    parameters, tables = here("sweep", keys)
    assert [(run["value"], run["seed"]) for run in tables["-runs"]] == [(14, 5), (14, 6), (24, 5), (24, 6)]
    assert column(tables[""], "power_max_dbm") == pytest.approx([14, 24], abs=0.1)
    assert draws("sweep", parameters, tables)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_in_which_everything_fails_still_shows_it(name):
    parameters, tables = here(name, {}, lambda task: "out of order")
    assert b"failed" in to_csv(tables[""])
    assert all(isinstance(to_csv(table), bytes) for table in tables.values())
    assert draws(name, parameters, tables, {"failed": 1})


def test_a_task_that_raises_is_a_failure_with_its_reason():
    job = next(iter(find("beams").plan(find("beams").parameters("beams", {}, True))))
    (row,) = job.rows(execute(replace(job.task, arguments=())))
    assert row["status"] == "failed"
    assert row["error"].startswith("TypeError")


def test_text_that_looks_like_a_formula_stays_text():
    assert to_csv([{"@a": "=1+1", "b": -1.5, "c": "pcm"}]) == b"'@a,b,c\n'=1+1,-1.5,pcm\n"
