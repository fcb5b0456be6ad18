"""The whole loop in a wide band, through a front end whose physics is not the twin's."""

import numpy as np
import pytest

from hwif import Tolerances
from tests.independent import Independent, straight
from twin import InputError
from twin.scenario import play

FRAME = ["frame.subcarriers=128", "frame.spacing_hz=7.68e6", "frame.blocks_per_s=50"]
START = np.array([1.2, 2.6, 1.0])
OUTWARD = START / np.linalg.norm(START)
WALKER = straight(START, (-0.3, 0.3, 0.1))


def run(front_end, *overrides, duration_s=1.0):
    warnings = []

    def observe(batch):
        warnings.extend(notice.text for notice in batch.notices if notice.warning)

    keys = [f"duration_s={duration_s}", *FRAME, *overrides]
    report = play("empty", overrides=keys, connect=front_end, observer=observe)
    assert report.power_max_dbm is None or report.power_max_dbm <= 24
    assert report.si_analog_max_dbm is None or report.si_analog_max_dbm <= -30
    return report, " ".join(warnings)


@pytest.mark.parametrize("speed_m_s", [0, 0.3])
def test_two_points_in_one_direction_at_one_doppler_shift_are_both_held(speed_m_s):
    pair = (straight(range_m * OUTWARD, speed_m_s * OUTWARD) for range_m in (3.0, 3.3))
    report, _ = run(Independent(*pair))
    assert (report.tracks, report.track_false) == (2, 0)
    assert all(target.acquired_s < 0.2 and target.track_held == 1 for target in report.targets)


def test_the_si_gives_the_range_its_reference():
    """Half a nanosecond in the cables is 75 mm of range."""
    report, _ = run(Independent(WALKER, delay_s=5e-10, tolerances=Tolerances(chain_delay_s=4e-10)))
    assert report.track_held == 1
    assert report.track_rmse_m < 0.005


@pytest.mark.parametrize("rate", [25, 100])
def test_slow_and_fast_blocks_both_work(rate):
    report, warnings = run(Independent(WALKER), f"frame.blocks_per_s={rate}", duration_s=0.6)
    assert (report.tracks, report.track_held, warnings) == (1, 1, "")
    assert report.acquired_s < 0.3


def test_an_empty_room_gives_no_track():
    assert run(Independent())[0].tracks == 0


def test_a_frame_that_wraps_within_the_search_volume_is_refused():
    with pytest.raises(InputError, match=r"spacing_hz.*unambiguous range is 5 m"):
        run(Independent(elements=8), "frame.subcarriers=32", "frame.spacing_hz=30e6")


def test_a_frame_that_is_too_slow_for_a_walker_is_warned_of():
    assert "speed is only ±0.94 m/s" in run(Independent(elements=8), "frame.dwell=5", duration_s=0.02)[1]


def test_with_no_si_to_measure_the_delay_on_no_range_is_given():
    class Isolated(Independent):
        def start(self, frame, clock):
            sequence = super().start(frame, clock)
            self.si *= 0
            return sequence

    front_end = Isolated(WALKER, delay_s=5e-10, tolerances=Tolerances(chain_delay_s=4e-10))
    report, warnings = run(front_end, duration_s=0.3)
    assert report.tracks == 0
    assert "no range can be given" in warnings
