import csv
import json
import math
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from twin.control import State
from twin.scenario.report import Bound, unmet
from twin.sensing.records import Cancellation, Fix, Track
from twin.session.log import Log
from twin.session.residual_si import ResidualSi
from twin.session.scoring import Scorer, gospa_m, pair

A, B, ABSENT = (0.0, 3.0, 1.0), (1.0, 3.0, 1.0), (math.nan,) * 3


def near(point, x_m):
    return np.add(point, (x_m, 0, 0))


class Stub:
    """Unlike a namespace, it can be a weak key."""

    def __init__(self, **values):
        vars(self).update(values)


def update(tracks=None, fixes=(), **changes):
    values = {
        "block": SimpleNamespace(time_s=0.5, sequence=50, beams=Stub(), symbols=np.ones(50)),
        "state": State.TRACKING,
        "tracks": tuple(
            Track(name, position, np.array([1, 2, 3.0]), np.diag([9e-4, 16e-4, 144e-4]), 1.0, 0.5, name == 5)
            for name, position in (tracks or {}).items()
        ),
        "fixes": [SimpleNamespace(track=name, position_m=at, bound_m=bound) for name, at, bound in fixes],
        "rate_bps_hz": 3.0,
        "si_analog_w": 1e-9,
        "noise_w": 2e-3,
        "lost": 0,
        "latency_s": 0.001,
        "cancellation": Cancellation(
            np.zeros((2, 50)), np.zeros((2, 50)), np.ones(50), np.zeros(50, int), np.ones(50, bool), None
        ),
    }
    return Stub(**values | changes)


def truth(*targets, **values):
    return {"targets_m": np.array(targets).reshape(-1, 3)} | {key: np.array(v) for key, v in values.items()}


def score(*blocks, people=False):
    scorer, residual = Scorer(), ResidualSi()
    for time_s, (block, values) in enumerate(blocks):
        scorer.add(
            time_s, block, values, pair(block, values, people), 0.01, residual.measure_w(block, values)
        )
    return scorer.report(1.0, 2.0)


def test_tracking_and_rate_count_from_acquisition_and_levels_from_the_start():
    scanning = truth(A, peb_m=[9], rate_bps_hz=0, power_w=[0.1, 1], si_analog_w=[1e-6, 0])
    later = {"rate_bps_hz": 14, "power_w": [0.1], "si_analog_w": [1e-8]}
    report = score(
        (update(), scanning),
        (update({1: near(A, 0.03)}, [(1, near(A, 0.02), 0.02)]), truth(A, peb_m=[0.01], **later)),
        (update({1: near(A, 0.04)}, [(1, near(A, 0.07), 0.01)], lost=3), truth(A, peb_m=[0.011], **later)),
        (update({1: near(A, 0.26)}), truth(A, peb_m=[math.inf], **later)),
        (update(), truth(A, peb_m=[math.inf], **later)),
    )
    assert (report.blocks, report.blocks_lost, report.acquired_s, report.tracks) == (5, 3, 1, 1)
    assert (report.track_held, report.track_false, report.peb_met, report.rate_bps_hz) == (0.5, 0.2, 0.25, 14)
    assert report.track_rmse_m == pytest.approx(0.05 / math.sqrt(2))
    assert report.fix_error_over_bound == pytest.approx(5)
    assert (report.power_max_dbm, report.si_analog_max_dbm) == pytest.approx((30, -30))


@pytest.mark.parametrize(("amplitude", "decibels"), [(0.1, 10), (0, -100), (1e-9, -100)])
def test_residual_si_is_power_over_all_chains_against_the_noise(amplitude, decibels):
    report = score((update(), truth(si_samples=np.full((2, 50), amplitude * 1j))))
    assert report.si_residual_over_noise_db == pytest.approx(decibels)


