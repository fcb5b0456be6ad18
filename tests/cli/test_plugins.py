"""Plug-ins through the commands, with their files beside a scenario or a recording."""

import csv
import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from twin import PluginError
from twin.cli.app import app
from twin.scenario import load
from twin.session import play, replay
from twin.station import StationClient
from twin.station.service import Station
from twin.station.source import Source
from twin.studies.sweep import SWEEP, plan

PATIENCE_S = 60
PLUGINS = """
from twin.design.designers import SnrDesigner
from twin.support.plugins import find

Imm = find("tracker", "imm")

class Designer(SnrDesigner):
    pass

class Tracker(Imm):
    pass

class Brittle(Imm):
    left = 5

    def update(self, *arguments):
        self.left -= 1
        if self.left < 0:
            raise RuntimeError("worn out")
        return super().update(*arguments)

class Broken(Brittle):
    left = 0
"""


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    """A scenario with mine.py beside it, in another folder than the working one."""
    (folder := tmp_path / "room").mkdir()
    (folder / "mine.py").write_text(PLUGINS)
    load("static", ["duration_s=0.2"]).with_overrides({"expect": None}).save(folder / "s.toml")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield folder / "s.toml"
    sys.modules.pop("mine", None)


def fdtwin(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_the_list_has_each_kind_and_loads_none():
    code = (
        "import atexit, sys; from twin.cli import main; atexit.register(lambda: print(*sys.modules)); main()"
    )
    done = subprocess.run([sys.executable, "-c", code, "plugins"], capture_output=True, text=True, check=True)
    words = done.stdout.split()
    order = ["drivers", "replay", "estimators", "music", "trackers", "imm", "designers", "paper"]
    assert sorted(order, key=words.index) == order
    assert not {"scipy", "cvxpy", "twin.sensing"} & set(words)


def test_a_designer_that_only_an_event_names_is_sought_beside_the_scenario(scenario):
    event = 'events=[{time_s=1, kind="set", design={designer="mine:%s"}}]'
    assert load(scenario, [event % "Designer"]).settings.schedule
    with pytest.raises(PluginError, match=r"s\.toml: The designer 'mine:Absent' cannot be loaded"):
        load(scenario, [event % "Absent"]).check_trackable()


def test_a_run_whose_plug_in_fails_exits_2_with_the_report_so_far(scenario, tmp_path):
    result = fdtwin("run room/s.toml --set sensing.tracker=mine:Brittle --report r.json")
    assert result.exit_code == 2
    assert "'mine:Brittle' raised RuntimeError: worn out" in result.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert 0 < report["blocks"] < 20
    assert "broke off" in report["unmet"][0]


def test_a_recording_is_replayed_through_a_tracker_in_the_working_folder_and_not_beside_it(scenario):
    live = play(scenario, record="room/take")
    assert "cannot be loaded" in fdtwin("replay room/take --set sensing.tracker=mine:Tracker").stderr
    shutil.copy("room/mine.py", ".")
    assert replay("room/take", overrides=["sensing.tracker=mine:Tracker"]).track_rmse_m == live.track_rmse_m
    for key, said in [
        ("sensing.tracker=mine:Broken", "worn out"),
        ("sensing.trakcer=imm", "Did you mean"),
        ("design.max_peb_m=1", "only sensing.* keys"),
    ]:
        result = fdtwin(f"replay room/take --set {key}")
        assert (result.exit_code, said in result.stderr) == (2, True), result.stderr


def test_a_recording_needs_no_designer(scenario):
    live = play(scenario, overrides=["design.designer=mine:Designer"], record="take")
    shutil.rmtree(scenario.parent)
    del sys.modules["mine"]
    assert replay("take").blocks == live.blocks


def test_a_station_halts_and_shows_why_even_at_the_first_block(scenario):
    room, stop = load(scenario, ["sensing.tracker=mine:Broken"]), threading.Event()
    with Station() as station, StationClient(station.endpoint) as client, ThreadPoolExecutor(1) as pool:
        running = pool.submit(station.run, Source(room, room.settings, room.twin(), "room"), stop)
        try:
            while not (seen := client.watch(PATIENCE_S)).status.halted:
                pass
        finally:
            stop.set()
    assert "'mine:Broken' raised" in seen.status.halted
    assert not seen.status.tx_on
    assert isinstance(running.exception(), PluginError)


def test_a_sweeps_workers_find_a_file_beside_the_scenario(scenario, tmp_path):
    line = "study sweep --scenario room/s.toml --vary design.designer=mine:Designer --seeds 1 --out out"
    subprocess.run([sys.executable, "-m", "twin", *line.split()], check=True, capture_output=True)
    with (tmp_path / "out" / "sweep-runs.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["ok"]


def test_an_edited_plug_in_is_not_answered_from_a_sweeps_journal(scenario):
    keys = {
        "study.scenario": str(scenario),
        "study.key": "design.designer",
        "study.values": ["mine:Designer"],
    }
    parameters = SWEEP.parameters("sweep", keys, False)
    before = next(plan(parameters)).task.key
    (scenario.parent / "mine.py").write_text(PLUGINS + "# edited\n")
    assert next(plan(parameters)).task.key != before
