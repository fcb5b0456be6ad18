"""Where redesigns run: at once in lockstep, and in a process of their own in real time.

That process talks only to its parent, over its own pipes, and ends with it.
"""

import os
import pickle
import signal
import sys
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from twin.control.liveness import FROZEN_S, POLL_S, Health, LivenessMonitor
from twin.control.settings import DesignSection
from twin.design import Design, Problem
from twin.design.designers import BUILT_IN
from twin.design.guarded import BACKGROUND_TIMEOUTS, GuardedDesigner
from twin.design.problem import coupling_of
from twin.errors import PluginError
from twin.physics.coupling import Coupling
from twin.support import processes

# These are large and seldom change, so each is sent only when it is a new object.
_STANDING = ("radio", "si_channel")
# Processor time after which a job is taken to be stuck: far beyond a warm start, and the whole algorithm.
_WARM_BUDGET_S, _WHOLE_BUDGET_S = 10.0, 300.0
# A warm start that is this late is worth a warning, whatever the cause.
_LATE_S = 5.0
# A plug-in that blocks its whole process escapes its own timeout. The process is then ended after two
# timeouts, for building it and for calling it, and this long for loading the libraries.
_LOADING_S = 10.0
_STARTS = 3
_MAX_WARNINGS = 100


@dataclass(frozen=True, eq=False)
class Job:
    problem: Problem
    options: DesignSection
    previous: Design | None = None
    whole: bool = False
    """The designer's `full_design`, such as the whole of Algorithm 1 or 2, and not its `design`."""
    background: bool = False
    """Whether it has only the processor time that is left over."""

    @property
    def timeout_s(self) -> float:
        return self.options.plugin_timeout_s * (BACKGROUND_TIMEOUTS if self.background else 1)


@dataclass(frozen=True, eq=False)
class Outcome:
    design: Design | None
    """None, with no error, if the designer has no `full_design`."""
    wall_ms: float
    error: str = ""
    warned: bool = False
    """Whether the worker has already given a warning for the error."""
    plugin_failed: bool = False
    """Whether `error` is the message of a `PluginError`."""


class _Runner:
    """Runs jobs in turn, and keeps the designer and H_SI's factors from one to the next."""

    def __init__(self) -> None:
        self._designer: GuardedDesigner | None = None
        self._coupling: Coupling | None = None

    def run(self, job: Job) -> Outcome:
        try:
            designer, problem = self._designer_for(job), self._coupled(job.problem)
            began = time.perf_counter()
            if not job.whole:
                made = designer.design(problem, job.options, job.previous)
            elif designer.has_full_design:
                made = designer.full_design(problem, job.options)
            else:
                return Outcome(None, 0.0)
        except PluginError as error:
            self._designer = None
            return Outcome(None, 0.0, str(error), plugin_failed=True)
        except (ArithmeticError, ValueError) as error:
            return Outcome(None, 0.0, str(error))
        return Outcome(made, 1e3 * (time.perf_counter() - began))

    def _designer_for(self, job: Job) -> GuardedDesigner:
        wanted = job.options.designer, job.timeout_s
        if self._designer is None or (self._designer.name, self._designer.timeout_s) != wanted:
            self._designer = GuardedDesigner(*wanted)
        return self._designer

    def _coupled(self, problem: Problem) -> Problem:
        if self._coupling is None or self._coupling.matrix is not problem.si_channel:
            self._coupling = coupling_of(problem)
        return replace(problem, coupling=self._coupling)


class Worker:
    """Runs each job before it returns, which keeps lockstep repeatable."""

    def __init__(self) -> None:
        self._runner = _Runner()

    def submit(self, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(self._runner.run(job))
        return future

    def wait_ready(self) -> None:
        """Return once a job would start without delay."""

    def take_warnings(self) -> list[str]:
        return []

    def close(self) -> None:
        """Abandon any job."""


class ProcessWorker(Worker):
    """Runs jobs in a child process, which is replaced if it ends, freezes or spins, or if a plug-in fails."""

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
        processes.end(self._process)

    def _spawn(self) -> None:
        self._process = processes.start(serve, self._idle, priority="idle" if self._idle else "below_normal")
        self._sent: dict[str, Any] = {}

    def _greet(self) -> None:
        for _ in range(_STARTS):
            if self._closed or not self._call(None).error:
                return
        self._warnings.append(
            "A design worker does not start, so the beams may only search. Check the free memory."
        )

    def _call(self, job: Job | None) -> Outcome:
        """One job, or with None a sign of life."""
        exchange = self._pipes.submit(self._exchange, job)
        if job is None or job.options.designer in BUILT_IN:
            outcome, sound = self._await_ours(exchange, may_be_late=job is None or self._idle)
        else:
            outcome = self._await_plugin(exchange, job)
            # A plug-in that has hung may still be running in there.
            sound = not outcome.plugin_failed
        if not (sound or self._closed):
            processes.end(self._process)
            self._spawn()
        return outcome

    def _await_ours(self, exchange: Future[Outcome | None], may_be_late: bool) -> tuple[Outcome, bool]:
        """The outcome, and whether the process can take another job."""
        monitor, health = LivenessMonitor(self._process.pid, self._budget_s), Health.WORKING
        while not wait([exchange], POLL_S).done:
            if health is Health.WORKING and (health := monitor.poll()) is not Health.WORKING:
                self._warnings.append(self._give_up(health))
            if self._closed or health is not Health.WORKING:
                self._process.kill()
            elif not may_be_late and monitor.waited_s >= _LATE_S:
                may_be_late = True
                self._warnings.append(
                    f"The design worker has not answered for {_LATE_S:g} s, so the beams are stale. "
                    "Close other programs, or use a smaller node."
                )
        outcome, warned = exchange.result(), health is not Health.WORKING
        if outcome is not None and not warned:
            return outcome, True
        return Outcome(None, 0.0, "its process ended, and was started again", warned), False

    def _await_plugin(self, exchange: Future[Outcome | None], job: Job) -> Outcome:
        """A plug-in may sleep, as when it waits for a GPU, so only the time that it takes counts."""
        waited_s, limit_s = 0.0, 2 * job.timeout_s + _LOADING_S
        while not wait([exchange], POLL_S).done:
            waited_s += POLL_S
            if self._closed or waited_s > limit_s:
                self._process.kill()
        if (outcome := exchange.result()) is not None:
            return outcome
        fault = "ended its process. Look for a crash in compiled code, and check the free memory"
        if waited_s > limit_s:
            fault = f"did not return in {job.timeout_s:g} s. Mend it, or raise plugin_timeout_s"
        return Outcome(None, 0.0, f"The designer {job.options.designer!r} {fault}.", plugin_failed=True)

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
            job = replace(job, problem=replace(job.problem, coupling=None, **same))
        try:
            # The path may have gained a plug-in's folder since the process started.
            pickle.dump((job, [*map(os.path.abspath, sys.path)]), self._process.stdin)
            self._process.stdin.flush()
            outcome: Outcome = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return outcome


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
    runner = _Runner()
    with suppress(EOFError, OSError):
        while True:
            job, path = pickle.load(sys.stdin.buffer)
            sys.path += [folder for folder in path if folder not in sys.path]
            outcome = Outcome(None, 0.0)
            if job is not None:
                standing |= {k: value for k in _STANDING if (value := getattr(job.problem, k)) is not None}
                standing["si_channel"].flags.writeable = False
                outcome = runner.run(replace(job, problem=replace(job.problem, **standing)))
            pickle.dump(outcome, replies)
            replies.flush()
    os._exit(0)
