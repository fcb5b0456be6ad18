"""The SI limit in rooms that the model does not hold, and the power that measuring the SI wins back."""

import numpy as np
import pytest

from hwif import Tolerances
from tests.independent import Independent, straight
from tests.independent_room import ROOM, Furnished, Point
from twin.control.leveller import Leveller
from twin.scenario import play
from twin.sensing.cancellation.iq_image import IqImage

WIDE = {"frame.subcarriers": 128, "frame.spacing_hz": 7.68e6, "frame.blocks_per_s": 50}
LOW = straight((-1, 3.5, 0.2), (0.5, -0.5, 0))


def run(scenario, overrides, front_end=None):
    """The report, and the updates of the blocks that had beams."""
    updates = []
    report = play(
        scenario, overrides=overrides, connect=front_end, observer=lambda b: updates.extend(b.updates)
    )
    return report, [update for update in updates if update.block.beams is not None]


@pytest.mark.parametrize("clutter", [True, False])
def test_the_si_limit_holds_between_walls_that_nobody_declared(clutter):
    front_end = Furnished(Point(LOW), seed=1, tolerances=Tolerances(clutter=clutter))
    report, _ = run("empty", WIDE | {"duration_s": 0.2}, front_end)
    assert report.si_analog_max_dbm <= -30
    assert report.power_max_dbm > 20


@pytest.mark.parametrize(
    "room",
    [{"room": {"order": 2}, "sensing.room_m": ROOM}, {"room": {"material": -1}}],
    ids=["corners", "metal"],
)
def test_the_si_limit_holds_for_what_the_wall_bound_leaves_out(room):
    report, _ = run("lab", room | {"duration_s": 0.35, "seed": 1})
    assert report.si_analog_max_dbm <= -30
    assert report.power_max_dbm > 20


def test_in_free_space_the_sounding_costs_no_block_and_no_power():
    front_end = Independent(LOW, tolerances=Tolerances(clutter=True))
    _, updates = run("empty", WIDE | {"duration_s": 0.04}, front_end)
    sounding, search = (update.block for update in updates)
    assert (sounding.sequence, sounding.beams.label, search.beams.label) == (0, "sound", "scan")
    radiated = front_end.declared.tx.radiate(search.beams.tx, search.beams.precoder)
    assert (abs(radiated) ** 2).sum(-1) == pytest.approx(10**2.4 / 1e3, rel=1e-4)


def test_people_on_faulty_hardware_get_the_power_that_the_converters_allow():
    report, updates = run("people", {"duration_s": 0.6, "seed": 1, "impairments.preset": "d-band"})
    assert updates[-1].rate_bound_bps_hz - updates[-1].rate_bps_hz < 2.5
    assert report.si_analog_max_dbm <= -30
    assert not any(update.block.clipped for update in updates)
    assert (report.tracks, report.track_false) == (2, 0)


def test_a_table_is_raised_no_further_than_the_operator_allows():
    report, _ = run("people", {"duration_s": 0.1, "design.max_power_dbm": 20})
    assert 19.99 < report.power_max_dbm <= 20


def levelled(leveller, time_s, heard_w, si_w, most=1e3):
    leveller.hear(np.full((1, 4), heard_w), si_w)
    return leveller.gain(time_s, most)


def test_the_level_follows_the_si_down_at_once_and_up_only_after_a_while():
    leveller = Leveller(si_limit_w=1.0, full_scale_w=np.inf)
    assert leveller.gain(0, 1e3) == 1
    # The SI by a far wall is heard, but is not near the direct SI's delay.
    assert levelled(leveller, 0, heard_w=0.1, si_w=0.01) == pytest.approx(7)
    assert levelled(leveller, 1, heard_w=5, si_w=0.7) == 1
    assert levelled(leveller, 2, heard_w=1, si_w=1) == pytest.approx(0.7)
    assert levelled(leveller, 3, heard_w=0.1, si_w=0.1) == 1
    assert levelled(leveller, 8, heard_w=0.1, si_w=0.1, most=2) == 2


def test_an_echo_that_nears_full_scale_lowers_the_level():
    leveller = Leveller(si_limit_w=1.0, full_scale_w=1.0)
    assert levelled(leveller, 0, heard_w=0.01, si_w=0.01, most=1) == 1
    assert levelled(leveller, 1, heard_w=0.07, si_w=0.01) < 0.5


def test_the_iq_image_is_learnt_across_the_band():
    rng, image = np.random.default_rng(0), IqImage()
    symbols, channel = (np.exp(2j * np.pi * rng.random(shape)) for shape in ((200, 16), (2, 1, 16)))
    sent = symbols + 0.02j * symbols[:, ::-1].conj()
    image.learn(channel * sent + 1e-3 * rng.normal(size=(2, 200, 16)), symbols, channel.repeat(200, axis=1))
    assert image.sent(symbols) == pytest.approx(sent, abs=1e-4)
