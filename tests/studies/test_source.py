"""Only our own code may compute a study's results."""

import shutil
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import hwif
from twin.studies import ClusterError, cluster, run_study, source
from twin.studies.tasks import Journal, Task


@pytest.fixture
def copied(tmp_path, monkeypatch):
    """A copy of hwif that counts as the source in use."""
    root = tmp_path / "hwif"
    shutil.copytree(hwif.__path__[0], root, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(hwif, "__path__", [str(root)])
    return root


def test_the_digest_follows_the_code_and_not_its_place_or_line_ends(copied):
    file = copied / "panel.py"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert cluster._only_with(source.LOADED)(Task(list, ())) == []
    file.write_bytes(file.read_bytes() + b"MAX_ELEMENTS = 1\n")
    assert cluster._only_with(source.LOADED)(Task(list, ())) is None
    # Its files are now the study's, but what it has imported is not.
    assert cluster._only_with(source._digest())(Task(list, ())) is None


def test_a_result_is_dropped_if_the_code_changed_while_it_was_made(copied):
    def edit():
        Path.touch(copied / "new.py")
        return []

    assert cluster._only_with(source.LOADED)(Task(edit, ())) is None


def test_code_that_has_no_digest_counts_as_other_code(monkeypatch):
    monkeypatch.setitem(sys.modules, "twin.studies.source", None)
    assert cluster._only_with(source.LOADED)(Task(list, ())) is None


@pytest.mark.parametrize("joins_late", [False, True])
def test_a_worker_with_other_code_is_refused_and_nothing_is_kept(tmp_path, monkeypatch, joins_late):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}, "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as workers:
        with Client(workers, set_as_default=False) as client:
            cluster._check_workers(client)
        monkeypatch.setattr(source, "_digest", lambda: "other")
        if joins_late:
            monkeypatch.setattr(cluster, "_check_workers", lambda client: None)
        with pytest.raises(ClusterError, match="other source code"):
            run_study("beams", tmp_path, quick=True, scheduler=workers.scheduler_address)
    assert Journal(tmp_path / "beams.journal").read() == {}


def test_work_of_other_code_has_another_key(monkeypatch):
    ours = Task(list, ()).key
    monkeypatch.setattr(source, "LOADED", "other")
    assert Task(list, ()).key != ours
