"""Safety and recovery, with the commands in processes of their own."""

import csv
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

import hwif
from hwif.conformance.leakage import random_table
from hwif.conformance.probe import Probe
from tests.hwif.drivers.rig import BENCH, BENCH_TESTS, ROOT, install
from tests.hwif.fake import ANY_PORT, until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these send POSIX signals")
PATIENCE_S = 120


class Lab:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        install(folder, "lamp", "tests.hwif.drivers.lamp:Lamp")
        (folder / "lamp.toml").write_text("format = 1\nclocks = 2")
        (folder / "room.toml").write_text("format = 1\n[[targets]]\nposition_m = [1.2, 2.6, 1.0]")

    def python(self, *arguments, stdin=subprocess.DEVNULL, **environment):
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": f"{self.folder}{os.pathsep}{ROOT}"} | environment,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def fdtwin(self, *arguments, **options):
        return self.python("-m", "twin", *arguments, **options)

    def serve(self, *arguments, bind=ANY_PORT):
        server = self.fdtwin("serve", *arguments, "--bind", bind)
        line = server.stdout.readline()
        assert line.startswith("Serving on"), server.stderr.read()
        return server, line.split()[-1]

    def lamp(self, *arguments):
        return self.serve("--driver", "lamp", "--config", "lamp.toml", *arguments)

    def radiate(self, endpoint):
        client = self.stack.enter_context(hwif.Client(endpoint, connect_timeout_s=PATIENCE_S))
        probe = Probe(client, "lockstep", None, 1e-3)
        probe.start()
        probe.set_beams(random_table(probe, 1e-3))
        client.set_tx(True)
        assert self.tx_on
        return probe

    @property
    def tx_on(self):
        return (self.folder / "tx").read_text().endswith("1")

    def rows(self, name):
        path = self.folder / name
        text = path.read_text() if path.exists() else ""
        return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


@pytest.fixture
def lab(tmp_path):
    with ExitStack() as stack:
        yield Lab(tmp_path, stack)


def finish(process):
    output, errors = process.communicate(timeout=PATIENCE_S)
    assert "Traceback" not in errors
    return process.returncode, output + errors


@pytest.mark.parametrize("names", [["SIGINT", "SIGINT"], ["SIGTERM"], ["SIGHUP", "SIGTERM"]], ids=str)
def test_a_signal_to_the_server_switches_tx_off(lab, names):
    server, endpoint = lab.lamp()
    lab.radiate(endpoint)
    for name in names:
        server.send_signal(getattr(signal, name))
    assert "TX is off" in finish(server)[1]
    assert not lab.tx_on


def test_one_server_outlasts_every_way_of_losing_tx(lab):
    server, endpoint = lab.lamp("--max-power-dbm", 3)
    probe = lab.radiate(endpoint)
    with pytest.raises(hwif.RefusedError, match=r"above the limit of 0\.001995 W"):
        probe.set_beams(random_table(probe, 2.1e-3))
    probe.front_end.close()
    assert not lab.tx_on

    for fault, words in (("crash", "the cable fell out"), ("clip", "clipped for 1 s")):
        probe = lab.radiate(endpoint)
        (lab.folder / fault).touch()
        with pytest.raises(hwif.FrontEndError, match=words):
            probe.read_from(200, 1)
        assert not lab.tx_on
        (lab.folder / fault).unlink()

    for ending in (signal.SIGKILL, signal.SIGINT):
        run = lab.fdtwin(
            "run", "empty", "--connect", endpoint, "--set=design.max_power_dbm=0", "--set=duration_s=900"
        )
        until(lambda run=run: lab.tx_on or run.poll() is not None, PATIENCE_S)
        run.send_signal(ending)
        assert finish(run)[0] in (-signal.SIGKILL, 130)
        until(lambda: not lab.tx_on)
    server.terminate()
    assert "connection was lost" in server.communicate(timeout=PATIENCE_S)[1]


def test_either_end_may_be_killed_and_the_track_comes_back(lab):
    def run(log):
        options = ["--connect", endpoint, "--log", log, "--report", "report.json", "--set=duration_s=900"]
        return lab.fdtwin("run", "room.toml", *options)

    def streams(log):
        """The rows of each connection: a new twin's clock starts again."""
        parts = []
        for row in lab.rows(log):
            if not parts or float(row["time_s"]) < float(parts[-1][-1]["time_s"]):
                parts.append([])
            parts[-1].append(row)
        return parts

    def regained_s(log, index):
        rows = [*streams(log), [], []][index]
        tracked = [row for row in rows if row["x_m"] and abs(float(row["x_m"]) - 1.2) < 0.05]
        return tracked and [float(tracked[0]["time_s"]) - float(rows[0]["time_s"])]

    server, endpoint = lab.serve("room.toml")
    first = run("first.csv")
    until(lambda: regained_s("first.csv", 0), PATIENCE_S)
    first.kill()
    second = run("second.csv")
    assert until(lambda: regained_s("second.csv", 0), PATIENCE_S) < [2]
    server.kill()
    assert "connection was lost" in finish(server)[1]
    lab.serve("room.toml", bind=endpoint)
    assert until(lambda: regained_s("second.csv", 1), PATIENCE_S) < [2]
    second.terminate()
    assert "The link is down" in finish(second)[1]
    assert json.loads((lab.folder / "report.json").read_text())["blocks"] > 0


@pytest.mark.parametrize(("answer", "status"), [("n", 2), ("y", 0)])
def test_conform_asks_on_a_terminal(lab, answer, status):
    ours, theirs = os.openpty()
    for end in (ours, theirs):
        lab.stack.callback(os.close, end)
    conform = lab.fdtwin("conform", "--driver", "lamp", "--set", "clocks=1", stdin=theirs)
    os.write(ours, f"{answer}\n".encode())
    code, text = finish(conform)
    assert (code, "1" in (lab.folder / "tx").read_text()) == (status, answer == "y")
    assert "will radiate up to 0 dBm" in text
    assert not lab.tx_on


def test_the_guides_package_passes_the_guides_tests(lab):
    install(lab.folder, "bench", "bench:create", BENCH)
    (lab.folder / "test_bench.py").write_text(BENCH_TESTS)
    pytest_run = lab.python("-m", "pytest", "-q", "test_bench.py", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    code, text = finish(pytest_run)
    assert code == 0, text
    assert "10 passed, 1 skipped" in text
