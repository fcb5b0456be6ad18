"""What a command prints can neither block it, nor break it, nor steer the terminal."""

import json
import os
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from twin.cli.app import app
from twin.control.records import Notice

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these use POSIX pipes and signals")

SCRIPT = """
import os, signal, sys, time
import twin.cli.app
from twin.cli import main

def command(*_, **__):
    {}
    sys.exit(0)

twin.cli.app.app = command
main()
"""


def script(body):
    return [sys.executable, "-c", SCRIPT.format(body)]


def test_a_full_pipe_blocks_nothing_and_what_is_dropped_is_counted():
    body = "[print('x' * 99 + '\\n', end='', flush=True) for _ in range(30_000)]; os.write(2, b'done\\n')"
    with subprocess.Popen(script(body), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr.readline() == "done\n"
        lines = process.stdout.read().splitlines()
    dropped = sum(int(line.split()[0]) for line in lines if "dropped" in line)
    assert 0 < dropped == 30_000 - lines.count("x" * 99)


def test_a_closed_output_keeps_the_report_and_the_status(tmp_path):
    (tmp_path / "room.toml").write_text("format = 1\nduration_s = 0.02")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "twin", "run", "room.toml", "--report", "r.json"]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert json.loads((tmp_path / "r.json").read_text())["blocks"] == 2


@pytest.mark.parametrize(("redirection", "status"), [(">&-", 0), (">/dev/full", 2)])
def test_an_output_that_cannot_be_written_gives_no_traceback(redirection, status):
    if "full" in redirection and not os.path.exists("/dev/full"):
        pytest.skip("there is no /dev/full")
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *script("print('a')")]
    done = subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (status, bool(status))


@pytest.mark.parametrize(("before", "status"), [(signal.SIG_IGN, 0), (signal.SIG_DFL, 130)])
def test_a_hang_up_stops_a_command_unless_it_runs_under_nohup(before, status):
    old = signal.signal(signal.SIGHUP, before)
    try:
        done = subprocess.run(script("signal.raise_signal(signal.SIGHUP)"), check=False)
    finally:
        signal.signal(signal.SIGHUP, old)
    assert done.returncode == status


def test_even_a_plain_print_cannot_steer_the_terminal():
    done = subprocess.run(script(r"print('\x1b]0;a\x07\x1b[2J')"), capture_output=True, text=True, check=True)
    assert done.stdout == "\\x1b]0;a\\x07\\x1b[2J\n"


@pytest.mark.parametrize("line", ["run {}.toml", "run lab {}", "run lab --{}", "--{}", "replay {}"])
def test_names_in_errors_are_spelt_out(line):
    result = CliRunner().invoke(app, line.format("a\x1b[8mb").split(), color=True)
    assert result.exit_code == 2
    assert "\x1b[8m" not in result.stderr


def test_names_in_notices_are_spelt_out():
    assert Notice(0, "Connected to \x1b[8m.").text == "Connected to \\x1b[8m."
