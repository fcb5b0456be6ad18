"""The fit of a capture to tracks, on made-up tracks whose errors are known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from twin.errors import InputError
from twin.session.mocap import aligning
from twin.session.mocap.capture import Body
from twin.session.mocap.fitting import Tracks
from twin.session.mocap.rigid import angles_deg, rotation_matrix, up_turns
from twin.session.mocap.settings import TruthSection

EPOCH_S = 1.7e9
ORIGIN_M = np.array([2.0, -1.0, 0.4])
METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3}


def xyz(x, y, z):
    return np.stack(np.broadcast_arrays(x, y, z), 1)


def wander(t):
    return xyz(
        0.8 * np.sin(0.9 * t) + 0.2 * np.sin(2.1 * t), 3 + 0.7 * np.sin(0.57 * t), 0.2 * np.sin(1.3 * t)
    )


def other(t):
    return xyz(-2 + 0.6 * np.cos(1.1 * t), 4 + np.sin(0.43 * t), 0)


def still(t):
    return xyz(1 + 0 * t, 3, 1)


def steady(t):
    return xyz(0.3 * t, 3, 1)


def shuttle(t):
    return xyz(np.sin(0.9 * t) + 0.3 * np.sin(2.3 * t), 3, 1)


def circle(t, tilt=0):
    return xyz(np.cos(t), 3 + np.sin(t) * np.cos(tilt), 1 + np.sin(t) * np.sin(tilt))


def eight(t):
    return xyz(np.sin(2 * t), 3 + 0.4 * np.sin(4 * t), 1)


def tracked(*paths, seconds=6, sigma_m=0.002, people=False):
    """Errors last for a tenth of a second. A person's height is wrong by far more."""
    rng, times_s = np.random.default_rng(1), np.arange(0, seconds, 0.02)
    noise = lfilter([0.6], [1, -0.8], rng.normal(0, sigma_m, (len(times_s), len(paths), 3)), axis=0)
    points_m = np.stack([path(times_s) for path in paths], 1) + noise * [1, 1, 10 if people else 1]
    ids = np.tile(np.arange(1, len(paths) + 1), len(times_s))
    covariances = np.tile(sigma_m**2 * np.eye(3), (len(ids), 1, 1))
    return Tracks(times_s.repeat(len(paths)), ids, points_m.reshape(-1, 3), covariances)


def captured(*paths, span_s=(-8, 12), angles=(70, 0, 0), scale=1, unit=None):
    rng, times_s = np.random.default_rng(2), np.arange(*span_s, 0.01)
    times_s = times_s[(times_s < 2) | (times_s > 2.4)]
    turn = Rotation.from_euler("ZYX", angles, degrees=True)
    noise = rng.normal(0, 2e-4, (len(times_s), 3))
    points_m = [scale * turn.apply(path(times_s) + noise - ORIGIN_M, inverse=True) for path in paths]
    return [Body(f"b{i}", times_s + EPOCH_S, each, 0.05, unit) for i, each in enumerate(points_m)]


def align(tracks, bodies, section, people):
    return aligning.align(tracks, tracks, bodies, section, people)


def misplaced_m(found, body, path, axes=3):
    """How far from its true path the printed keys put a body."""
    keys = {key.removeprefix("truth."): value for key, value in found.overrides.items()}
    times_s = body.times_s + keys["time_offset_s"]
    scale = METRES[keys["length_unit"]] / METRES[body.assumed_unit] if body.assumed_unit else 1
    turn = Rotation.from_euler("ZYX", keys["rotation_deg"], degrees=True)
    errors_m = turn.apply(scale * body.points_m) + keys["offset_m"] - path(times_s)
    return np.sqrt((errors_m[(times_s > 0) & (times_s < 6), :axes] ** 2).sum(1).mean())


@pytest.mark.parametrize(
    ("angles", "scale", "unit"),
    [((70, 0, 0), 1, None), ((-120, 0, 90), 0.1, "mm"), ((10, 90, 0), 100, "m"), ((40, -25, 130), 1, "m")],
)
def test_a_points_clock_pose_and_unit_are_found(angles, scale, unit):
    bodies = captured(wander, angles=angles, scale=scale, unit=unit)
    found = align(tracked(wander), bodies, TruthSection(), people=False)
    assert found.warnings == ()
    assert found.overrides["truth.time_offset_s"] == pytest.approx(-EPOCH_S, abs=0.004)
    assert misplaced_m(found, bodies[0], wander) < 0.0015