def test_reacquisition_counts_from_the_echos_return_to_the_next_fix():
    fixed, coasting = update({1: near(A, 0)}, [(1, near(A, 0), 0.01)]), update({1: near(A, 0)})
    lit, dark = truth(A, peb_m=[0.01]), truth(A, peb_m=[math.inf])
    assert score((fixed, lit), (coasting, lit)).reacquired_s is None
    blockage = [(fixed, lit), (coasting, dark), (coasting, dark), (coasting, lit), (fixed, lit)]
    assert score(*blockage, (coasting, lit)).reacquired_s == 2


def test_tracks_go_to_targets_one_to_one():
    close = tuple(near(A, 0.2))
    # Taking the nearest pair first would leave one track 0.35 m from the only target left.
    block = update({7: near(A, 0.09), 8: near(A, -0.15), 9: near(B, 5)})
    pairing = pair(block, truth(A, ABSENT, close))
    assert pairing.by_track == {7: (2, pytest.approx(0.11)), 8: (0, pytest.approx(0.15))}


def test_each_target_has_its_own_figures():
    one, both = update({1: near(A, 0.01)}), update({1: near(A, 0.01), 2: near(B, 0.02)})
    report = score((one, truth(A, ABSENT)), (one, truth(A, B)), (both, truth(A, B)))
    assert report.track_held == 4 / 5
    assert [(target.acquired_s, target.track_held) for target in report.targets] == [(0, 1), (2, 1)]
    assert [target.track_rmse_m for target in report.targets] == pytest.approx([0.01, 0.02])


def test_a_target_never_found_is_not_held_and_an_empty_room_has_nothing_to_hold():
    assert score((update(), truth(A))).track_held == 0
    empty = score((update(), truth()))
    assert (empty.track_held, empty.acquired_s, empty.tracks, empty.track_false) == (None, None, 0, 0)


def test_without_truth_its_figures_are_null_and_fail_their_bounds():
    report = score((update({1: near(A, 0)}, si_analog_w=math.nan), {}))
    written = json.loads(report.to_json())
    needs_truth = ("track_held", "track_rmse_m", "peb_met", "si_residual_over_noise_db", "si_analog_max_dbm")
    assert [written[name] for name in needs_truth] == [None] * 5
    assert written["rate_bps_hz"] == 3
    expect = {"track_rmse_m": Bound(max=1), "rate_bps_hz": Bound(min=3, max=3), "blocks": Bound(min=2)}
    assert [sentence.split()[0] for sentence in unmet(report, expect)] == ["track_rmse_m", "blocks"]


def test_quantiles_agree_with_numpy():
    latencies_s = np.random.default_rng(1).lognormal(-6, 1, 5000)
    report = score(*((update(latency_s=value), {}) for value in latencies_s))
    assert report.latency_ms_p99 == pytest.approx(1e3 * np.quantile(latencies_s, 0.99), rel=0.01)


def test_the_log_has_a_row_for_each_block_and_track(tmp_path):
    log, known = Log(tmp_path / "log.csv"), truth(A, peb_m=[0.004], rate_bps_hz=14)
    for block, values in [
        (update(), known),
        (update({4: near(B, 0), 5: near(A, 0.5)}), known),
        (update(), {}),
    ]:
        log.add(block, values, pair(block, values))
    log.close()
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert list(rows[0])[:7] == ["time_s", "track", "x_m", "y_m", "z_m", "peb_m", "rate_bps_hz"]
    names = ("track", "x_m", "peb_m", "rate_bps_hz", "vz_m_s", "true_y_m", "error_m", "block")
    assert [[row[name] for name in names] for row in rows] == [
        ["", "", "0.004", "14", "", "3", "", "50"],
        ["4", "1", "0.5", "14", "3", "", "", "50"],
        ["5", "0.5", "0.004", "14", "3", "3", "0.5", "50"],
        ["", "", "", "3", "", "", "", "50"],
    ]
    assert list(rows[0])[-2:] == ["sigma_m", "coasting"]
    assert [list(row.values())[-2:] for row in rows] == [["", ""], ["0.13", "0"], ["0.13", "1"], ["", ""]]


