"""The tracker by itself, fed with fixes that are made up."""

from itertools import count

import numpy as np
import pytest

from hwif import Frame
from twin.scenario import load
from twin.sensing import Estimate, Fix, SensingSection, SensingSetup
from twin.sensing.tracking.tracker import ImmTracker

HERE = np.array([1.2, 2.6, 1.5])


class Room:
    def __init__(self):
        scenario = load("lab", ["node.elements_per_chain=4"])
        setup = SensingSetup(scenario.twin().capabilities(), Frame(), SensingSection(), scenario.node.radio())
        self.tracker, self.time_s, self.tables = ImmTracker(setup), 0.0, count(1)

    def look(self, *seen, after_s=0.01, table=None, missed=()):
        """One block, with a fix for each (track, place, deviation). Returns the tracks by their ids."""
        self.time_s += after_s
        self.tracker.predict(self.time_s)
        fixes = tuple(
            Fix(id, np.array(at), m**2 / 3 * np.eye(3), 0.0, self.time_s, 100.0) for id, at, m in seen
        )
        estimate = Estimate(fixes, missed, table=table or next(self.tables))
        return {state.id: state for state in self.tracker.update(estimate)}

    def confirm(self, place, *others):
        tentative = min(self.look((0, place, 0.01), *others))
        assert tentative < 0
        self.look((tentative, place, 0.01), *others)
        return self.look((tentative, place, 0.01), *others)


def test_three_tables_confirm_a_track_and_one_table_never_does():
    assert list(Room().confirm(HERE)) == [1]
    room = Room()
    room.look((0, HERE, 0.01), table=7)
    assert {id for _ in range(20) for id in room.look((-1, HERE, 0.01), table=7)} == {-1}


def test_a_tentative_track_ends_at_its_second_miss():
    room = Room()
    room.look((0, HERE, 0.01))
    assert [list(room.look(missed=(-1,))) for _ in range(2)] == [[-1], []]


def test_a_track_coasts_and_is_then_deleted():
    room = Room()
    room.confirm(HERE)
    assert [room.look(after_s=0.1)[1].coasting, room.look(after_s=0.1)[1].coasting] == [False, True]
    assert room.look(after_s=0.9) == {}


@pytest.mark.parametrize(
    ("tables", "spread_m", "ids"), [(0, 0.1, [1]), (3, 0.3, [1]), (3, 0.01, [1, 2])], ids=str
)
def test_a_coasted_track_yields_its_id_until_it_is_proven_elsewhere(tables, spread_m, ids):
    room, below, sidelobe = Room(), HERE - [0, 0, 0.5], HERE + np.array([0.5, -0.5, 0])
    room.confirm(HERE)
    room.look(after_s=0.5)
    for _ in range(tables):
        room.look((1, sidelobe, spread_m))
    tracks = room.confirm(below, *[(1, sidelobe, spread_m)] * bool(tables))
    assert sorted(tracks) == ids
    assert tracks[ids[-1]].position_m == pytest.approx(below, abs=1e-6)


def test_two_sharp_tables_do_not_prove_a_coasted_track():
    room, below, sidelobe = Room(), HERE - [0, 0, 0.5], HERE + np.array([0.5, -0.5, 0])
    room.confirm(HERE)
    room.look(after_s=0.5)
    room.look((0, below, 0.01))
    room.look((-2, below, 0.01), (1, sidelobe, 0.01))
    tracks = room.look((-2, below, 0.01), (1, sidelobe, 0.01))
    assert list(tracks) == [1]
    assert tracks[1].position_m == pytest.approx(below, abs=1e-6)


def test_a_target_that_stopped_unseen_keeps_its_id_when_it_moves_again():
    room = Room()
    room.confirm(HERE)
    for step in range(1, 101):
        stop = HERE + np.array([-0.012 * step, 0, 0])
        room.look((1, stop, 0.001))
    for _ in range(50):
        coasted = room.look()[1]
    assert np.linalg.norm(coasted.position_m - stop) > 0.55
    assert list(room.confirm(stop)) == [1]