def test_two_people_are_placed_by_the_floor_plan_though_their_tracks_swap_beside_a_ghost():
    tracks = tracked(wander, other, still, sigma_m=0.04, people=True)
    swapped = (tracks.times_s > 3.5) & (tracks.ids < 3)
    tracks.ids[swapped] = 3 - tracks.ids[swapped]
    bodies = captured(other, wander, angles=(200, 0, 90))
    found = align(tracks, bodies, TruthSection(), people=True)
    assert found.warnings == ()
    assert found.overrides["truth.rotation_deg"][1:] == [0, 90]
    assert (
        max(misplaced_m(found, body, path, 2) for body, path in zip(bodies, (other, wander), strict=True))
        < 0.02
    )


def test_a_capture_that_starts_late_and_has_a_stray_time_is_found():
    (body,) = captured(wander, span_s=(3, 40))
    stray = Body("b", np.append(0, body.times_s), np.vstack([[9, 9, 9], body.points_m]), 0.05)
    found = align(tracked(wander), [stray], TruthSection(), people=False)
    assert found.overrides["truth.time_offset_s"] == pytest.approx(-EPOCH_S, abs=0.01)


def test_a_long_recording_is_fitted_on_some_of_its_blocks():
    bodies = captured(wander, span_s=(-5, 100))
    found = align(tracked(wander, seconds=90), bodies, TruthSection(), people=False)
    assert found.overrides["truth.time_offset_s"] == pytest.approx(-EPOCH_S, abs=0.002)


@pytest.mark.parametrize(
    ("path", "phrases"),
    [
        (still, ["stands still"]),
        (steady, ["it is a straight line", "straight line at constant speed"]),
        (shuttle, ["it is a straight line"]),
        (circle, ["trades against the rotation"]),
        (lambda t: circle(t, 0.35), ["taking the node and the capture as level", "the path repeats"]),
        (eight, ["the path repeats"]),
    ],
)
def test_what_a_path_leaves_open_is_said_and_the_path_is_still_matched(path, phrases):
    bodies = captured(path)
    found = align(tracked(path), bodies, TruthSection(), people=False)
    assert len(found.warnings) == len(phrases), found.warnings
    assert all(phrase in text for phrase, text in zip(phrases, found.warnings, strict=True))
    assert misplaced_m(found, bodies[0], path) < 0.002


def test_a_trackers_lag_is_not_taken_for_a_time_offset_unless_there_are_no_fixes():
    late, bodies = tracked(lambda t: wander(t - 0.03)), captured(wander)
    none = Tracks(*(column[:0] for column in vars(late).values()))
    for fixes, lag_s in ((tracked(wander), 0), (none, 0.03)):
        found = aligning.align(late, fixes, bodies, TruthSection(), people=False)
        assert found.overrides["truth.time_offset_s"] == pytest.approx(lag_s - EPOCH_S, abs=0.004)


def test_a_still_target_is_given_all_the_overlap_that_there_is():
    body = Body("b", 500 + np.arange(0, 6.1, 0.01), np.ones((610, 3)), 0.05)
    found = align(tracked(still), [body], TruthSection(), people=False)
    assert -500.15 < found.overrides["truth.time_offset_s"] < -499.98


def test_too_little_overlap_is_said():
    found = align(tracked(wander, seconds=1), captured(wander, span_s=(0, 1)), TruthSection(), people=False)
    assert "overlap for only" in found.warnings[0]


def test_another_take_is_said():
    found = align(tracked(wander), captured(other), TruthSection(), people=False)
    assert "fits the tracks poorly" in found.warnings[0]


def test_a_given_time_offset_settles_a_circle():
    found = align(tracked(circle), captured(circle), TruthSection(time_offset_s=-EPOCH_S), people=False)
    assert found.warnings == ()
    assert found.overrides["truth.time_offset_s"] == -EPOCH_S
    assert found.overrides["truth.rotation_deg"] == pytest.approx([70, 0, 0], abs=0.1)


def test_a_given_transform_settles_a_straight_line():
    section = TruthSection(rotation_deg=(70, 0, 0), offset_m=tuple(ORIGIN_M))
    found = align(tracked(steady), captured(steady), section, people=False)
    assert found.warnings == ()
    assert found.overrides["truth.time_offset_s"] == pytest.approx(-EPOCH_S, abs=0.004)
    assert found.overrides["truth.offset_m"] == ORIGIN_M.tolist()


def test_a_given_time_offset_without_overlap_is_refused():
    with pytest.raises(InputError, match="overlap too little"):
        align(tracked(wander), captured(wander), TruthSection(time_offset_s=0), people=False)


def test_the_angles_of_every_upright_turn_give_it_back():
    for turn in up_turns():
        rotation = Rotation.from_euler("z", 0.7).as_matrix() @ turn
        np.testing.assert_allclose(rotation_matrix(angles_deg(rotation)), rotation, atol=1e-12)
    assert len({tuple(turn[2]) for turn in up_turns()}) == 6