@pytest.mark.parametrize(
    ("told", "people", "body"),
    [
        ({"bodies": [True]}, False, True),
        ({"bodies": [False]}, True, False),
        ({}, True, True),
        ({}, False, False),
        ({"bodies": [[False, False]]}, True, True),
    ],
)
def test_a_body_is_scored_on_the_floor_plan_with_a_wider_gate(told, people, body):
    place = np.add(A, (0.4, 0, 0.9))
    block = update({1: place})
    block.fixes = [Fix(1, place, np.diag([0.02, 0.02, 9]), 0.0)]
    report = score((block, truth(A, **told)), people=people)
    figures = (report.track_held, report.track_false, report.ospa_m, report.gospa_m)
    assert figures == pytest.approx((1, 0, 0.4, 0.4) if body else (0, 1, 0.25, 0.25))
    errors = (report.track_rmse_m, report.fix_error_over_bound)
    assert errors == (pytest.approx((0.4, 2)) if body else (None, None))


def test_the_peb_limit_does_not_apply_to_a_body_that_is_sought_as_a_person():
    block = update({1: near(A, 0)}), truth(A, bodies=[True], peb_m=[0.5])
    assert [score(block, people=people).peb_met for people in (False, True)] == [0, None]


def test_a_point_beside_a_body_keeps_its_own_gate():
    report = score((update({1: near(A, -0.3), 2: near(B, 0.3)}), truth(A, B, bodies=[True, False])))
    assert [target.track_held for target in report.targets] == [1, 0]


def test_the_log_gives_a_body_s_error_and_sigma_on_the_floor_plan(tmp_path):
    log, block = Log(tmp_path / "log.csv"), update({1: np.add(A, (0.3, 0, 0.9))})
    for values in (truth(A), {}):
        log.add(block, values, pair(block, values, people=True))
    log.close()
    rows = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert [(row["error_m"], row["sigma_m"]) for row in rows] == [("0.3", "0.05"), ("", "0.05")]


def test_the_rate_in_sight_leaves_out_the_blocks_in_a_shadow():
    tracked = update({1: near(A, 0)})
    blocks = [(update(), 1, True), (tracked, 14, True), (tracked, 2, False), (tracked, 12, True)]
    report = score(*((block, truth(A, rate_bps_hz=rate, ue_in_sight=seen)) for block, rate, seen in blocks))
    assert (report.rate_in_sight_bps_hz, report.rate_bps_hz) == pytest.approx((13, 28 / 3))
    assert score((tracked, truth(A))).rate_in_sight_bps_hz is None


def test_gospa_charges_half_the_gate_s_square_for_each_miss_and_each_ghost():
    assert score((update(), truth(A, B))).gospa_m == pytest.approx(0.25)
    assert score((update({1: near(A, 0)}), truth()), people=True).gospa_m == pytest.approx(0.5 / math.sqrt(2))
    # Holding both targets would cost 2 × 0.24², which is more than one exact track, a miss and a ghost.
    block = update({1: near(A, 0), 2: near(A, -0.24)})
    assert score((block, truth(A, near(A, 0.24)))).gospa_m == pytest.approx(0.25)


@pytest.mark.parametrize(("people", "axes", "gate_m"), [(False, 3, 0.25), (True, 2, 0.5)])
def test_gospa_agrees_with_stone_soup(people, axes, gate_m):
    metrics = pytest.importorskip("stonesoup.metricgenerator.ospametric")
    state = pytest.importorskip("stonesoup.types.state").State
    theirs, rng, now = metrics.GOSPAMetric(p=2, c=gate_m), np.random.default_rng(2), datetime(2000, 1, 1)
    for _ in range(100):
        tracks, targets = (rng.uniform(0, 2 * gate_m, (count, 3)) for count in rng.integers(1, 5, 2))
        states = ([state(point[:axes], timestamp=now) for point in each] for each in (tracks, targets))
        expected = theirs.compute_gospa_metric(*states)[0].value["distance"]
        block = update(dict(enumerate(tracks, 1)))
        assert gospa_m(block, pair(block, truth(*targets), people)) == pytest.approx(expected)
