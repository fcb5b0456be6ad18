"""Several targets, blockage, clipping and overload."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Block
from tests.rig import drive, error_m, line, scene
from twin.control import Controller, DesignSection, Settings, State
from twin.control.guards import Pace
from twin.node import Event, ImpairmentsSection, NodeSection, Twin
from twin.physics import from_dbm
from twin.scenario import play

TARGET = line(velocity=(0.1, 0.45, 0.1))
EASY = Settings(design=DesignSection(max_peb_m=0.03))


def with_events(room, *events):
    return replace(room, events=tuple(Event(**event) for event in events))


def test_four_targets_are_all_tracked():
    places = [(1.2, 2.6, 1.0), (-1.0, 2.2, 1.6), (0.2, 3.0, 0.4), (-1.5, 2.5, 0.8)]
    velocities = [(0.1, 0.4, 0), (0.2, -0.3, 0), (-0.3, 0.1, 0.1), (0, 0, 0)]
    targets = [line(place, velocity) for place, velocity in zip(places, velocities, strict=True)]
    with Controller(Twin(NodeSection(), scene(*targets)), EASY, "lockstep") as loop:
        for _ in range(30):
            last = drive(loop, 10)[-1]
            if len(last.tracks) == 4:
                break
        last = drive(loop, 20)[-1]
    assert len(last.tracks) == 4
    assert max(error_m(last, target) for target in targets) < 0.05


def test_a_newcomer_is_found_while_tracking_and_a_leaver_is_deleted():
    newcomer = line((-1.2, 2.2, 1.7), (0.2, 0, 0))
    room = with_events(
        scene(TARGET, newcomer),
        {"time_s": 0.3, "kind": "appear", "target": 1},
        {"time_s": 1.3, "kind": "block", "target": 0},
    )
    with Controller(Twin(NodeSection(), room), EASY, "lockstep") as loop:
        updates = drive(loop, 240)
    assert [track.id for track in updates[129].tracks] == [1, 2]
    assert [track.id for track in updates[-1].tracks] == [2]
    assert error_m(updates[-1], newcomer) < 0.03


@pytest.mark.parametrize("seed", [0, 29, 30, 31, 153])
def test_the_track_is_back_within_half_a_second_of_a_blockage(seed):
    """The target turns about while it is hidden, so its track may first take a sidelobe for it."""
    path = [[0, 1.2, 2.6, 1.0], [0.6, 1.2, 2.6, 1.3], [1.6, 1.2, 2.6, 0.8]]
    events = [{"time_s": 0.5, "kind": "block", "target": 0, "duration_s": 0.5}]
    seen = []
    play(
        "blockage",
        overrides={"targets": [{"waypoints": path}], "events": events, "duration_s": 1.5, "seed": seed},
        observer=seen.append,
    )
    assert seen[95].updates[0].state == State.COASTING
    (track,) = seen[-1].updates[0].tracks
    assert (track.id, track.coasting) == (1, False)
    assert np.linalg.norm(track.position_m - seen[-1].truths[0].values["targets_m"][0]) < 0.02


def test_clipping_backs_the_power_off_and_it_recovers():
    """A metal plate close to the panels overloads the receiver for a while."""
    faults = ImpairmentsSection(full_scale_dbm=-27, clutter_points=1)
    twin = Twin(NodeSection(), scene(), faults)
    with Controller(twin, Settings(), "lockstep") as loop:
        drive(loop, 5)
        loop.control("reflector", {"position_m": [0, 1.0, 0.5], "rcs_dbsm": 20})
        during = drive(loop, 60)
        assert any(update.block.clipped for update in during[:20])
        assert not any(update.block.clipped for update in during[40:])
        assert any("backed off" in text for text in loop.limits)
        loop.control("reflector", {"position_m": None})
        drive(loop, 300)
        assert twin.read_truth()[0].values["power_w"].max() > 0.99 * from_dbm(24)
        assert not any("backed off" in text for text in loop.limits)


def test_a_still_target_among_clutter_is_not_seen_and_the_status_says_so():
    twin = Twin(NodeSection(), scene(line()), ImpairmentsSection(preset="d-band"))
    with Controller(twin, Settings(), "lockstep") as loop:
        assert not any(update.tracks for update in drive(loop, 60))
        assert "Still targets cannot be sensed" in loop.limits[0]


def test_a_timed_limit_reaches_the_front_end():
    events = [{"time_s": 0.1, "kind": "set", "design": {"max_power_dbm": 15}}]
    seen = []
    play("empty", overrides={"events": events, "duration_s": 0.2}, observer=seen.append)
    assert [round(10 * np.log10(seen[i].truths[0].values["power_w"].max()) + 30) for i in (5, 15)] == [24, 15]


def test_only_a_lasting_overload_sheds_blocks():
    backlog = [Block(n, 0.0, None, None, None) for n in range(40)]
    pace = Pace(100)
    for _ in range(100):
        pace.spent(0.003, 1)
    assert pace.keep(backlog) == backlog
    for _ in range(30):
        pace.spent(0.1, 5)
    assert pace.keep(backlog) == backlog[-3:]


def test_a_reversal_among_clutter_is_not_taken_for_si():
    path = [[0, 1.15, 2.65, 0.85], [0.995, 1.31, 3.12, 0.9], [3.5, 0.71, 2.05, 0.63]]
    overrides = {"seed": 13, "duration_s": 2, "ue.position_m": [-1.58, 4.59, 3.66]}
    seen = []
    report = play("d-band", overrides=overrides | {"targets": [{"waypoints": path}]}, observer=seen.append)
    assert report.track_held == 1
    assert not any("backed off" in notice.text for batch in seen for notice in batch.notices)
    assert min(batch.truths[0].values["power_w"].max() for batch in seen[80:]) > from_dbm(10)
