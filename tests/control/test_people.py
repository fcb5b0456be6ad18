"""People in a furnished room, through a front end whose physics is not the twin's."""

import numpy as np
import pytest

from tests.independent import Independent
from tests.independent_room import Furnished, Walker
from twin.scenario import play

PEOPLE = [
    "frame.subcarriers=128",
    "frame.spacing_hz=7.68e6",
    "frame.blocks_per_s=50",
    "sensing.target_model=person",
]
# Each wall is measured 10 cm wrong.
MEASURED = "sensing.room_m=[[-3.1,2.9],[-0.4,7.1],[-1.1,2.1]]"
ACROSS = [[0, -1.8, 3.0], [3, 1.6, 4.0]]


def run(front_end, duration_s, *overrides):
    updates, warnings = [], []

    def observe(batch):
        updates.extend(batch.updates)
        warnings.extend(notice.text for notice in batch.notices if notice.warning)

    keys = [f"duration_s={duration_s}", *PEOPLE, *overrides]
    report = play("empty", overrides=keys, connect=front_end, observer=observe)
    assert report.power_max_dbm <= 24
    assert report.si_analog_max_dbm <= -30
    return report, updates, " ".join(warnings)


def assert_followed(report, people):
    assert (report.tracks, report.identity_switches, len(report.targets)) == (people, 0, people)
    assert report.track_false <= 0.02
    assert report.track_rmse_m <= 0.12
    assert all(target.acquired_s <= 1 and target.track_held >= 0.95 for target in report.targets)


def test_a_walker_who_stops_keeps_one_track_and_the_ue_its_rate():
    report, updates, warnings = run(
        Furnished(Walker([[0, 1.5, 4.0], [1, 0.8, 3.0], [9, 0.8, 3.0]])), 2.5, MEASURED
    )
    assert_followed(report, 1)
    assert warnings == ""
    (track,) = updates[-1].tracks
    assert not track.coasting
    assert np.linalg.norm(track.velocity_m_s) < 0.05
    assert 0.03 < track.extent_m < 0.4
    assert report.rate_bps_hz > updates[-1].rate_bound_bps_hz - 0.5


def test_someone_who_never_walks_is_told_from_the_furniture():
    assert_followed(run(Furnished(Walker([[0, -1.2, 3.5], [9, -1.2, 3.501]]), seed=1), 1, MEASURED)[0], 1)


def test_one_who_passes_behind_another_keeps_the_same_id():
    near, far = Walker([[0, 1.2, 2.4], [2, -1.2, 2.4]]), Walker([[0, -1.4, 4.2], [2, 1.4, 4.2]], seed=1)
    assert_followed(run(Furnished(near, far), 1.8, MEASURED)[0], 2)


def test_one_who_crosses_a_shadow_with_no_doppler_shift_is_not_taken_to_have_stopped():
    near = Walker([[0, 0.9, 3.0], [9, 0.9, 3.001]])
    far = Walker([[0, 2.4, 3.7], [2, 0.2, 4.4]], seed=1)
    assert_followed(run(Furnished(near, far), 1.7, MEASURED)[0], 2)


def test_with_no_room_given_it_says_so_and_the_walls_still_make_no_track():
    report, _, warnings = run(Furnished(Walker(ACROSS), seed=2), 1)
    assert_followed(report, 1)
    assert "sensing.room_m" in warnings


def test_furniture_alone_makes_no_track():
    assert run(Furnished(seed=3), 1, MEASURED)[0].tracks == 0


@pytest.mark.parametrize(
    ("override", "remedy"),
    [("frame.subcarriers=8", "16 frame.subcarriers"), ("frame.spacing_hz=1e6", "300 MHz")],
)
def test_a_band_too_narrow_for_bodies_is_warned_of(override, remedy):
    warnings = run(Independent(), 0.04, override)[2]
    assert "only points are sought" in warnings
    assert remedy in warnings
