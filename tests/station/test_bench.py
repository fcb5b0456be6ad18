"""`fdtwin bench`: the runner, and that the console's counts can be had. No figure is judged."""

import json
import math

import pytest
from typer.testing import CliRunner

from twin.bench.console import speed
from twin.bench.row import Row
from twin.cli import bench
from twin.cli.app import app


@pytest.fixture
def groups(monkeypatch):
    def rows(module, quick):
        return [Row("[root]", module.sqrt(4 if quick else 9), "m", "two"), Row("none", math.nan, "", "")]

    table = {"a": bench.Group("First", "math", rows), "long": bench.Group("Second", "math", rows, False)}
    monkeypatch.setattr(bench, "GROUPS", table)


@pytest.mark.usefixtures("groups")
@pytest.mark.parametrize(("arguments", "group", "figure"), [([], "a", 3), (["long", "--quick"], "long", 2)])
def test_the_groups_asked_for_are_printed_and_reported(tmp_path, arguments, group, figure):
    result = CliRunner().invoke(app, ["bench", *arguments, "--report", str(tmp_path / "a.json")])
    assert result.exit_code == 0
    assert "[root]" in result.stdout
    report = json.loads((tmp_path / "a.json").read_text())["groups"]
    assert {name: [row["figure"] for row in rows] for name, rows in report.items()} == {group: [figure, None]}


@pytest.mark.usefixtures("groups")
def test_groups_are_listed_and_an_unknown_one_runs_none():
    assert "only when named" in CliRunner().invoke(app, ["bench", "--list"]).stdout
    result = CliRunner().invoke(app, ["bench", "a", "b"])
    assert (result.exit_code, result.stdout) == (2, "")
    assert "a, long" in result.stderr


def test_the_console_is_measured_and_hidden_plots_do_no_work():
    figures = {row.name: row.figure for row in speed(0.2, settle_s=0.1)}
    assert figures["work for the 12 hidden plots"] == 0
    assert "traces, the slowest" in figures
