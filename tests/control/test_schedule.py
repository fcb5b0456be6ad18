"""The schedule's states, from pictures that are made up."""

import numpy as np
import pytest

from twin.control.regions import Regions
from twin.control.schedule import Look, Schedule
from twin.design import Uncertainty
from twin.node import NodeSection
from twin.sensing import SensingSection, TrackState
from twin.sensing.picture import Picture

RADIO, LOOK_S = NodeSection().radio(), 0.01


def track(id, time_s, idle_s=0.0):
    place, small = np.array([0.3 * id, 3.0, 1.0]), 1e-6 * np.eye(3)
    return TrackState(id, time_s, place, np.zeros(3), small, small, 100.0, time_s - idle_s)


def turns(count, tracks=(), designed=(), unexplained=False, **keys):
    """`tracks` are (id, the time since its last fix)."""
    settings = SensingSection(**keys)
    schedule = Schedule(Regions(RADIO, settings, np.random.default_rng(0)), settings, LOOK_S, 0.0)
    found = []
    for time_s in LOOK_S * np.arange(count):
        states = tuple(track(id, time_s, idle_s) for id, idle_s in tracks)
        picture = Picture(
            RADIO, None, Uncertainty(), time_s, states, None, time_s if unexplained else -np.inf
        )
        found.append(schedule.next(picture, frozenset(designed), time_s))
    return found


def looks(*arguments, **keys):
    return [turn.look for turn in turns(*arguments, **keys)]


def test_an_empty_room_is_swept():
    assert set(looks(50)) == {Look.SWEEP}


def test_tentative_tracks_are_probed_in_turn():
    probes = turns(4, [(-1, 0), (-2, 0)])
    assert {turn.look for turn in probes} == {Look.PROBE}
    assert [turn.points_m[:, 0].mean() for turn in probes] == pytest.approx([-0.3, -0.6] * 2, abs=0.01)


def test_a_new_track_is_followed_by_one_comb_between_its_designs():
    found = looks(60, [(1, 0)], [1])
    assert found[:24] == [Look.DESIGN, Look.COMB] * 12
    assert Look.COMB not in found[24:]


def test_patrols_take_their_share_and_every_fourth_is_a_sweep():
    found = looks(1024, [(1, 0)], [1], search_share=0.04)[24:]
    assert [look for look in found if look is not Look.DESIGN] == ([Look.PATROL] * 3 + [Look.SWEEP]) * 10


def test_with_no_share_nothing_is_searched_while_tracking():
    assert set(looks(200, [(1, 0)], [1], search_share=0)[2:]) == {Look.DESIGN}


def test_a_newcomer_cannot_starve_the_design():
    assert looks(20, [(1, 0), (-2, 0)], [1]) == [Look.DESIGN, Look.PROBE] * 10


def test_a_coasting_track_is_sought_where_it_was_and_elsewhere():
    assert looks(40, [(1, 0.5)])[-4:] == [Look.REACQUIRE, Look.SWEEP] * 2


def test_combs_for_an_unexplained_echo_come_ever_less_often():
    combing = np.array([look is Look.COMB for look in looks(600, unexplained=True)], int)
    starts = np.flatnonzero(np.diff(combing) == 1)
    assert len(starts) >= 4
    assert (np.diff(starts, 2) > 0).all()


def test_a_full_set_of_tracks_is_not_combed():
    assert Look.COMB not in looks(100, [(1, 0)], [1], unexplained=True, max_targets=1)
