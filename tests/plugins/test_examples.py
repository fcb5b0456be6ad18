"""The manual's examples, in every place where a plug-in can run."""

import ast
import csv
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

from tests.gui.conftest import console_on, wait  # noqa: F401
from tests.station.rig import PATIENCE_S, TARGET_M, fdtwin_gui
from twin.control import Controller
from twin.scenario import load
from twin.sensing import Estimate, Fix, SensingSetup, TrackState
from twin.session import play, replay
from twin.support import plugins

EXAMPLES = {
    "sensing.tracker": "kalman_tracker:KalmanTracker",
    "sensing.estimator": "newton_estimator:NewtonEstimator",
    "design.designer": "monopulse_designer:MonopulseDesigner",
}


@pytest.fixture
def installed(tmp_path, monkeypatch, examples):
    """The examples as a distribution whose entry points are all called `mine`, for child processes too."""
    (folder := tmp_path / "site" / "mine-1.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    groups = (f"[fdtwin.{key.split('.')[1]}s]\nmine = {name}\n" for key, name in EXAMPLES.items())
    (folder / "entry_points.txt").write_text("".join(groups))
    shutil.copytree(examples, folder.parent, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.setenv("PYTHONPATH", str(folder.parent), prepend=os.pathsep)
    plugins.installed.cache_clear()
    yield dict.fromkeys(EXAMPLES, "mine")
    plugins.installed.cache_clear()


@pytest.fixture
def mixed(installed):
    """One by entry point, and two as module:Class."""
    return EXAMPLES | {"sensing.tracker": "mine"}


def test_each_is_short_and_imports_only_public_names(examples):
    for path in examples.glob("*.py"):
        text = path.read_text("utf-8")
        assert len(text.splitlines()) < 60
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(("twin", "hwif")):
                assert {alias.name for alias in node.names} <= set(import_module(node.module).__all__)


@pytest.mark.parametrize("key", EXAMPLES)
def test_each_holds_the_lab_track(key):
    updates = []
    overrides = {key: EXAMPLES[key], "duration_s": 1, "design.starts": 1, "design.max_alternations": 1}
    report = play("lab", overrides=overrides, observer=lambda batch: updates.extend(batch.updates))
    assert (report.unmet, report.tracks) == ((), 1)
    assert report.track_rmse_m < 0.006
    assert np.mean([update.block.beams.label == "track" for update in updates[-50:]]) > 0.8


def test_entry_points_run_in_lockstep_and_in_replay(installed, tmp_path, examples):
    live = play("lab", overrides=installed | {"duration_s": 0.4}, record=tmp_path / "take")
    assert live.track_rmse_m < 0.01
    assert replay(tmp_path / "take").track_rmse_m == live.track_rmse_m

    command = [sys.executable, "-B", examples / "compare_trackers.py", tmp_path / "take"]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    _, ours, theirs = (row.split() for row in table.splitlines())
    assert (ours[0], theirs[0]) == ("imm", EXAMPLES["sensing.tracker"])
    assert float(theirs[3]) == pytest.approx(live.track_rmse_m, abs=1e-4)
    assert float(ours[3]) < 0.01


def test_they_run_in_real_time(installed):
    scenario = load("static", EXAMPLES | {"design.designer": "mine", "frame.blocks_per_s": 25})
    with Controller(scenario.twin(), scenario.settings, "realtime") as controller:
        for _ in range(20 * PATIENCE_S):
            if (
                (updates := controller.step())
                and updates[-1].tracks
                and updates[-1].block.beams.label == "track"
            ):
                break
        assert controller.take_redesigns()[0].algorithm == "mine"
    truth_m = scenario.scene().targets[0].motion.at(np.zeros(1))[0]
    assert min(np.linalg.norm(track.position_m - truth_m) for track in updates[-1].tracks) < 0.1


def test_the_console_draws_their_track(mixed, tmp_path, console_on, wait):  # noqa: F811
    keys = (f"--set={key}={name}" for key, name in mixed.items())
    with fdtwin_gui(tmp_path, "--no-window", *keys) as process, console_on(process.endpoint) as console:
        console.docks["above"].raise_()
        room = console.panels["above"]
        wait(
            lambda: len(room.shown.get("track", ())) and np.linalg.norm(room.shown["track"] - TARGET_M) < 0.05
        )
        assert console.link.store.latest.status.design["designer"] == mixed["design.designer"]
        assert len(room.shown["track ellipse"])


def test_a_sweep_compares_them(mixed, tmp_path):
    keys = [f"--set={key}={name}" for key, name in mixed.items() if key != "sensing.tracker"]
    line = "study sweep --vary sensing.tracker=imm,mine --seeds 1 --set duration_s=0.3 --out out"
    subprocess.run([sys.executable, "-m", "twin", *line.split(), *keys], cwd=tmp_path, check=True)
    with (tmp_path / "out" / "sweep-runs.csv").open() as file:
        errors_m = {row["value"]: float(row["track_rmse_m"]) for row in csv.DictReader(file)}
    assert 0 < errors_m["imm"] != errors_m["mine"] < 0.01


def test_the_guides_tracker_passes_the_guides_test(examples, tmp_path):
    guide = (examples.parent / "plugins.md").read_text("utf-8")
    for text in re.findall(r"^```python\n(# \w+\.py\n.*?)^```", guide, re.DOTALL | re.MULTILINE):
        (tmp_path / text.split()[1]).write_text(text, "utf-8")
    command = [sys.executable, "-m", "pytest", "-p", "no:pytest-qt", "test_mine.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("record", [SensingSetup, TrackState, Fix, Estimate])
def test_the_guide_has_every_field(examples, record):
    guide = (examples.parent / "plugins.md").read_text("utf-8")
    assert [name for name in record.__dataclass_fields__ if f"`{name}`" not in guide] == []
