"""`fdtwin report`, and the same from Python."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from hwif.recording import Files, Reader
from tests.report.reading import MARKUP, Page
from twin.cli.app import app
from twin.errors import InputError
from twin.node import Twin
from twin.report import write_report
from twin.scenario import load
from twin.session import Session, play, replay
from twin.station.bookmarks import Bookmarks

DATA = Path(__file__).parents[1] / "recording" / "data"
ERROR, SI, RATE, PLAN = "Position error and its bounds", "Self-interference", "Downlink rate", "Floor plan"


@pytest.fixture
def released(tmp_path):
    for path in Files.of(DATA / "version1"):
        shutil.copy(path, tmp_path)
    return tmp_path / "version1.sigmf-meta"


def command(*words):
    return CliRunner().invoke(app, ["report", *map(str, words)], catch_exceptions=False)


def test_a_released_recording_gets_a_page_with_the_figures_of_its_replay(released):
    result = command(released)
    assert result.exit_code == 0
    assert "100%" in result.output
    page, report = Page(released.with_suffix(".html")), replay(released)
    assert page.values["Track error"] == f"{1e3 * report.track_rmse_m:.1f} mm"
    assert page.values["Blocks"] == str(report.blocks)
    assert page.values["symbols"] == "80"
    assert page.values["Recorded"][:2] == "20"
    assert "Redesigns" not in page.values
    assert "State: tracking." in page.text
    assert list(page.plots) == [PLAN, ERROR, SI, RATE]
    assert {"Actual", "PEB", "Limit"} <= set(page.plots[ERROR])
    plan = page.plots[PLAN]
    assert np.linalg.norm(plan["Track 1"][-1] - plan["Truth"][-1]) < 10
    # The target is in front of the node, which on the page is above it.
    assert plan["Truth"][-1, 1] < plan["Node"][0, 1] - 100


def test_a_page_is_replaced_only_when_asked_and_never_a_recording(released, tmp_path):
    (out := tmp_path / "page.html").write_text("mine")
    refused = command(released, "--out", out)
    assert (refused.exit_code, out.read_text()) == (2, "mine")
    assert "--overwrite" in refused.output
    assert "an input" in command(released, "--out", released, "--overwrite").output
    assert command(tmp_path / "none.sigmf-meta").exit_code == 2
    assert command(released, "--out", out, "--overwrite", "--set", "sensing.tracker=imm").exit_code == 0
    assert Page(out).values["tracker"] == Page(out).values["sensing.tracker"] == "imm"


def test_it_needs_no_display_and_no_extra(released):
    absent = ["PySide6", "pyqtgraph", "matplotlib", "h5py", "dask", "sigmf", "skrf", "c3d", "mkdocs"]
    program = f"import sys; sys.modules.update(dict.fromkeys({absent})); import twin.cli; twin.cli.main()"
    subprocess.run([sys.executable, "-c", program, "report", released], check=True, capture_output=True)
    assert PLAN in Page(released.with_suffix(".html")).plots


def test_a_motion_capture_takes_the_place_of_the_truth(released, tmp_path):
    (capture := tmp_path / "walk.csv").write_text("t,x,y,z\n0,0.5,2.0,0.6\n1,0.7,2.2,0.6\n")
    page = Page(write_report(released, truth=capture))
    assert page.values["Motion capture"] == "walk.csv"
    assert page.values["Track error"] == f"{1e3 * replay(released, truth=capture).track_rmse_m:.1f} mm"
    assert float(page.values["Track error"].split()[0]) > 50


def test_a_damaged_recording_gives_what_is_intact_and_says_so(released):
    journal = Files.of(released).journal
    os.truncate(journal, journal.stat().st_size * 3 // 4)
    with pytest.raises(InputError, match="before the damage"):
        write_report(released)
    assert (
        "Warning: This page ends where the recording breaks off" in Page(released.with_suffix(".html")).text
    )


@pytest.mark.skipif(sys.platform == "win32", reason="its file names cannot hold markup")
def test_users_text_stays_text(tmp_path, monkeypatch):
    declared = Twin.capabilities
    names = {"name": f"name {MARKUP}\x1b", "serial": f"serial {MARKUP}"}
    monkeypatch.setattr(Twin, "capabilities", lambda twin: replace(declared(twin), **names))
    (walk := tmp_path / f"key {MARKUP}.csv").write_text("t,x,y,z\n0,0.4,2.0,0.6\n1,0.6,2.2,0.6\n")
    scenario = load(DATA / "small.toml", {"targets.0.waypoints": None, "targets.0.trajectory": str(walk)})
    with scenario.twin() as twin, Session(twin, scenario.settings, "lockstep") as session:
        path = session.record(tmp_path / f"file {MARKUP}", scenario=scenario)
        for step in range(6):
            if step == 2:
                session.note_command(f"command {MARKUP}</td>")
            session.step()
    with Reader(path) as reader:
        Bookmarks(path, reader.id).add(0.02, f"note {MARKUP}</table><script>go()</script>")
    page = Page(write_report(path, truth=walk))
    for place in ("file", "name", "serial", "key", "Operator: command", "Bookmark: note"):
        assert f"{place} {MARKUP}" in page.text
    assert f"Connected to recording of name {MARKUP}\\x1b." in page.text
    assert page.values["targets.0.trajectory"] == walk.name


def test_without_truth_or_ue_the_page_says_so(tmp_path, monkeypatch):
    read = Twin.read
    monkeypatch.setattr(Twin, "read", lambda *given: [replace(block, ue=None) for block in read(*given)])
    monkeypatch.setattr(Twin, "read_truth", lambda twin: [])
    play(DATA / "small.toml", record=tmp_path / "bare")
    page = Page(write_report(tmp_path / "bare"))
    assert list(page.plots) == [PLAN, ERROR, SI]
    assert not {"Truth", "UE", "Actual"} & {*page.plots[PLAN], *page.plots[ERROR]}
    assert "There is no truth to compare." in page.text
    assert "No UE reported its place" in page.text
    assert "Track error" not in page.values


def test_people_in_a_wide_frame_have_their_room_and_no_peb(tmp_path):
    play("people", overrides={"duration_s": 0.4, "expect": None, "events": None}, record=tmp_path / "people")
    page = Page(write_report(tmp_path / "people"))
    assert int(page.values["subcarriers"]) > 1
    assert {"True walls", "Measured room", "Truth", "Track 1"} <= set(page.plots[PLAN])
    assert "Track's σ" in page.plots[ERROR]
    assert "PEB" not in page.plots[ERROR]
