"""The designer's benchmarks. Times are CPU times with BLAS on one thread, compared within one run."""

import os
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
from threadpoolctl import threadpool_limits

from hwif import Architecture
from twin.bench.row import Row
from twin.design import Problem, design, redesign
from twin.node import NodeSection
from twin.node.motion import Circle
from twin.physics import from_dbm, reflectivity
from twin.physics.band import Band
from twin.support import processes

_PERIOD_S = 0.1
_LIMITS_M: dict[Architecture, float] = {"fcps": 0.0085, "pcm": 0.025}

WIDE = Band(128, 7.68e6)


def warm_redesign(redesigns: int = 40, band: Band | None = None) -> list[Row]:
    """At N = 256, five points a design, along a circle of 0.7 m radius run at 2 m/s."""
    rows = []
    circle = Circle(np.array([0.3, 2.8, 1.1]), 0.7, 2.0, 0.5)
    for architecture in _LIMITS_M:
        problem, previous, times_s, met = _problem(architecture, 2, 128), None, [], []
        name = f"warm redesign, {architecture}, N = 256"
        if band is not None:
            problem = replace(problem, radio=problem.radio.with_band(band))
            name += f", {band.subcarriers} tones"
        with threadpool_limits(1):
            for index in range(redesigns + 1):
                points_m = circle.at((index + np.linspace(0, 1, 5)) * _PERIOD_S)
                moved = replace(problem, points_m=points_m, reflectivity=problem.reflectivity.repeat(5))
                start_s = time.process_time()
                previous = redesign(moved, previous)
                times_s.append(time.process_time() - start_s)
                met.append(previous.peb_met)
        # The mean, because Windows counts CPU time in ticks as long as a redesign.
        typical_s = float(np.mean(times_s[1:]) if os.name == "nt" else np.median(times_s[1:]))
        share = f"{typical_s / _PERIOD_S:.0%} of the {_PERIOD_S} s period; PEB met in {np.mean(met):.0%}"
        rows.append(Row(name, 1e3 * typical_s, "ms", share))
    return rows


def against_reference(elements: int, limit_s: float, architecture: Architecture = "fcps") -> list[Row]:
    """A whole design by each solver. The reference runs in a child process, for `limit_s` at most."""
    problem = _problem(architecture, 2, elements // 2)
    with threadpool_limits(1):
        fast = design(problem)
        fast_s = float(np.median([_cpu_s(lambda: design(problem)) for _ in range(3)]))
    reference_s, rate = _reference(architecture, elements, limit_s)
    outcome = f"was stopped after {reference_s:.0f} s, so this is a lower bound"
    if rate is not None:
        outcome = f"took {reference_s:.1f} s for {rate:.3f} bit/s/Hz"
    name = f"cold design, {architecture}, N = {elements}"
    return [
        Row(name, 1e3 * fast_s, "ms", f"for {fast.rate_bps_hz:.3f} bit/s/Hz"),
        Row(f"{name}, speed-up", reference_s / fast_s, "times", f"the reference solver, which {outcome}"),
    ]


def scaling(chains: int = 5, per_chain: int = 512) -> list[Row]:
    """A whole design at N = 256 and on a larger node, each with a new H_SI."""
    rows = []
    for architecture in _LIMITS_M:
        small, large = _problem(architecture, 2, 128), _problem(architecture, chains, per_chain)
        with threadpool_limits(1):
            design(small)
            (small_s, _), (large_s, peak_mb) = _cost(small), _cost(large)
        name = f"cold design, {architecture}, N = {chains * per_chain}"
        growth = (
            f"N = 256 ({small_s:.2f} s); H_SI grows {large.si_channel.size / small.si_channel.size:.0f} times"
        )
        rows.append(Row(f"{name}, time", large_s / small_s, "times", growth))
        held = f"H_SI itself, which is included: {large.si_channel.nbytes / 1e6:.0f} MB"
        rows.append(Row(f"{name}, peak of arrays", peak_mb, "MB", held))
    return rows


def _problem(architecture: Architecture, chains: int, per_chain: int) -> Problem:
    """The default scenario's limits and UE, with a target at 3 m."""
    node = NodeSection(
        architecture=architecture, tx_chains=chains, rx_chains=chains, elements_per_chain=per_chain
    )
    radio, ue_m = node.radio(), np.array([-1.5, 5.0, 1.0])
    return Problem(
        radio=radio,
        si_channel=radio.si_channel(),
        downlink=radio.tx.steering(ue_m),
        points_m=np.array([[1.2, 2.6, 1.0]]),
        reflectivity=np.array([reflectivity(-20, radio.wavelength_m)]),
        max_power_w=from_dbm(24),
        max_si_w=from_dbm(-30),
        # Scaled with the aperture, so that the limit binds and can be met at every size.
        max_peb_m=_LIMITS_M[architecture] * (256 / (chains * per_chain)) ** 1.5,
        ue_m=ue_m,
    )


def _cpu_s(work: Callable[[], Any]) -> float:
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def _cost(problem: Problem) -> tuple[float, float]:
    """Seconds, then peak megabytes from a second run, since tracing slows it."""

    def work() -> None:
        design(replace(problem, si_channel=problem.si_channel.copy()))

    seconds = _cpu_s(work)
    tracemalloc.start()
    try:
        work()
        return seconds, tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _reference(architecture: Architecture, elements: int, limit_s: float) -> tuple[float, float | None]:
    """The reference solver's CPU time, and its rate if it finished."""
    before_s = os.times().children_user + os.times().children_system
    with (
        ThreadPoolExecutor(1) as reader,
        processes.ending(processes.start(_run_reference, architecture, elements)) as child,
    ):
        assert child.stdout is not None
        try:
            (ready_s,) = _numbers(child.stdout)
            with suppress(TimeoutError):
                seconds, rate = reader.submit(_numbers, child.stdout).result(limit_s)
                return seconds, rate
        finally:
            # Frees the reader, for which closing the pipe would wait.
            child.kill()
    # Windows does not report a child's CPU time, so there the limit stands in for it.
    used_s = os.times().children_user + os.times().children_system - before_s
    return used_s - ready_s if used_s else limit_s, None


def _numbers(pipe: IO[bytes]) -> list[float]:
    if not (line := pipe.readline()):
        raise RuntimeError("The reference solver's process died. Free some memory, or use fewer elements.")
    return [float(word) for word in line.split()]


def _run_reference(architecture: Architecture, elements: int) -> None:
    """In the child. Prints its CPU time when it is ready, then the solver's CPU time and rate."""
    problem, pipe = _problem(architecture, 2, elements // 2), sys.stdout
    with redirect_stdout(sys.stderr):
        # Pays for the imports before the clock starts.
        design(problem, refine=False)
        print(start_s := time.process_time(), file=pipe, flush=True)
        rate = design(problem, solver="reference").rate_bps_hz
        print(time.process_time() - start_s, rate, file=pipe, flush=True)
