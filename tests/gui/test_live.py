"""The real controls, against the real twin and controller in their own processes."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PySide6.QtCore import QPointF, Qt
from PySide6.QtWidgets import QFileDialog, QInputDialog, QLineEdit, QMessageBox

from tests.station.rig import PATIENCE_S, TARGET_M, UE_M, fdtwin_gui
from twin.scenario import load, serve_twin


@pytest.fixture(scope="module")
def running(tmp_path_factory, console_on):
    with (
        fdtwin_gui(tmp_path_factory.mktemp("live"), "--no-window") as process,
        console_on(process.endpoint) as console,
    ):
        yield console


@pytest.fixture
def console(running, wait):
    console = running
    front(console, "above", "beams", "music", "rate")
    wait(lambda: console.headline.values["Controller"].text() == "Tracking")
    return console


@pytest.fixture
def press(console, qtbot, wait):
    def pressed(name):
        action = console.controls.commands[name]
        wait(action.isEnabled)
        qtbot.mouseClick(console.controls.widgetForAction(action), Qt.MouseButton.LeftButton)

    return pressed


@pytest.fixture
def answer(console, qtbot, wait):
    """Work a command of the File menu, and type into its dialog."""

    def answered(name, text):
        wait(console.files.commands[name].isEnabled)
        console.files.commands[name].trigger()
        (dialog,) = (
            d for kind in (QFileDialog, QInputDialog) for d in console.findChildren(kind) if d.isVisible()
        )
        dialog.findChild(QLineEdit).setText(str(text))
        dialog.accept()

    return answered


def front(console, *names):
    for name in names:
        console.docks[name].raise_()
    return [console.panels[name] for name in names]


def status(console):
    return console.link.store.latest.status


def newest(console, panel, name):
    """The last value that a chart shows of a series."""
    chart = console.panels[panel].chart
    values = chart.points(next(s for s in chart.series if s.name == name), console.link.store)[1]
    return next(iter(values[~np.isnan(values)][::-1]), np.nan)


def test_the_guides_scripts_run(tmp_path):
    guide = (Path(__file__).resolve().parents[2] / "docs/operating.md").read_text("utf-8")
    with fdtwin_gui(tmp_path, "--no-window") as process:
        for script in re.findall(r"```python\n(.*?)```", guide, re.DOTALL):
            script = script.replace("tcp://127.0.0.1:5556", process.endpoint)
            subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=PATIENCE_S)
    assert (tmp_path / "beams.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "rate.csv").read_text("utf-8").splitlines()) > 5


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
        return beams.map.up[beams.map.values[:, np.abs(beams.map.across - 107).argmin()].argmax()]

    wait(lambda: beams.map and abs(brightest_theta_deg() - np.degrees(np.arctan2(np.hypot(1.5, 5), 1))) < 1.5)


def test_the_spectra_peak_on_the_target_and_are_sent_only_while_on_show(console, wait):
    music, doppler = front(console, "music", "doppler")
    middle = lambda values: values[len(values) // 2, len(values) // 2]  # noqa: E731
    wait(
        lambda: music.map and music.map.cut.origin and middle(music.map.values) > music.map.values.min() + 15
    )
    wait(
        lambda: (
            len(line := doppler.line.points) and abs(line[line[:, 1].argmax(), 0]) < 0.1 < line[:, 1].max()
        )
    )
    front(console, "area", "rate")
    wait(lambda: console.link.store.latest.spectra is None)


def test_the_peb_map_agrees_with_the_controller_at_the_track(console, wait):
    (area,) = front(console, "area")
    wait(lambda: 0 < area.share < 1 and len(area.contour.points))
    area.reach.setCurrentText("Near the track")

    def ratio():
        middle = len(area.map.values) // 2
        return 10 ** area.map.values[middle, middle] / newest(console, "peb", "PEB")

    wait(lambda: area.map and area.map.cut.origin and abs(ratio() - 1) < 0.02)


def test_the_weights_the_redesign_and_the_true_residual_are_shown(console, wait):
    weights, redesign = front(console, "weights", "redesign")
    wait(lambda: weights.weights.shape == (4, 256, 2))
    np.testing.assert_allclose(np.abs(weights.weights), np.abs(weights.weights).max(), rtol=1e-5)
    wait(lambda: "power" in redesign.binding.text() and redesign.summary.text().endswith(" ms"))
    # The ideal twin's is nil, though the samples that the controller sees hold noise.
    wait(
        lambda: (
            console.link.store.truth_traces["si_residual_w"][-1]
            < 1e-6 * console.link.store.traces["noise_w"][-1]
        )
    )


def test_dragging_moves_the_ue_and_the_saved_scenario_has_it(console, qtbot, wait, answer, tmp_path):
    room = console.panels["above"]
    wait(lambda: room.drag.enabled and room.redraws)
    canvas, view, left = room.plot.canvas, room.plot.view, Qt.MouseButton.LeftButton
    start, end = (canvas.mapFromScene(view.mapViewToScene(QPointF(*xy))) for xy in (UE_M[:2], (-1.0, 4.8)))
    qtbot.mousePress(canvas.viewport(), left, pos=start)
    qtbot.mouseMove(canvas.viewport(), end)
    qtbot.mouseRelease(canvas.viewport(), left, pos=end)
    wait(lambda: np.linalg.norm(console.link.store.latest.truth.ue_m - (-1.0, 4.8, UE_M[2])) < 0.1)
    assert not room.plot.zoomed

    console.panels["limits"].fields["period_s"].setValue(80)
    wait(lambda: status(console).design["period_s"] == 0.08)
    answer("Save settings as scenario", tmp_path / "now")
    wait((tmp_path / "now.toml").exists)
    saved = load(tmp_path / "now.toml")
    assert saved.design.period_s == 0.08
    assert saved.targets[0].position_m == TARGET_M
    np.testing.assert_allclose(saved.ue.position_m, (-1.0, 4.8, UE_M[2]), atol=0.1)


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


def test_recording_replaying_opening_and_connecting(console, answer, press, wait, tmp_path):
    latest = lambda: console.link.store.latest  # noqa: E731
    answer("Record", tmp_path / "take")
    wait(lambda: status(console).recording == str(tmp_path / "take.sigmf-meta"))
    begun = status(console).blocks
    wait(lambda: status(console).blocks > begun + 60 and console.files.commands["Record"].isChecked())
    console.files.commands["Record"].trigger()
    wait(lambda: not status(console).recording)

    (tmp_path / "bad.toml").write_text("format = 1\n[design]\nmax_peb = '<b>'")
    twin = status(console).front_end
    answer("Open scenario", tmp_path / "bad.toml")
    wait(lambda: console.findChild(QMessageBox))
    assert "max_peb" in console.findChild(QMessageBox).text()
    assert status(console).front_end == twin

    answer("Open recording", tmp_path / "take.sigmf-meta")
    wait(lambda: status(console).ended and not console.controls.commands["Redesign"].isEnabled())
    played = status(console).blocks
    assert played >= 60
    assert not latest().setup.capabilities.steerable
    press("Restart")
    wait(lambda: status(console).ended and status(console).blocks == 2 * played)

    (tmp_path / "far.toml").write_text("format = 1\n[[targets]]\nposition_m = [0, 3, 1]")
    answer("Open scenario", tmp_path / "far.toml")
    wait(lambda: status(console).scenario == "far" and status(console).state == "tracking")
    np.testing.assert_allclose(latest().truth.targets_m, [(0, 3, 1)])
    assert (np.diff(console.link.store.traces["elapsed_s"]) >= 0).all()

    press("TX off")
    wait(lambda: status(console).state == "TX off")
    with serve_twin(load("empty")) as other:
        answer("Connect to a front end", other)
        wait(lambda: status(console).front_end == other and status(console).blocks and latest().truth)
        assert not status(console).tx_on
        assert not len(latest().truth.targets_m)
