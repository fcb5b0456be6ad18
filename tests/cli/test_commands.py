import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import twin.session
from hwif import LinkError
from twin.cli.app import COMMANDS, app
from twin.cli.display import Status
from twin.scenario import play


@pytest.fixture
def fdtwin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hall.toml").write_text("format = 1")
    (tmp_path / "room.toml").write_text("format = 1\nduration_s = 0.1\n[expect]\ntracks = { max = 0 }")
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_help_lists_every_command_without_heavy_imports():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "twin", "--help"], capture_output=True, check=True
    )
    assert all(name.encode() in done.stdout for name in COMMANDS)
    imported = {line.split(b"|")[-1].strip().split(b".")[0] for line in done.stderr.splitlines()}
    assert b"typer" in imported
    assert not imported & {b"PySide6", b"pyqtgraph", b"cvxpy", b"scipy"}


def test_a_met_expectation_exits_0(fdtwin):
    result = fdtwin("run room.toml")
    assert result.exit_code == 0
    assert result.stdout.split()[:2] == ["blocks", "10"]


def test_an_unmet_expectation_exits_1_with_the_outputs_written(fdtwin, tmp_path):
    result = fdtwin("run room.toml --set expect.acquired_s.max=1 --report r.json --log l.csv")
    assert result.exit_code == 1
    assert "Not met: acquired_s" in result.stderr
    assert json.loads((tmp_path / "r.json").read_text())["acquired_s"] is None
    assert len((tmp_path / "l.csv").read_text().splitlines()) == 11


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run hall", "Did you mean hall.toml?"),
        ("run room.toml --set seed", "section.key=value"),
        ("run room.toml --set frame.slot=4", "room.toml: frame.slot: unknown key. Did you mean slots?"),
        ("run room.toml --set frame.slots=1", "room.toml: frame.slots: no position can be identified"),
        ("run room.toml --connect 5555", "tcp://HOST:PORT"),
        ("serve room.toml --bind 5555", "tcp://HOST:PORT"),
        ("serve room.toml --set seed=-1", "room.toml: seed"),
    ],
)
def test_bad_input_exits_2(fdtwin, line, message):
    result = fdtwin(line)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_dead_link_exits_3(fdtwin, monkeypatch):
    def dead(*arguments, **options):
        raise LinkError("Nobody answers.")

    monkeypatch.setattr(twin.session, "play", dead)
    result = fdtwin("run room.toml")
    assert (result.exit_code, result.stderr) == (3, "Error: Nobody answers.\n")


@pytest.mark.parametrize("terminal", [True, False])
def test_the_status_line_is_drawn_only_on_a_terminal(fdtwin, monkeypatch, capsys, terminal):
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setattr("twin.cli.display._REFRESH_S", 0)
    monkeypatch.setenv("TERM", "xterm")
    with Status() as status:
        play("room.toml", observer=status)
    assert ("0.09 s  searching" in capsys.readouterr().err) == terminal
