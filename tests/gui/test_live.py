"""The real controls, against the real twin and controller in their own processes."""

import numpy as np
import pytest
from PySide6.QtCore import Qt

from tests.station.rig import TARGET_M, UE_M, fdtwin_gui


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with fdtwin_gui(tmp_path_factory.mktemp("live"), "--no-window") as process:
        yield process.endpoint


@pytest.fixture
def console(endpoint, open_console, wait):
    console = open_console(endpoint)
    wait(lambda: console.headline.values["Controller"].text() == "Tracking")
    return console


@pytest.fixture
def press(console, qtbot, wait):
    def pressed(name):
        action = console.controls.commands[name]
        wait(action.isEnabled)
        qtbot.mouseClick(console.controls.widgetForAction(action), Qt.MouseButton.LeftButton)

    return pressed


def status(console):
    return console.link.store.latest.status


def newest(console, panel, name):
    """The last value that a chart shows of a series."""
    chart = console.panels[panel].chart
    values = chart.points(next(s for s in chart.series if s.name == name), console.link.store)[1]
    return next(iter(values[~np.isnan(values)][::-1]), np.nan)


def test_the_panels_show_the_running_loop(console, wait):
    room, beams = console.panels["above"], console.panels["beams"]
    wait(lambda: len(room.shown.get("track", ())) and np.linalg.norm(room.shown["track"] - TARGET_M) < 0.05)
    np.testing.assert_allclose(room.shown["truth"], [TARGET_M])
    np.testing.assert_allclose(room.shown["UE"], [UE_M], atol=0.1)
    wait(lambda: newest(console, "peb", "PEB") <= newest(console, "peb", "Limit") == 10)
    wait(lambda: newest(console, "peb", "Actual") < 50)
    wait(lambda: 13 < newest(console, "rate", "Rate") <= newest(console, "rate", "Bound"))
    assert newest(console, "si", "After beams") <= newest(console, "si", "Limit") + 0.01
    wait(lambda: abs(newest(console, "si", "Cancelled") - newest(console, "si", "Noise")) < 3)

    def brightest_theta_deg():
        return beams.map.up[beams.map.gain_dbi[:, np.abs(beams.map.across - 107).argmin()].argmax()]

    wait(lambda: beams.map and abs(brightest_theta_deg() - np.degrees(np.arctan2(np.hypot(1.5, 5), 1))) < 1.5)


def test_tx_off_and_on(console, press, wait):
    press("TX off")
    wait(lambda: status(console).state == "TX off" and console.panels["beams"].map is None)
    wait(lambda: not console.link.store.traces["si_analog_w"][-1] > 1e-10)
    press("TX on")
    wait(lambda: status(console).state == "tracking" and console.panels["beams"].map)


def test_a_typed_limit_takes_effect_and_a_refused_one_does_not(console, qtbot, wait):
    limits = console.panels["limits"]

    def enter(key, text):
        wait(lambda: limits.fields[key].isEnabled() and limits.fields[key].value())
        limits.fields[key].selectAll()
        qtbot.keyClicks(limits.fields[key], text)
        qtbot.keyClick(limits.fields[key], Qt.Key.Key_Return)

    enter("max_si_dbm", "-36")
    wait(lambda: status(console).design["max_si_dbm"] == -36 and not status(console).pending)
    wait(lambda: newest(console, "si", "After beams") <= -35.99)
    enter("max_peb_m", "0")
    wait(lambda: limits.refusal.isVisible() and limits.fields["max_peb_m"].value() == 10)
    assert "max_peb_m" in limits.refusal.text()
    assert status(console).design["max_peb_m"] == 0.01


def test_pause_step_and_restart(console, press, wait, qtbot):
    wait(lambda: status(console).time_s > 1)
    press("Pause")
    wait(lambda: status(console).paused)
    held = status(console)
    press("Step")
    wait(lambda: status(console).blocks > held.blocks)
    press("Pause")
    wait(lambda: not status(console).paused)
    press("Restart")
    wait(lambda: status(console).elapsed_s - status(console).time_s > held.time_s)
    wait(lambda: status(console).state == "tracking")


def test_reacquiring_gives_a_new_track(console, press, wait):
    def ids():
        return {track.id for track in console.link.store.latest.estimate.tracks}

    wait(ids)
    old = ids()
    press("Re-acquire")
    wait(lambda: ids() - old)
    assert not ids() & old


def test_switching_to_algorithm_2(console, qtbot, wait):
    wait(console.controls.algorithm.isEnabled)
    qtbot.keyClick(console.controls.algorithm, Qt.Key.Key_Down)
    store = console.link.store
    wait(lambda: store.latest.setup.capabilities.tx.architecture == "pcm")
    wait(lambda: store.latest.beams and store.latest.beams.tx.shape[-1] == 1)
    drawn = console.panels["beams"].maps_drawn
    wait(lambda: console.panels["beams"].maps_drawn > drawn)
