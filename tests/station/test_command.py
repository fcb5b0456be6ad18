"""`fdtwin gui` as a user runs it, with its real processes."""

import json
import signal
import struct
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from hwif import FrontEndError
from tests.hwif.fake import served
from tests.rig import scene
from tests.station.rig import PATIENCE_S, TARGET_M, dead_endpoint, fdtwin_gui, until
from twin.cli.app import app
from twin.node import NodeSection, Twin
from twin.station import StationClient, StationError


def gone(family):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return until(lambda: all(map(ended, family)))


def console_of(process):
    return until(lambda: next((c for c in process.children() if "--tethered" in c.cmdline()), None))


def runs_on(station, blocks=10):
    start = station.wait_for(bool, PATIENCE_S).status.blocks
    return station.wait_for(lambda news: news.status.blocks >= start + blocks, PATIENCE_S)


def on_target(news):
    tracks = news.estimate.tracks if news.status.state == "tracking" else ()
    return any(np.linalg.norm(track.position_m - TARGET_M) < 0.25 for track in tracks)


def test_a_screenshot_and_a_report_need_no_display_and_leave_no_process(tmp_path):
    options = ("--screenshot", "a.png", "--after", "0.3", "--report", "a.json", "--size", "1366x768")
    family = set()
    with fdtwin_gui(tmp_path, *options, display=False) as process:

        def ended():
            with suppress(psutil.NoSuchProcess):
                family.update(process.children(recursive=True))
            return process.poll() is not None

        until(ended)
        assert process.returncode == 0, process.output()
    assert len(family) >= 2
    assert gone(family)
    assert struct.unpack(">II", (tmp_path / "a.png").read_bytes()[16:24]) == (1366, 768)
    assert json.loads((tmp_path / "a.json").read_text())["blocks"] > 0
    assert process.output().count("\n") == 1, process.output()


@pytest.mark.skipif(sys.platform == "win32", reason="signals and priorities differ")
def test_a_frozen_or_crashed_console_does_not_stall_the_loop_and_ctrl_c_ends_all(tmp_path):
    with fdtwin_gui(tmp_path) as process, StationClient(process.endpoint) as station:
        console = console_of(process)
        assert until(lambda: console.nice() > process.nice() or console.nice() == 19)
        runs_on(station)
        console.suspend()
        runs_on(station)
        console.kill()
        until(lambda: f"--attach {process.endpoint}" in process.output())
        runs_on(station)
        family = process.children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
    assert gone(family)
    assert "Traceback" not in process.output()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_with_no_display_the_terminal_shows_the_run_and_a_script_steers_it(tmp_path):
    with fdtwin_gui(tmp_path, display=False) as process, StationClient(process.endpoint) as station:
        news = station.wait_for(on_target, PATIENCE_S)
        np.testing.assert_allclose(news.truth.targets_m, [TARGET_M])
        until(lambda: "Controller: Tracking" in process.output())
        assert "There is no display" in process.output()

        for wrong, reason in [
            (lambda: station.configure(max_peb_m=-1), "max_peb_m"),
            (lambda: station.configure(max_pwr=3), "no key 'max_pwr'"),
            (lambda: station.set_tx("off"), "boolean"),
            (lambda: station.move(5, (1, 3, 1)), "no body"),
            (station.step, "Pause it first"),
            (station.stop_recording, "Nothing is being recorded"),
            (lambda: station.record(tmp_path / "missing" / "take"), "missing"),
            (lambda: station.save_scenario(tmp_path / "still.toml"), "exists"),
            (lambda: station.save_scenario(tmp_path / "out.txt", overwrite=True), "End it in .toml"),
            (lambda: station.open_scenario(tmp_path / "none.toml"), "no such file"),
            (lambda: station.open_recording(tmp_path / "none"), "no such recording"),
            (lambda: station.connect("5555"), "not an endpoint"),
            (lambda: station.connect(news.status.front_end), "in use"),
        ]:
            with pytest.raises(StationError, match=reason):
                wrong()
        assert runs_on(station, 1).status.design == news.status.design

        station.move("ue", (-1.4, 5.0, 1.0))
        station.wait_for(lambda news: abs(news.truth.ue_m[0] + 1.4) < 1e-6, PATIENCE_S)
        station.shut_down()
        assert process.wait(PATIENCE_S) == 0


def test_a_dead_front_end_is_reported_and_waited_for(tmp_path):
    with (
        dead_endpoint() as endpoint,
        fdtwin_gui(tmp_path, "--no-window", "--connect", endpoint) as process,
        StationClient(process.endpoint) as station,
    ):
        status = station.wait_for(lambda news: news.status.link_error, PATIENCE_S).status
        assert status.state == "link down"
        assert endpoint in status.link_error


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["--size", "big"], "1366x768"),
        (["--after", "nan"], "--after"),
        (["--screenshot", "missing/a.png"], "does not exist"),
        (["--screenshot", "a.png", "--no-window"], "needs a window"),
        (["--attach", "somewhere"], "not an endpoint"),
        (["--attach", "somewhere", "--set", "seed=1"], "only opens a console"),
        (["--bind", "5556"], "--bind"),
        (["--connect", "5555"], "--connect"),
        (["--set", "design.max_peb=1"], "max_peb"),
    ],
)
def test_bad_input_exits_2_before_anything_starts(tmp_path, monkeypatch, arguments, reason):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(app, ["gui", *arguments])
    assert result.exit_code == 2
    assert reason in result.stderr
    assert not result.stdout


def test_tx_stays_off_whatever_is_opened_in_between(tmp_path):
    with fdtwin_gui(tmp_path, "--no-window") as process, StationClient(process.endpoint) as station:
        runs_on(station, 1)
        station.record(tmp_path / "take")
        runs_on(station)
        station.stop_recording()
        station.set_tx(False)
        station.open_recording(tmp_path / "take")
        station.open_scenario(tmp_path / "still.toml")
        status = station.wait_for(lambda news: news.status.state == "TX off", PATIENCE_S).status
        assert (status.scenario, status.tx_on) == ("still", False)


def test_a_halted_loop_takes_new_limits_and_connects_again_with_tx_off(tmp_path):
    class Failing(Twin):
        broken = False

        def read(self, max_blocks, timeout_s):
            if self.broken:
                raise FrontEndError("The amplifier is too hot.")
            return super().read(max_blocks, timeout_s)

    twin = Failing(NodeSection(), scene())
    with (
        served(twin, max_power_w=0.01) as server,
        fdtwin_gui(tmp_path, "--no-window") as process,
        StationClient(process.endpoint) as station,
    ):
        endpoint = server.endpoint
        runs_on(station, 1)
        with pytest.raises(StationError, match="above the front end's limit"):
            station.connect(endpoint)
        assert not runs_on(station).status.halted
        station.configure(max_power_dbm=10)
        station.connect(endpoint)
        runs_on(station)
        twin.broken = True
        station.wait_for(lambda news: "too hot" in news.status.halted, PATIENCE_S)
        twin.broken = False
        station.configure(max_power_dbm=5)
        station.connect(endpoint)
        status = station.wait_for(lambda news: news.status.state == "TX off", PATIENCE_S).status
        assert (status.halted, status.design["max_power_dbm"]) == ("", 5)
