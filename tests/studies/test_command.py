import re
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel
from typer.testing import CliRunner

from twin.cli.app import app
from twin.cli.study import _varied
from twin.studies import STUDIES
from twin.studies.runner import find


def study(*arguments):
    return CliRunner().invoke(app, ["study", *map(str, arguments)])


def test_the_list_starts_each_line_with_a_name():
    assert [line.split(" ")[0] for line in study("--list").stdout.splitlines()] == list(STUDIES)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("", "pareto-si"),
        ("powr", "power"),
        ("power --draws 0", "study.draws"),
        ("beams --draws 5", "--draws"),
        ("power --variant ideal", "paper-fair"),
        ("power --set study.power_dbm=3", "powers_dbm"),
        ("power --set study.powers_dbm=[]", "empty"),
        ("power --set study.powers_dbm=[1,1]", "repeated"),
        ("power --set design.max_power_dbm=3", "study.powers_dbm"),
        ("power --set frame.symbols=4", "frame.symbols"),
        ("pareto --set node.architecture=pcm", "study.architectures"),
        ("coverage --set frame.slots=1", "frame.slots"),
        ("coverage --set real.range_m=[5,2]", "lower end"),
        ("distance --set study.elements_per_chain=8000", "elements"),
        ("bandwidth --geometries 2", "--geometries"),
        ("bandwidth --draws 0", "study.draws"),
        ("bandwidth --set study.bandwidths_hz=2e5", "study.bandwidths_hz"),
        ("bandwidth --set study.bandwidths_hz=1e300", "a tenth of the carrier"),
        ("bandwidth --set study.target=[400,30,60]", "unambiguous range"),
        ("beams --workers 0", "--workers"),
        ("beams --scheduler 127.0.0.1", "tcp://HOST:8786"),
        ("sweep --vary design.max_powr_dbm=1,2", "max_power_dbm"),
        ("sweep --vary node.architecture=pcm,dma", "dma"),
        ("sweep --vary frame.slots=4,1", "frame.slots"),
        ("sweep --vary seed", "incomplete"),
        ("sweep --set study.key=seed", "study.values"),
        ("sweep --set study.plot=wall_s", "track_rmse_m"),
        ("sweep --scenario nowhere", "lab"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, named):
    result = study(*arguments.split(), "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert named in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_file_is_not_taken_for_the_folder(tmp_path):
    (out := tmp_path / "notes").write_text("mine")
    assert study("beams", "--out", out).exit_code == study("beams", "--out", out / "below").exit_code == 2
    assert out.read_text() == "mine"


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = study("beams", "--out", tmp_path)
    assert result.exit_code == 2
    assert "dask[distributed]" in result.stderr


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2.5", [1, 2.5]),
        ("[1, 2]", [1, 2]),
        ("fcps, pcm", ["fcps", "pcm"]),
        ('["fcps","pcm"]', ["fcps", "pcm"]),
        ("[fcps,pcm]", ["fcps", "pcm"]),
        ("[1,2,3],[4,5,6]", [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_a_sweeps_values_are_read_as_a_shell_leaves_them(text, values):
    assert _varied(f"key={text}")["study.values"] == values


def test_a_tasks_key_follows_its_parameters_and_not_its_neighbours():
    def keys(*overrides):
        return {
            job.task.key for job in find("power").plan(find("power").parameters("power", overrides, True))
        }

    assert keys() < keys("study.geometries=3")
    for change in (
        "seed=1",
        "study.draws=4",
        "node.carrier_hz=140e9",
        "real.rcs_dbsm=-10",
        "search.phi_deg=9",
    ):
        assert not keys() & keys(change)


@pytest.mark.parametrize("name", STUDIES)
def test_the_manual_names_every_key(name):
    manual = set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs/studies.md").read_text("utf-8")))
    for table, section in find(name).parameters(name, (), False):
        if table in ("study", "search", "paper", "real"):
            assert isinstance(section, BaseModel)
            assert set(type(section).model_fields) <= manual


def test_the_manuals_script_runs(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/studies.md").read_text("utf-8")
    (script,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "example.py").write_text(script, "utf-8")
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True, timeout=300)
    assert (tmp_path / "results/pareto.pdf").exists()
