from dataclasses import replace

import numpy as np
import pytest

from hwif import LinkError
from tests.rig import START, UE, drive, error_m, line, scene
from twin.control import Controller, FrameSection, Settings, State
from twin.errors import InputError
from twin.node import Body, NodeSection, Twin, Waypoints
from twin.physics import from_dbm
from twin.physics.geometry import to_cartesian
from twin.scenario import play

TARGET = line(velocity=(-0.3, 0.3, 0.1))


def controller(twin, settings=None, clock="lockstep", seed=0):
    return Controller(twin, settings or Settings(), clock, seed)


@pytest.mark.parametrize(
    ("sets", "rmse_m", "rate"),
    [((), 0.015, 14.2), (("node.architecture=pcm", "design.max_peb_m=0.03"), 0.03, 13.4)],
)
def test_the_hand_held_path(shared, sets, rmse_m, rate):
    report = play(shared / "cases/handheld.toml", overrides=[*sets, "duration_s=6"])
    assert report.acquired_s <= 1
    assert report.track_held >= 0.98
    assert report.track_rmse_m <= rmse_m
    assert report.rate_bps_hz >= rate
    assert report.peb_met >= 0.85
    assert 0.8 <= report.fix_error_over_bound <= 1.25
    assert report.si_analog_max_dbm <= -30
    assert report.power_max_dbm <= 24
    assert report.si_residual_over_noise_db == -100


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
@pytest.mark.parametrize("seed", range(8))
def test_acquires_anywhere_in_the_volume_within_the_limits(architecture, seed):
    rng = np.random.default_rng(seed)
    place, ue = (
        to_cartesian(rng.uniform(1.6, 5), *np.radians(rng.uniform([42, 32], [88, 148]))) for _ in "ab"
    )
    target = line(place, rng.normal(size=3) * 0.3 * (seed % 2))
    twin = Twin(NodeSection(architecture=architecture), scene(target, ue=ue), seed=seed)
    with controller(twin, seed=seed) as loop:
        for _ in range(100):
            (update,), (truth,) = loop.step(), twin.read_truth()
            assert truth.values["si_analog_w"].max() <= 1e-6
            assert truth.values["power_w"].max() <= from_dbm(24)
            if update.tracks:
                break
    assert error_m(update, target) < 0.25


@pytest.mark.parametrize(
    "node",
    [
        {"architecture": "fda", "elements_per_chain": 64},
        {"architecture": "pcps"},
        {"phase_bits": 3},
        {"phase_range_deg": 180},
        {"modulation": "16qam"},
        {"tx_chains": 1, "rx_chains": 4, "elements_per_chain": 64},
        {"antenna_noise_dbm": -108},
    ],
    ids=str,
)
def test_tracks_on_other_hardware(node):
    with controller(Twin(NodeSection(**node), scene(TARGET))) as loop:
        assert error_m(drive(loop, 40)[-1], TARGET) < 0.007


def test_a_moving_ue_is_never_a_track():
    with controller(Twin(NodeSection(), scene(ue=line(UE, (0.5, -0.8, 0.1), rcs_dbsm=-10)))) as loop:
        assert {update.state for update in drive(loop, 150)} == {State.SEARCHING}


@pytest.mark.parametrize("seed", range(6))
def test_a_sharp_reversal_keeps_the_one_track(seed):
    turn = START + np.array([0.05, 0.2, -0.35])
    body = Body(Waypoints(np.array([0, 0.8, 1.6]), np.array([START, turn, START])))
    with controller(Twin(NodeSection(), scene(body), seed=seed), seed=seed) as loop:
        updates = drive(loop, 120)[30:]
    assert {track.id for update in updates for track in update.tracks} == {1}
    assert max(error_m(update, body) for update in updates) < 0.015


def test_coasts_with_tx_off_and_finds_the_same_track_again():
    with controller(Twin(NodeSection(), scene(TARGET))) as loop:
        drive(loop, 40)
        loop.set_tx(False)
        dark = drive(loop, 50)[-1]
        loop.set_tx(True)
        back = drive(loop, 30)[-1]
    assert (dark.state, dark.tracks[0].coasting, dark.rate_bps_hz) == (State.TX_OFF, True, 0)
    assert (back.state, [track.id for track in back.tracks]) == (State.TRACKING, [1])
    assert error_m(back, TARGET) < 0.007


def test_a_target_that_jumps_is_acquired_again():
    far = np.array([-1.0, 2.5, 1.8])
    body = Body(Waypoints(np.array([0, 0.404, 0.405]), np.array([START, START, far])))
    with controller(Twin(NodeSection(), scene(body))) as loop:
        updates = drive(loop, 170)
    assert error_m(updates[90], body) < 0.007
    assert len(updates[-1].tracks) == 1


