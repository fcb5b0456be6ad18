"""What version 1 wrote opens whole, and what is written now still has all that it had.

The recording of version 1 is in tests/recording/data.
"""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import hwif.drivers
from twin.calibrate import Calibration
from twin.cli.app import app
from twin.scenario import load, play

OLD = Path(__file__).parent / "version1"


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_the_scenario_opens_whole():
    scenario = load(OLD / "scenario.toml")
    assert tomllib.loads(scenario.to_toml(OLD)) == tomllib.loads((OLD / "scenario.toml").read_text("utf-8"))
    assert np.allclose(scenario.scene().targets[0].motion.at(np.array([0.5])), [[0.5, 2.1, 0.6]])


def test_the_calibration_opens_whole():
    calibration = Calibration.load(OLD / "calibration.npz")
    with np.load(OLD / "calibration.npz") as stored:
        for name in set(stored) - {"format"}:
            assert np.array_equal(getattr(calibration, name), stored[name]), name
    with load(OLD / "scenario.toml").twin() as twin:
        calibration.check(twin.capabilities())


def test_the_driver_settings_open():
    pytest.importorskip("pyvisa_py", reason="the scpi extra is not installed")
    settings = tomllib.loads((OLD / "driver.toml").read_text("utf-8"))
    assert settings.pop("format") == 1
    declared = hwif.drivers.create("gnuradio", settings, OLD).capabilities()
    assert (declared.carrier_hz, declared.sample_rate_hz, declared.tx.elements) == (120e9, 150e3, 256)


def test_a_report_and_a_log_have_their_keys_and_columns(tmp_path):
    assert play(OLD / "scenario.toml", report=tmp_path / "report.json", log=tmp_path / "log.csv").passed
    old, new = (json.loads((folder / "report.json").read_text("utf-8")) for folder in (OLD, tmp_path))
    assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}
    assert [new[key] for key in ("blocks", "blocks_lost", "sim_s")] == [28, 2, 0.3]
    old, new = (rows(folder / "log.csv") for folder in (OLD, tmp_path))
    assert list(new[0])[: len(old[0])] == list(old[0])
    for column in ("time_s", "block", "true_x_m", "true_y_m", "true_z_m"):
        assert [row[column] for row in new] == [row[column] for row in old]
    assert float(new[-1]["x_m"]) == pytest.approx(float(old[-1]["x_m"]), abs=0.02)


def test_a_design_has_its_arrays(tmp_path):
    words = ["design", str(OLD / "scenario.toml"), "--out", str(tmp_path / "design.npz")]
    assert CliRunner().invoke(app, words).exit_code == 0
    with np.load(OLD / "design.npz") as old, np.load(tmp_path / "design.npz") as new:
        for name in set(old) - {"history"}:
            assert (new[name].shape, new[name].dtype) == (old[name].shape, old[name].dtype), name
        assert new["history"].shape[1:] == old["history"].shape[1:]
        assert new["rate_bps_hz"] == pytest.approx(old["rate_bps_hz"], abs=0.05)


def test_the_scenario_in_a_study_s_results_opens():
    def given(value):
        if isinstance(value, dict):
            return {key: given(item) for key, item in value.items() if item is not None}
        return [given(item) for item in value] if isinstance(value, list) else value

    stored = given(json.loads((OLD / "sweep.json").read_text("utf-8"))["parameters"]["scenario"])
    assert load("empty", stored).model_dump() == load("static").model_dump()
