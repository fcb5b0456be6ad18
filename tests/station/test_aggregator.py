"""What is kept of many blocks."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from hwif import Beams, Block
from twin.control.settings import DesignSection
from twin.sensing.records import Track
from twin.session.session import Batch
from twin.station import Status, Telemetry
from twin.station.aggregator import Aggregator
from twin.station.summary import figures, warnings
from twin.station.traces import COLUMNS, extended, thin

NOTHING = np.zeros(0, complex)
SERVING, SCAN = (Beams(NOTHING, NOTHING, NOTHING, label=label) for label in ("", "scan"))
TRACK = Track(1, np.ones(3), np.zeros(3), np.eye(3), 1.0, 0.008, False)


def update(time_s, beams=SERVING, tracks=(TRACK,), rate=14.0, si_w=1e-7, lost=0, clipped=False):
    return SimpleNamespace(
        block=Block(0, time_s, NOTHING, NOTHING, beams, clipped=clipped),
        tracks=tracks,
        fixes=(),
        rate_bps_hz=rate,
        rate_bound_bps_hz=15.0,
        si_analog_w=si_w,
        si_residual_w=2e-12,
        noise_w=1e-12,
        lost=lost,
    )


def aggregated(aggregator, *updates):
    aggregator.add(Batch(list(updates), [None] * len(updates), [], []), DesignSection(), 0.01)
    items = aggregator.take()
    table = np.concatenate([value for topic, value in items if topic == "traces"])
    return dict(items) | {"traces": dict(zip(COLUMNS, table.T, strict=True))}


def test_thinning_keeps_both_peaks_in_their_order():
    nan = math.nan
    table = [(0, 5, nan, nan), (1, 9, 3, nan), (2, 4, nan, nan), (3, -7, math.inf, nan), (4, 5, nan, nan)]
    np.testing.assert_array_equal(thin(table), [(0, 9, 3, nan), (4, -7, math.inf, nan)])


def test_one_block_in_many_still_shows():
    blocks = [update(n / 750, si_w=1e-3 if n == 11 else 1e-7, rate=2 if n == 17 else 14) for n in range(25)]
    traces = aggregated(Aggregator(), *blocks)["traces"]
    assert len(traces["elapsed_s"]) == 2
    assert traces["si_analog_w"].max() == 1e-3
    assert traces["rate_bps_hz"].min() == 2


def test_search_beams_are_shown_only_while_there_is_no_track():
    aggregator = Aggregator()
    assert aggregated(aggregator, update(0, SCAN, ()))["beams"] is SCAN
    assert aggregated(aggregator, update(0.01))["beams"] is SERVING
    posted = aggregated(aggregator, update(0.02), update(0.03, SCAN, rate=9, si_w=5e-7))
    assert "beams" not in posted
    np.testing.assert_array_equal(posted["traces"]["scan_rate_bps_hz"], [np.nan, 9])
    np.testing.assert_array_equal(posted["traces"]["peb_m"], [0.008, np.nan])
    assert posted["traces"]["scan_si_analog_w"][-1] == 5e-7


@pytest.mark.parametrize("next_s", [0.0, 9.0], ids=["restart", "lost blocks"])
def test_a_jump_in_device_time_is_a_gap_and_time_still_rises(next_s):
    traces = aggregated(Aggregator(), update(5.0), update(next_s), update(next_s + 0.01))["traces"]
    np.testing.assert_array_equal(traces["rate_bps_hz"], [14, np.nan, 14, 14])
    assert (np.diff(traces["elapsed_s"]) >= 0).all()
    assert traces["elapsed_s"][-1] - traces["elapsed_s"][-2] == pytest.approx(0.01)


def test_lost_blocks_are_not_time_covered():
    aggregator = Aggregator()
    aggregated(aggregator, update(0), update(0.1, lost=9), update(0.2, lost=9))
    assert aggregator.covered_s == pytest.approx(0.03)


def test_a_fault_is_warned_of_for_a_while():
    aggregator = Aggregator()
    aggregated(aggregator, update(0, lost=3, clipped=True))
    assert aggregator.blocks_lost == 3
    clipped, standing = warnings(Telemetry(status=Status(faults=aggregator.faults, limits=("Backed off.",))))
    assert standing == "Backed off."
    assert "Lower the power" in clipped
    aggregated(aggregator, update(10))
    assert aggregator.faults == ()


def test_the_headline_gives_units_and_no_number_for_what_is_unknown():
    traces = aggregated(Aggregator(), update(0), update(0.01, si_w=1e-5))["traces"]
    status = Status(state="tracking", design={"max_peb_m": 0.01, "max_si_dbm": -30})
    shown = {
        figure.name: (figure.value, figure.tone) for figure in figures(Telemetry(status=status), traces, {})
    }
    assert shown["Error bound (PEB)"] == ("8.0 mm", "good")
    assert shown["SI after beams"] == ("−20.0 dBm", "warn")
    assert shown["SI after cancelling"][0] == "+3.0 dB"
    assert shown["Track error"][0] == "—"


def test_a_history_forgets_what_is_old():
    history = {}
    for second in range(100):
        history = extended(history, {"elapsed_s": np.array([float(second)])}, keep_s=10)
    assert history["elapsed_s"].tolist() == [*range(89, 100)]


def test_another_source_withdraws_beams_that_a_recording_has_posted():
    aggregator = Aggregator()
    aggregator.clear()
    assert ("beams", None) in [item for item in aggregator.take() if item[0] == "beams"]
