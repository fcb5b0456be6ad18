import csv
import json
import math
from types import SimpleNamespace

import numpy as np
import pytest

from twin.control import State
from twin.scenario.report import Bound, unmet
from twin.session.log import Log
from twin.session.residual_si import ResidualSi
from twin.session.scoring import Scorer, pair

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
            SimpleNamespace(id=name, position_m=position, velocity_m_s=np.array([1, 2, 3.0]), peb_m=0.5)
            for name, position in (tracks or {}).items()
        ),
        "fixes": [SimpleNamespace(track=name, position_m=at, bound_m=bound) for name, at, bound in fixes],
        "rate_bps_hz": 3.0,
        "si_analog_w": 1e-9,
        "noise_w": 2e-3,
        "lost": 0,
        "latency_s": 0.001,
        "cancellation": Stub(modelled=np.zeros((2, 50)), inertia=None, usable=np.ones(50, bool)),
    }
    return Stub(**values | changes)


def truth(*targets, **values):
    return {"targets_m": np.array(targets).reshape(-1, 3)} | {key: np.array(v) for key, v in values.items()}


def score(*blocks):
    scorer, residual = Scorer(), ResidualSi()
    for time_s, (block, values) in enumerate(blocks):
        scorer.add(time_s, block, values, pair(block, values), 0.01, residual.measure_w(block, values))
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