def test_a_new_limit_is_pending_until_it_is_in_force():
    twin = Twin(NodeSection(), scene(TARGET))
    with controller(twin) as loop:
        drive(loop, 30)
        with pytest.raises(InputError, match="front end's limit"):
            loop.configure(max_power_dbm=50, max_si_dbm=-40)
        with pytest.raises(InputError, match="period_s"):
            loop.configure(period_s=-1)
        assert (loop.settings, loop.pending) == (Settings(), frozenset())
        loop.configure(max_power_dbm=18)
        assert loop.pending == {"max_power_dbm"}
        drive(loop, 2)
        assert twin.read_truth()[0].values["power_w"].max() <= from_dbm(18)
        drive(loop, 10)
        assert not loop.pending


def test_redesigns_keep_their_period():
    with controller(Twin(NodeSection(), scene(line()))) as loop:
        drive(loop, 100)
        redesigns = loop.take_redesigns()
    warm = [redesign.time_s for redesign in redesigns if "Algorithm" not in redesign.algorithm]
    assert np.diff(warm).max() <= 0.1 + 1e-6
    assert any("Algorithm 1" in redesign.algorithm for redesign in redesigns)


def test_reconnects_after_the_link_drops():
    class Flaky(Twin):
        down = False

        def read(self, max_blocks, timeout_s):
            if self.down:
                raise LinkError("No answer.")
            return super().read(max_blocks, timeout_s)

    twin = Flaky(NodeSection(), scene(TARGET))
    with controller(twin) as loop:
        drive(loop, 20)
        twin.down = True
        assert (loop.step(), loop.state, loop.link_error) == ([], State.LINK_DOWN, "No answer.")
        twin.down = False
        assert error_m(drive(loop, 40)[-1], TARGET) < 0.007


def test_real_time_redesigns_in_other_processes():
    with controller(Twin(NodeSection(), scene(line())), clock="realtime") as loop:
        for _ in range(6000):
            updates = loop.step()
            if updates and updates[-1].block.beams and updates[-1].block.beams.label == "track":
                break
        assert error_m(updates[-1], line()) < 0.02
        assert loop.take_redesigns()


@pytest.mark.parametrize(
    ("frame", "reason"),
    [({"slots": 1}, "cannot identify"), ({"dwell": 50}, "Doppler"), ({"blocks_per_s": 800}, "750")],
)
def test_a_set_up_that_cannot_work_is_refused(frame, reason):
    settings = replace(Settings(), frame=FrameSection(**frame))
    with controller(Twin(NodeSection(), scene()), settings) as loop, pytest.raises(InputError, match=reason):
        loop.step()


def test_spectra_peak_at_the_target():
    target = line(velocity=(0.4, 0.8, 0.3))
    with controller(Twin(NodeSection(), scene(target))) as loop:
        drive(loop, 40)
        spectra, radio = loop.spectra(), loop.radio
    truth = target.motion.at(np.array([spectra.time_s]))[0]
    receding = np.array([0.4, 0.8, 0.3]) @ truth / np.linalg.norm(truth)
    away = spectra.range_rate_m_s > 0.6
    assert spectra.range_rate_m_s[away][spectra.doppler_db[away].argmax()] == pytest.approx(
        receding, abs=0.25
    )
    points = truth + np.outer(np.linspace(-0.5, 0.5, 101), [0, 0, 1])
    assert spectra.music_db(radio.tx.steering(points), radio.rx.steering(points)).argmax() in (49, 50, 51)


def test_a_pause_does_not_outlive_its_controller():
    twin = Twin(NodeSection(), scene(TARGET))
    with controller(twin) as loop:
        drive(loop, 1)
        loop.control("pause", {"on": True})
        assert loop.step(0) == []
    with controller(twin) as loop:
        assert loop.step(0)


def test_a_restart_undoes_the_schedule():
    settings = replace(Settings(), schedule=((0.02, {"max_peb_m": 0.05}), (0.03, {"max_peb_m": 0.07})))
    with controller(Twin(NodeSection(), scene()), settings) as loop:
        drive(loop, 5)
        assert loop.settings.design.max_peb_m == 0.07
        loop.control("restart", {})
        assert loop.settings.design.max_peb_m == 0.01


def test_a_scheduled_power_is_checked_before_the_run():
    event = {"time_s": 5, "kind": "set", "design": {"max_power_dbm": 50}}
    with pytest.raises(InputError, match=r"events\.0\.design\.max_power_dbm"):
        play("lab", overrides={"events": [event]})
    settings = replace(Settings(), schedule=((5, event["design"]),))
    with (
        controller(Twin(NodeSection(), scene()), settings) as loop,
        pytest.raises(InputError, match="at 5 s"),
    ):
        loop.step()


def test_a_long_drop_is_stepped_over():
    event = {"time_s": 0.5, "kind": "drop", "duration_s": 1e6}
    report = play("lab", overrides={"events": [event], "duration_s": 1e6 + 1})
    assert report.blocks_lost == 1e8
    assert report.track_held > 0.8
