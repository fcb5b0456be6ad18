"""Tasks on Dask: a cluster of our own on loopback, or the user's."""

import logging
import queue
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster

from twin.errors import InputError
from twin.studies import source
from twin.studies.errors import ClusterError
from twin.studies.tasks import Outcome, Task
from twin.support.threads import ONE_THREAD

PATIENCE_S = 60.0
"""How long a cluster may be without a worker."""
_CONNECT_S = 15
_LOOK_S = 2.0
_REMEDY = "Install the same fdtwin here and on every worker, restart them all, and run this again."
_WORKER_BYTES = 700e6
_ADDRESS = re.compile(r"((tcp|tls)://)?(\[[0-9a-fA-F:]+]|[\w.-]+):(?P<port>\d{1,5})")
_LOCAL = {
    "distributed.worker.multiprocessing-method": "spawn",
    # A scenario's controller may start a process of its own.
    "distributed.worker.daemon": False,
    # Dask's default for the last makes every large array a fresh mapping, which is slow.
    "distributed.nanny.pre-spawn-environ": {**ONE_THREAD, "MALLOC_TRIM_THRESHOLD_": None},
    "distributed.scheduler.allowed-failures": 5,
    # Each process opens a status port whatever it is told. These leave nothing to be had there.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


def check_address(scheduler: str) -> None:
    if not (found := _ADDRESS.fullmatch(scheduler)) or not 0 < int(found["port"]) < 65536:
        raise InputError(f"--scheduler {scheduler!r} is not an address. Write it as tcp://HOST:8786.")


@contextmanager
def connect(scheduler: str | None, workers: int | None, tasks: int) -> Iterator[Any]:
    """A client of `scheduler`, or else of a new cluster, by default with a worker for each core."""
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            fitting = max(int(psutil.virtual_memory().available / _WORKER_BYTES), 1)
            stack.enter_context(dask.config.set(_LOCAL))
            # Without `host`, Dask finds its own address by aiming a socket at a public one.
            cluster = LocalCluster(
                host="127.0.0.1",
                n_workers=min(workers or min(CPU_COUNT, fitting), tasks),
                threads_per_worker=1,
                memory_limit=0,
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_S, set_as_default=False))
        except (OSError, RuntimeError, TypeError) as error:
            raise ClusterError(
                f"No Dask scheduler answers at {scheduler} ({error}). Start it, or leave out --scheduler."
            ) from None
        if scheduler is not None:
            _check_workers(client)
        yield client


def outcomes(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
    """Each task as it ends. The scheduler gives a dead worker's tasks to another."""
    # Each task checks its own worker, since one can join or restart at any time.
    futures = client.map(_only_with(source.LOADED), tasks, pure=False)
    pending = dict(zip(futures, tasks, strict=True))
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in pending:
        future.add_done_callback(ended.put)
    staffed_s = time.monotonic()
    while pending:
        try:
            future = ended.get(timeout=_LOOK_S)
            outcome = future.result(timeout=_LOOK_S)
        except (queue.Empty, TimeoutError) as error:
            if isinstance(error, TimeoutError):
                # Its result died with its worker, and is being found again.
                ended.put(future)
            if _staffed(client):
                staffed_s = time.monotonic()
            elif time.monotonic() - staffed_s > PATIENCE_S:
                raise ClusterError(
                    f"The cluster has had no worker for {PATIENCE_S:g} s. Start one, and run this again."
                ) from None
            continue
        except KilledWorker:
            outcome = "It ended every worker that ran it. It may need more memory."
        except Exception as error:
            raise _lost(error) from None
        if outcome is None:
            raise ClusterError(f"A worker has other source code than this study. {_REMEDY}")
        staffed_s = time.monotonic()
        future.release()
        yield pending.pop(future), outcome


def _only_with(code: str) -> Callable[[Task | None], Outcome | None]:
    """What a worker runs. It gives None unless its source has the digest `code`. No task only checks."""

    # A nested function travels by value. A name that other code lacks would end the worker instead.
    def run(task: Task | None) -> Outcome | None:
        try:
            from twin.studies.source import matches
            from twin.studies.tasks import execute
        except ImportError:
            return None
        if not matches(code):
            return None
        outcome = [] if task is None else execute(task)
        # The task may have imported modules that were edited since it began.
        return outcome if matches(code) else None

    return run


def _staffed(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception as error:
        raise _lost(error) from None


def _lost(error: Exception) -> ClusterError:
    return ClusterError(
        f"The cluster failed ({type(error).__name__}: {error}). Finished work is kept: run this again."
    )


def _check_workers(client: Any) -> None:
    ours = metadata.version("fdtwin")
    for worker, theirs in client.run(metadata.version, "fdtwin", on_error="return").items():
        if theirs != ours:
            found = f"fdtwin {theirs}" if isinstance(theirs, str) else "no fdtwin"
            raise ClusterError(f"The worker at {worker} has {found}. Install fdtwin {ours} on every worker.")
    for worker, outcome in client.run(_only_with(source.LOADED), None, on_error="return").items():
        if outcome != []:
            raise ClusterError(f"The worker at {worker} has other source code than this study. {_REMEDY}")
