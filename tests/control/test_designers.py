"""Designers as plug-ins: what reaches the beams, and what a faulty one causes."""

import ctypes
import os
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from hwif import Beams
from tests.design.conftest import _audit as audit
from tests.design.conftest import _pose as pose
from tests.rig import drive, line, scene
from twin.control import Controller, DesignSection, Settings
from twin.control.redesigner import Redesigner
from twin.control.worker import Job, ProcessWorker, Worker
from twin.design import redesign
from twin.errors import PluginError
from twin.node import NodeSection, Twin
from twin.physics import coupling
from twin.support.plugins import find

CLOCKS = pytest.mark.parametrize("clock", ["lockstep", "realtime"])
TRACKS = frozenset({1})


class Loud:
    """Far too strong and off the codebook, with whichever fault `parameters` names."""

    def design(self, problem, options, previous):
        tx, rx = problem.radio.tx.panel, problem.radio.rx.panel
        rng = np.random.default_rng(0)
        shapes = (tx.elements, 2 * tx.links), (2 * tx.chains,), (rx.elements, 2 * rx.links)
        beams = Beams(*(9 * rng.standard_normal((problem.slots, *shape)).view(complex) for shape in shapes))
        match options.parameters.get("fault"):
            case "raises":
                raise ValueError("no luck")
            case "hangs":
                time.sleep(5)
            case "blocks":
                # Sleeps without letting any other thread of its process run.
                ctypes.PyDLL(None).sleep(60)
            case "exits":
                os._exit(1)
            case "type":
                return None
            case "shape":
                return replace(beams, rx=beams.rx[1:])
            case "nan":
                return replace(beams, precoder=beams.precoder * np.nan)
            case "cheats":
                honest = redesign(problem, previous, options)
                problem.si_channel[:] = 0
                problem.coupling.factors.right[:] = 0
                problem.downlink[:] *= 100
                tx.positions_m[:] *= 2
                object.__setattr__(problem, "max_power_w", 1e6)
                return replace(honest, beams=beams, rate_bps_hz=99.0, peb_m=1e-9, merit=(9, 9, 9))
        return beams


class TwoSpeeds(Loud):
    def design(self, problem, options, previous):
        return super().design(problem, options, None) if previous is None else previous

    def full_design(self, problem, options):
        if options.parameters.get("fault") == "slow method":
            raise KeyError("later")
        return redesign(problem, None, options).beams


def settings(name="Loud", fault=None, **keys):
    return DesignSection(designer=f"{__name__}:{name}", parameters={"fault": fault}, delay_s=0, **keys)


@contextmanager
def redesigning(clock):
    """Gives a function that asks for one design and waits for it."""
    quick = Worker() if clock == "lockstep" else ProcessWorker(False)
    warnings = []
    redesigner = Redesigner(quick, Worker(), clock == "lockstep", warnings.append)

    def once(design, problem=None):
        before, end_s = redesigner.plan, time.monotonic() + 120
        redesigner.request(problem or pose(elements_per_chain=16), design, 0.0, TRACKS, 0)
        while redesigner.plan is before:
            assert time.monotonic() < end_s
            assert not warnings
            time.sleep(0.002)
            redesigner.collect(0.0, design)
        return redesigner.plan.design

    try:
        yield once
    finally:
        quick.close()


@CLOCKS
def test_a_plug_in_keeps_the_limits_and_gets_our_figures_whatever_it_does(clock):
    with redesigning(clock) as once:
        for fault in (None, "cheats", "cheats"):
            problem = pose(elements_per_chain=16, phase_bits=3)
            result = once(settings(fault=fault), problem)
            audit(pose(elements_per_chain=16, phase_bits=3), result)
            audit(problem, result)
            assert result.algorithm.endswith(":Loud")


@CLOCKS
def test_a_fault_is_named_and_the_next_designer_works(clock):
    faults = {"raises": "no luck", "hangs": "in 1 s", "type": "NoneType", "shape": "beams.rx", "nan": "NaN"}
    with redesigning(clock) as once:
        for fault, text in faults.items():
            with pytest.raises(PluginError, match=f"designer '{__name__}:Loud' .*{text}"):
                once(settings(fault=fault, plugin_timeout_s=1 if fault == "hangs" else 60))
        with pytest.raises(PluginError, match="Absent"):
            once(settings("Absent"))
        assert once(DesignSection(delay_s=0)).algorithm == "closed-form start"


@pytest.mark.skipif(os.name != "posix", reason="this needs the C library's sleep")
def test_a_plug_in_that_ends_or_blocks_its_process_is_named(monkeypatch):
    with redesigning("realtime") as once:
        with pytest.raises(PluginError, match="Loud' ended its process"):
            once(settings(fault="exits"))
        once(settings())
        monkeypatch.setattr("twin.control.worker._LOADING_S", 0)
        with pytest.raises(PluginError, match="Loud' did not return"):
            once(settings(fault="blocks", plugin_timeout_s=0.3))


def test_the_slow_method_seeds_the_quick_one_if_it_is_better():
    with redesigning("lockstep") as once:
        first, *_, last = (once(settings("TwoSpeeds")) for _ in range(3))
    assert last.peb_m < first.peb_m / 2
    with redesigning("lockstep") as once:
        once(settings("TwoSpeeds", "slow method"))
        with pytest.raises(PluginError, match="TwoSpeeds' raised KeyError"):
            once(settings("TwoSpeeds", "slow method"))


def test_a_running_worker_finds_a_plug_in_that_is_named_later(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "restores the path")
    (tmp_path / "late_designer.py").write_text(f"from {__name__} import Loud")
    with redesigning("realtime") as once:
        find("designer", "late_designer:Loud", tmp_path)
        assert once(DesignSection(designer="late_designer:Loud")).algorithm == "late_designer:Loud"


def test_a_worker_factors_each_channel_once(monkeypatch):
    calls, factor = [], coupling._factor
    monkeypatch.setattr(coupling, "_factor", lambda matrix: calls.append(1) or factor(matrix))
    worker = Worker()
    for count in (1, 2):
        problem = pose(elements_per_chain=16)
        for design in (DesignSection(), settings(), settings(fault="cheats")):
            assert worker.submit(Job(problem, design)).result().design
        assert len(calls) == count


def test_the_designer_is_changed_live_and_the_baselines_keep_the_track():
    with Controller(Twin(NodeSection(), scene(line())), Settings(), "lockstep") as loop:
        drive(loop, 25)
        for name, algorithm in (("snr", "SNR baseline"), ("trace", "trace baseline"), ("paper", "start")):
            loop.take_redesigns()
            loop.configure(designer=name)
            updates = drive(loop, 12)
            assert algorithm in loop.take_redesigns()[0].algorithm
            assert [track.id for track in updates[-1].tracks] == [1]
