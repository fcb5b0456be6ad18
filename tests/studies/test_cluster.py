"""Studies on real Dask processes, all on loopback."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

from tests.studies.rig import POWER, die_once, here, until
from twin.studies import ClusterError, cluster, run_study
from twin.studies.tables import to_csv
from twin.studies.tasks import Journal, Task


@pytest.fixture(scope="module")
def expected():
    return {f"power{suffix}.csv": to_csv(table) for suffix, table in here("power", POWER)[1].items()}


def tables_in(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def test_an_interrupted_study_resumes_to_the_same_bytes(tmp_path, expected):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt):
        run_study("power", tmp_path, POWER, quick=True, workers=1, progress=interrupt)
    left = set(psutil.Process().children()) - before
    until(lambda: not any(p.is_running() and "spawn_main" in " ".join(p.cmdline()) for p in left))
    # As a power cut would leave it.
    journal = tmp_path / "power.journal"
    journal.write_bytes(journal.read_bytes()[:-20])
    keys = [f"--set={key}={json.dumps(value)}" for key, value in POWER.items()]
    command = [sys.executable, "-m", "twin", "study", "power", "--quick", "--workers=1", f"--out={tmp_path}"]
    done = subprocess.run([*command, *keys], capture_output=True, text=True, check=True)
    assert "Resumed: 2 tasks" in done.stdout
    assert "8/8 tasks" in done.stderr
    assert tables_in(tmp_path) == expected
    assert json.loads((tmp_path / "power.json").read_text())["parameters"]["study"]["draws"] == 3
    assert all((tmp_path / f"power.{kind}").stat().st_size > 10_000 for kind in ("png", "pdf"))


def test_a_users_cluster_gives_the_same_bytes_though_a_worker_is_killed(tmp_path, expected):
    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--no-dashboard"]
        command.append("--dashboard-address=127.0.0.1:0")
        process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        return process

    def kill_one(done, total):
        if done == 2:
            workers[0].kill()

    with ExitStack() as stack:
        file = tmp_path / "scheduler.json"
        start("scheduler", "--port=0", f"--scheduler-file={file}")
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        options = ("--no-nanny", "--nthreads=2", f"--local-directory={tmp_path}")
        with cluster.connect(address, None, 1) as client, pytest.MonkeyPatch.context() as patch:
            patch.setattr(cluster, "PATIENCE_S", 0)
            patch.setattr(cluster, "_LOOK_S", 0.1)
            with pytest.raises(ClusterError, match="no worker"):
                next(cluster.outcomes(client, [Task(list, ())]))
            workers = [start("worker", address, *options) for _ in range(2)]
            client.wait_for_workers(2, timeout=120)
        results = run_study("power", tmp_path, POWER, quick=True, scheduler=address, progress=kill_one)
        assert workers[0].poll() is not None
    assert not results.errors
    assert tables_in(tmp_path) == expected


def test_the_local_cluster_keeps_to_loopback_and_replaces_a_dead_worker(tmp_path, monkeypatch):
    import distributed.utils

    def own_address(host, port, family):
        assert host == "127.0.0.1"
        return host

    monkeypatch.setattr(distributed.utils, "_get_ip", own_address)
    tasks = [Task(die_once, (str(tmp_path / "died"), index)) for index in range(5)]
    with cluster.connect(None, 1, 5) as client:
        found = {task.arguments[1]: outcome for task, outcome in cluster.outcomes(client, tasks)}
        (worker,) = client.run(psutil.os.getpid).values()
        links = psutil.Process(worker).net_connections()
        links += [link for link in psutil.Process().net_connections() if link.status == psutil.CONN_LISTEN]
        assert psutil.Process(worker).environ()["OPENBLAS_NUM_THREADS"] == "1"
    assert int((tmp_path / "died").read_text()) != worker
    assert found == {index: [{"index": index}] for index in range(5)}
    assert {link.laddr.ip for link in links} == {"127.0.0.1"}


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.3)
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(ClusterError, match=address):
            run_study("beams", tmp_path, quick=True, scheduler=address)


def test_a_damaged_journal_gives_only_what_is_whole(tmp_path):
    path = tmp_path / "journal"
    journal = Journal(path)
    for key in "abc":
        journal.add(key, [{"value": ord(key)}])
    path.write_bytes(b"\xff\0\n[]\n7\n" + path.read_bytes().replace(b'"value": 98', b'"value": 1')[:-3])
    journal.add("d", [{"value": float("inf")}])
    assert journal.read() == {"a": [{"value": 97}], "d": [{"value": float("inf")}]}
