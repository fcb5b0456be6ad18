"""A small kit with a fixed codebook, through a front end whose physics is not the twin's."""

from dataclasses import replace

import pytest

from tests.control.test_people import MEASURED, run
from tests.independent import Independent, straight
from tests.independent_room import Kit, Point, Walker
from twin.control import Settings
from twin.control.frames import suited
from twin.control.settings import FrameSection
from twin.scenario import play

# Straight across the beams, so that the torso has next to no Doppler shift.
ACROSS = [[0, 1.3, 3.4], [2, -1.3, 3.4]]


def test_a_person_is_held_with_the_frame_left_to_the_product():
    report, updates, warnings = run(Kit(Walker(ACROSS)), 1.8, MEASURED)
    assert (report.tracks, report.track_held, report.track_false) == (1, 1, 0)
    assert report.track_rmse_m < 0.15
    assert len(updates[-1].block.beams.tx) == 8
    assert warnings == ""


def test_too_few_slots_are_warned_of_at_once():
    assert "frame.slots = 8" in run(Kit(), 0.06, MEASURED, "frame.slots=4")[2]


def test_a_ue_gets_a_slot_of_the_scan():
    kit = Kit(served=True)
    beams = run(kit, 0.4, MEASURED)[1][-1].block.beams
    gains = abs(kit.declared.tx.codebook[..., 0] @ kit.downlink[64])
    assert gains[kit.declared.tx.beam_indices(beams.tx)].max() == gains.max()


def test_a_point_between_walls_is_placed_by_looks_that_check_each_other():
    kit = Kit(Point(straight([1, 3, 0.3], [-0.3, 0.4, 0])), served=True)
    report = run(kit, 1.2, MEASURED, "sensing.target_model=point", "sensing.theta_deg=[70,100]")[0]
    assert (report.tracks, report.track_held, report.track_false) == (1, 1, 0)
    assert report.track_rmse_m < 0.02


def test_one_chain_finds_its_target_without_being_told_the_slots():
    report = play("lab", overrides=["duration_s=0.5", "node.rx_chains=1", "node.tx_chains=1"])
    assert report.track_held == 1
    assert report.track_rmse_m < 0.01


@pytest.mark.parametrize(
    ("chains", "max_slots", "given", "slots"),
    [(2, 64, {}, 4), (1, 64, {}, 10), (1, 9, {}, 8), (1, 64, {"slots": 4}, 4), (1, 64, {"dwell": 25}, 4)],
)
def test_slots_that_were_left_out_suit_the_front_end(chains, max_slots, given, slots):
    declared = Independent(max_slots=max_slots).capabilities()
    declared = replace(declared, rx=replace(declared.rx, chains=chains))
    frame = suited(Settings(FrameSection(**given)), declared)
    assert frame.slots == slots
    assert frame.symbols % (frame.slots * frame.dwell) == 0
