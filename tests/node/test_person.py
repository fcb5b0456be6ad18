"""Our own gait, on paths of each kind."""

import numpy as np
import pytest

from twin.node import Circle, Waypoints, gait
from twin.node.person import Walker

STEP_S = 0.005
THERE_AND_BACK = Waypoints(np.array([0, 3, 6, 16.0]), [[0, 2, 0], [0, 5.6, 0], [0, 2, 0], [0, 2, 0]], True)


def motion(walker, first_s, last_s):
    """Places, velocities and accelerations, each (time, point, xyz)."""
    places = walker.scatterers(np.arange(first_s, last_s, STEP_S))
    return places, np.diff(places, axis=0) / STEP_S, np.diff(places, 2, axis=0) / STEP_S**2


def test_a_foot_rests_and_then_swings_at_over_twice_the_walks_speed():
    places, velocities, _ = motion(Walker(THERE_AND_BACK, floor_m=-1.0), 0.8, 2.2)
    feet = np.argsort(places[..., 2].mean(0))[:2]
    ahead = velocities[:, feet, 1]
    assert ahead.min(0) == pytest.approx(0, abs=0.02)
    assert ahead.max(0) == pytest.approx(3.2, abs=0.2)
    assert np.corrcoef(ahead.T)[0, 1] < -0.8
    assert gait.middle(velocities)[:, 1] == pytest.approx(1.2, abs=0.15)
    assert -1 < places[..., 2].min() < places[..., 2].max() < 0.75


@pytest.mark.parametrize("path", [THERE_AND_BACK, Circle(np.array([0, 3, 0]), 0.8, 1.6)])
def test_turns_stops_and_loops_are_smooth(path):
    _, velocities, accelerations = motion(Walker(path), 0, 20)
    assert np.linalg.norm(velocities, axis=-1).max() < 5
    assert np.linalg.norm(accelerations, axis=-1).max() < 30


def test_the_shoulders_turn_with_the_path():
    walker, times_s = Walker(Circle(np.array([0, 3, 0]), 1.0, 1.0)), np.arange(2, 30, 0.37)
    left_m, right_m = walker.scatterers(times_s)[:, [16, 23], :2].swapaxes(0, 1)
    inward = [0, 3] - walker.at(times_s)[:, :2]
    assert np.vecdot(left_m - right_m, inward).min() > 0.4


def test_one_who_stands_moves_by_millimetres():
    places, velocities, _ = motion(Walker(THERE_AND_BACK), 8, 15)
    assert 0.003 < np.ptp(places[:, : gait.TORSO_POINTS], axis=0).max(1).min() < 0.03
    assert abs(velocities).max() < 0.03


def test_a_pose_does_not_depend_on_what_was_asked_before():
    walker, times_s = Walker(THERE_AND_BACK), np.array([49.0, 1.0, 18.4])
    asked = [walker.scatterers(times_s[[index]])[0] for index in range(3)]
    assert asked == pytest.approx(Walker(THERE_AND_BACK).scatterers(times_s), abs=1e-9)


def test_a_new_goal_makes_no_jump_however_often_it_changes():
    walker, goal_m = Walker(THERE_AND_BACK), np.array([2.0, 3, 0])
    for now_s in np.arange(1.03, 2.5, 0.07):
        before = walker.scatterers(np.array([now_s]))
        walker = walker.sent_to(goal_m, now_s, 1.0)
        assert walker.scatterers(np.array([now_s])) == pytest.approx(before, abs=2e-4)
    assert walker.at(np.array([8.0]))[0] == pytest.approx(goal_m)
