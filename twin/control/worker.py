"""Where redesigns run: at once in lockstep, and in a process of their own in real time.

That process talks only to its parent, over its own pipes, and ends with it.
"""

import os
import pickle
import signal
import subprocess
import sys
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from twin.control.vigil import FROZEN_S, LOOK_S, Health, Vigil
from twin.design import Design, Options, Problem, design, redesign

# These are large and seldom change, and the designer caches what it derives from the same objects.
_STANDING = ("radio", "si_channel")
# Processor time after which a job is taken to be stuck: far beyond a warm start, and the whole algorithm.
_WARM_BUDGET_S, _WHOLE_BUDGET_S = 10.0, 300.0
# A warm start that is this late is worth a warning, whatever the cause.
_LATE_S = 5.0
_STARTS = 3
_MAX_WARNINGS = 100


@dataclass(frozen=True, eq=False)
class Job:
    problem: Problem
    options: Options
    previous: Design | None = None
    whole: bool = False
    """The whole of Algorithm 1 or 2, not a warm start."""


@dataclass(frozen=True, eq=False)
class Outcome:
    design: Design | None
    wall_ms: float
    error: str = ""
    warned: bool = False
    """Whether the worker has already given a warning for the error."""


def run(job: Job) -> Outcome:
    began = time.perf_counter()
    try:
        made = (
            design(job.problem, job.options)
            if job.whole
            else redesign(job.problem, job.previous, job.options)
        )
    except (ArithmeticError, ValueError) as error:
        return Outcome(None, 0.0, str(error))
    return Outcome(made, 1e3 * (time.perf_counter() - began))


class Worker:
    """Runs each job before it returns, which keeps lockstep repeatable."""

    def submit(self, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(run(job))
        return future

    def wait_ready(self) -> None:
        """Return once a job would start without delay."""

    def take_warnings(self) -> list[str]:
        return []

    def close(self) -> None:
        """Abandon any job."""


class ProcessWorker(Worker):
    """A child that is not started by multiprocessing, which would run an unguarded script again."""

    def __init__(self, idle: bool) -> None:
        """It gives way to the samples' processing, and if `idle` to everything."""
        self._idle, self._closed = idle, False
        self._courier = ThreadPoolExecutor(1, "design")
        self._pipes = ThreadPoolExecutor(1, "design pipes")
        self._budget_s = _WHOLE_BUDGET_S if idle else _WARM_BUDGET_S
        self._warnings: deque[str] = deque(maxlen=_MAX_WARNINGS)
        self._spawn()
        self._ready = self._courier.submit(self._greet)

    def submit(self, job: Job) -> Future[Outcome]:
        return self._courier.submit(self._call, job)

    def wait_ready(self) -> None:
        self._ready.result()

    def take_warnings(self) -> list[str]:
        return [self._warnings.popleft() for _ in range(len(self._warnings))]

    def close(self) -> None:
        self._closed = True
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        self._pipes.shutdown()
        self._reap()

    def _spawn(self) -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({self._idle})"]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Windows has no `os.nice`.
            creationflags=getattr(
                subprocess, f"{'IDLE' if self._idle else 'BELOW_NORMAL'}_PRIORITY_CLASS", 0
            ),
        )
        self._sent: dict[str, Any] = {}

    def _reap(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass

    def _greet(self) -> None:
        for _ in range(_STARTS):
            if self._closed or not self._call(None).error:
                return
        self._warnings.append(
            "A design worker does not start, so the beams may only search. Check the free memory."
        )

    def _call(self, job: Job | None) -> Outcome:
        """One job, in a process that is replaced if it ends or freezes."""
        exchange, vigil = self._pipes.submit(self._exchange, job), Vigil(self._process.pid, self._budget_s)
        health, late = Health.WORKING, False
        while not wait([exchange], LOOK_S).done:
            if health is Health.WORKING and (health := vigil.look()) is not Health.WORKING:
                self._warnings.append(self._give_up(health))
            if self._closed or health is not Health.WORKING:
                self._process.kill()
            elif job is not None and not (self._idle or late) and vigil.waited_s >= _LATE_S:
                late = True
                self._warnings.append(
                    f"The design worker has not answered for {_LATE_S:g} s, so the beams are stale. "
                    "Close other programs, or use a smaller node."
                )
        outcome = exchange.result()
        if outcome is not None and health is Health.WORKING:
            return outcome
        if not self._closed:
            self._reap()
            self._spawn()
        return Outcome(None, 0.0, "its process ended, and was started again", health is not Health.WORKING)

    def _give_up(self, health: Health) -> str:
        if health is Health.FROZEN:
            cause, remedy = f"was frozen for {FROZEN_S:g} s", "check the free memory"
        else:
            cause, remedy = f"was stuck on one job for {self._budget_s:g} s", "ease the limits"
            # So that a job which is only very large gets done in the end.
            self._budget_s *= 2
        return f"A design worker {cause}, and is being replaced. The last beams stay. If it recurs, {remedy}."

    def _exchange(self, job: Job | None) -> Outcome | None:
        """None if the process has ended."""
        assert self._process.stdin
        assert self._process.stdout
        if job is not None:
            same: dict[str, Any] = {
                k: None for k in _STANDING if getattr(job.problem, k) is self._sent.get(k)
            }
            self._sent = {key: getattr(job.problem, key) for key in _STANDING}
            job = replace(job, problem=_with(job.problem, same))
        try:
            pickle.dump(job, self._process.stdin)
            self._process.stdin.flush()
            outcome: Outcome = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return outcome


def _with(problem: Problem, values: dict[str, Any]) -> Problem:
    """A copy that skips the problem's own checks, as it may lack fields while in transit."""
    copy = object.__new__(Problem)
    copy.__dict__.update({name: getattr(problem, name) for name in Problem.__dataclass_fields__} | values)
    return copy


def serve(idle: bool) -> None:
    # A terminal signals the whole group, and the parent decides what follows.
    for name in ("SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threadpool_limits(1)
    if hasattr(os, "nice"):
        os.nice(19 if idle else 3)
    if idle and sys.platform == "linux":
        # Unlike niceness, this gives the core up at once, and lets it count as free.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    # Whatever a solver prints must not get into the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    standing: dict[str, Any] = {}
    with suppress(EOFError, OSError):
        while True:
            job: Job | None = pickle.load(sys.stdin.buffer)
            outcome = Outcome(None, 0.0)
            if job is not None:
                standing |= {k: value for k in _STANDING if (value := getattr(job.problem, k)) is not None}
                standing["si_channel"].flags.writeable = False
                outcome = run(replace(job, problem=_with(job.problem, standing)))
            pickle.dump(outcome, replies)
            replies.flush()
    os._exit(0)
