"""Points between walls and furniture, through a front end whose physics is not the twin's."""

import numpy as np
import pytest

from hwif import Frame, Tolerances
from tests.independent import C, Independent, straight
from tests.independent_room import ROOM, Furnished, Point
from twin.control.memory import needed_bytes
from twin.physics import Band, Radio
from twin.scenario import play
from twin.sensing import SensingSection
from twin.sensing.estimation.locator import Locator
from twin.sensing.walls import REFLECTION, Walls

FRAME = ["frame.subcarriers=128", "frame.spacing_hz=7.68e6", "frame.blocks_per_s=50"]
MEASURED = "sensing.room_m=[[-3.1, 2.9], [-0.4, 7.1], [-1.1, 1.9]]"
# So low that the wall behind the node puts a ghost in its own beam, and returns the most SI.
LOW = Point(straight((-1, 3.5, 0.2), (0.5, -0.5, 0)))
HIGH = Point(straight((1.2, 2.6, 1.0), (-0.3, 0.3, 0.1)))


def run(front_end, *overrides, duration_s):
    warnings, losses = [], []

    def observe(batch):
        warnings.extend(notice.text for notice in batch.notices if notice.warning)
        losses.extend(update.rate_bound_bps_hz - update.rate_bps_hz for update in batch.updates)

    keys = [f"duration_s={duration_s}", *FRAME, *overrides]
    return play("empty", overrides=keys, connect=front_end, observer=observe), " ".join(warnings), losses


def test_a_point_is_held_alone_and_its_ghosts_cost_neither_rate_nor_searches(monkeypatch):
    searches, locate = [], Locator.locate
    monkeypatch.setattr(Locator, "locate", lambda *given: searches.append(1) or locate(*given))
    report, warnings, losses = run(Furnished(LOW, seed=1), MEASURED, duration_s=0.8)
    assert (report.tracks, report.track_held, report.track_false) == (1, 1, 0)
    assert report.track_rmse_m < 0.01
    assert report.si_analog_max_dbm <= -30
    assert np.mean(losses[15:]) < 0.1
    assert len(searches) <= 6
    assert "room_m" not in warnings


def test_a_second_point_among_the_ghosts_of_the_first_is_found():
    report, _, _ = run(Furnished(HIGH, LOW), MEASURED, duration_s=0.6)
    assert (report.tracks, report.track_false) == (2, 0)


def test_without_the_room_ghosts_are_guessed_and_a_warning_says_so():
    report, warnings, _ = run(Furnished(HIGH), duration_s=0.5)
    assert (report.tracks, report.track_false) == (1, 0)
    assert "bounces off the walls" in warnings


def test_clutter_without_walls_raises_no_warning_of_ghosts():
    report, warnings, _ = run(Independent(HIGH.middle, tolerances=Tolerances(clutter=True)), duration_s=0.4)
    assert report.tracks == 1
    assert "bounces off the walls" not in warnings


def small_radio(architecture):
    capabilities = Independent(architecture=architecture, elements=32).capabilities()
    return Radio.of(capabilities).with_band(Band(16, 60e6))


def random_beams(rng):
    return (np.exp(2j * np.pi * rng.random(shape)) for shape in ((3, 64), (3, 2, 64)))


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_the_bound_holds_the_si_by_walls_that_are_up_to_10_cm_from_where_they_were_measured(architecture):
    radio, rng = small_radio(architecture), np.random.default_rng(0)
    tx, rx = radio.tx.panel, radio.rx.panel
    radiated, weights = random_beams(rng)
    bound = Walls(radio, np.array(ROOM)).coupling.bound(radiated, weights)[0]
    feeds_s = 0 if tx.feed_delay_s is None else rx.feed_delay_s[:, None] + tx.feed_delay_s
    offsets_hz, shares = radio.band.offsets_hz[:, None, None], []
    for _ in range(10):
        channel = 0
        for index, end in enumerate(np.ravel(ROOM) + rng.uniform(-0.1, 0.1, 6)):
            image = tx.positions_m.copy()
            image[:, index // 2] = 2 * end - image[:, index // 2]
            phase = (
                2
                * np.pi
                * (120e9 + offsets_hz)
                / C
                * np.linalg.norm(rx.positions_m[:, None] - image, axis=-1)
            )
            channel += REFLECTION * np.exp(-1j * (phase + 2 * np.pi * offsets_hz * feeds_s)) / (2 * phase)
        heard = np.einsum("krn,tnm,km->ktr", weights, channel, radiated, optimize=True)
        shares.append(np.sqrt((abs(heard) ** 2).sum(-1).mean(-1)) / bound)
    assert 0.4 < np.max(shares) < 1


@pytest.mark.parametrize("digital", [False, True])
def test_the_bound_has_the_slopes_of_finite_differences(digital):
    rng, walls = np.random.default_rng(1), Walls(small_radio("fcps"), np.array(ROOM)).coupling
    (radiated, weights), (tx_step, rx_step), prices = random_beams(rng), random_beams(rng), rng.random(3)

    def at(step):
        return walls.bound(radiated + step * tx_step, None if digital else weights + step * rx_step)

    by_radiated, by_weights = at(0)[1](prices)
    slope = (by_radiated * tx_step).sum() + (0 if digital else (by_weights * rx_step).sum())
    assert slope.real == pytest.approx(prices @ (at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-5)


def test_the_walls_count_in_the_memory():
    radio, frame = small_radio("fcps"), Frame(200, 4, 1, 50)
    without, within = (
        sum(needed_bytes(radio, frame, SensingSection(room_m=r)).values()) for r in (None, ROOM)
    )
    assert within > without
