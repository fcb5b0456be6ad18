"""A faulty plug-in is named with TX off, and an odd but legal one does the loop no harm."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pytest

from tests.rig import drive, error_m, line, scene
from tests.station.rig import until
from twin import PluginError
from twin.control import Controller, DesignSection, Settings
from twin.design.designers import SnrDesigner
from twin.node import NodeSection, Twin
from twin.scenario import load
from twin.sensing import SensingSection, TrackState
from twin.station import StationClient, StationError
from twin.station.service import Station
from twin.station.source import Source
from twin.support.plugins import find

Imm, Music = find("tracker", "imm"), find("estimator", "music")
TARGET, EYE = line((0.5, 2.0, 0.7), (0.2, 0.1, 0)), np.eye(3)
VOLUME = {"range_m": (1.5, 3), "theta_deg": (60, 80)}


class Watched(Twin):
    on = False

    def set_tx(self, on):
        super().set_tx(on)
        self.on = on

    def stop(self):
        super().stop()
        self.on = False


def loop(kind, plugin, clock="lockstep", **keys):
    tables = {"sensing": dict(VOLUME), "design": {"designer": "snr"}}
    tables["design" if kind == "designer" else "sensing"] |= {kind: f"{__name__}:{plugin}", **keys}
    twin = Watched(NodeSection(elements_per_chain=64), scene(TARGET))
    settings = Settings(design=DesignSection(**tables["design"]), sensing=SensingSection(**tables["sensing"]))
    return twin, Controller(twin, settings, clock)


class Faulty:
    """A plug-in of every kind, which fails in the way and in the method that its parameters name."""

    def __init__(self, setup=None):
        self.parameters = setup.settings.parameters if setup else {}
        self.fail("__init__", [])

    def fail(self, method, result):
        fault = self.parameters.get(method)
        if fault == "raises":
            np.linalg.inv(np.zeros((2, 2)))
        if fault == "exits":
            raise SystemExit(3)
        while fault == "hangs":
            time.sleep(0.01)
        return "rubbish" if fault else result

    def estimate(self, cancelled, predictions):
        return self.fail("estimate", None)

    def predict(self, time_s):
        return self.fail("predict", [])

    def update(self, estimate):
        return self.fail("update", [])

    def clear(self):
        self.fail("clear", None)

    def design(self, problem, options, previous):
        self.parameters = options.parameters
        return self.fail("design", None)


class Unbuildable(SnrDesigner):
    def __init__(self):
        raise OSError("no weights")


SAID = {
    "raises": r"raised LinAlgError: Singular matrix, at line \d+ of test_faults.py",
    "exits": "raised SystemExit",
    "hangs": "did not return in 1 s",
    "nonsense": "returned .*str",
}
METHODS = {"estimator": ["__init__", "estimate"], "tracker": ["__init__", "predict", "update", "clear"]}
FAULTS = [
    (kind, method, fault, "lockstep")
    for kind, methods in (METHODS | {"designer": ["design"]}).items()
    for method in methods
    for fault in SAID
    if fault != "nonsense" or method not in ("__init__", "clear")
]
FAULTS += [("tracker", "update", "hangs", "realtime"), ("estimator", "estimate", "raises", "realtime")]


def exercise(controller):
    drive(controller, 30)
    controller.reacquire()


@pytest.mark.parametrize(("kind", "method", "fault", "clock"), FAULTS)
def test_a_fault_is_named_and_tx_is_off(kind, method, fault, clock):
    timeout_s = 1 if fault == "hangs" else 60
    twin, controller = loop(kind, "Faulty", clock, parameters={method: fault}, plugin_timeout_s=timeout_s)
    with controller:
        with pytest.raises(PluginError, match=f"The {kind} '{__name__}:Faulty' {SAID[fault]}"):
            exercise(controller)
        assert (twin.on, controller.tx_on) == (False, False)


def test_a_designer_that_cannot_be_built_is_named_and_tx_stays_off():
    twin, controller = loop("designer", "Unbuildable")
    with controller:
        with pytest.raises(PluginError, match="Unbuildable' raised OSError: no weights"):
            exercise(controller)
        assert not drive(controller, 3)[-1].block.symbols.any()
        assert not twin.on


@dataclass(frozen=True, eq=False)
class Annotated(TrackState):
    note: str = ""


def each(**changes):
    return lambda items: [replace(item, **changes) for item in items]


def singles(record):
    arrays = {k: v.astype(np.float32) for k, v in vars(record).items() if k in ("position_m", "covariance")}
    return replace(record, **arrays, reflectivity=np.float32(record.reflectivity))


ODD = {
    "behind": each(position_m=np.array([0.5, -2.0, 0.7])),
    "in the plane": each(position_m=np.array([1.0, 0.0, 0.7])),
    "overhead": each(position_m=np.array([0.0, 0.0, 2.0])),
    "far": each(position_m=np.array([1e9, 1e9, 0])),
    "integers": each(position_m=np.array([1, 2, 1], np.uint8), covariance=np.eye(3, dtype=int)),
    "singles": lambda items: list(map(singles, items)),
    "huge covariance": each(covariance=1e30 * EYE),
    "tiny covariance": each(covariance=1e-300 * EYE),
    "flat covariance": each(covariance=np.diag([1e9, 1e-15, 1])),
    "bright": each(reflectivity=1e11),
    "dim": each(reflectivity=1e-300),
}
ODD_TRACKS = ODD | {
    "fast": each(velocity_m_s=np.array([1e6, -1e6, 0]), acceleration_m_s2=np.array([0, 0, 1e9])),
    "unknown velocity": each(velocity_covariance=1e11 * EYE),
    "from the future": each(fixed_s=1e9),
    "subclass": lambda states: [Annotated(**vars(state)) for state in states],
    "twins": lambda states: [replace(state, id=np.int64(n)) for state in states[:1] for n in (1, 7, -7)],
    "ids reused": lambda states: [
        replace(state, id=1, position_m=state.position_m * (1 + round(state.time_s * 100) % 2))
        for state in states[:1]
    ],
}
ODD_FIXES = ODD | {
    "twice": lambda fixes: [*fixes, *fixes],
    "all new": each(track=np.int8(0)),
    "no doppler": each(joint_covariance=None),
    "huge joint covariance": each(joint_covariance=1e30 * np.eye(4)),
    "tiny joint covariance": each(joint_covariance=1e-300 * np.eye(4)),
    "fast": each(doppler_rad_s=1e11),
}
NONSENSE = {
    "nan": each(position_m=np.full(3, np.nan)),
    "list": each(position_m=[1.0, 2.0, 1.0]),
    "origin": each(position_m=np.zeros(3)),
    "singular": each(covariance=np.ones((3, 3)) * [1, 1, 0]),
    "lopsided": each(covariance=np.triu(np.ones((3, 3)))),
    "complex": each(covariance=EYE + 0j),
    "dark": each(reflectivity=0),
    "late": each(time_s=1e3),
}
BAD_TRACKS = NONSENSE | {"zero": each(id=0), "long": each(id=2**70), "same": lambda states: 2 * states}
BAD_FIXES = NONSENSE | {"unknown": each(track=99), "array": each(track=np.array([1, 2]))}
# By then the target has a confirmed track.
CHANGE_S = 0.1


class OddTracker(Imm):
    def __init__(self, setup):
        super().__init__(setup)
        self.change = (ODD_TRACKS | BAD_TRACKS)[setup.settings.parameters["case"]]

    def predict(self, time_s):
        self.late = time_s > CHANGE_S
        return (self.change if self.late else list)(super().predict(time_s))

    def update(self, estimate):
        return (self.change if self.late else list)(super().update(replace(estimate, missed=())))


class OddEstimator(Music):
    def __init__(self, setup):
        super().__init__(setup)
        self.change = (ODD_FIXES | BAD_FIXES)[setup.settings.parameters["case"]]

    def estimate(self, cancelled, predictions):
        made = super().estimate(cancelled, predictions)
        return replace(made, fixes=self.change(made.fixes)) if cancelled.times_s[0] > CHANGE_S else made


def cases(tracks, fixes):
    pairs = [("tracker", case) for case in tracks] + [("estimator", case) for case in fixes]
    return pytest.mark.parametrize(("kind", "case"), pairs)


@cases(ODD_TRACKS, ODD_FIXES)
def test_an_odd_result_keeps_the_loop_running_within_its_limits(kind, case):
    twin, controller = loop(kind, f"Odd{kind.title()}", parameters={"case": case})
    with controller:
        updates = drive(controller, 24)
        controller.spectra()
        assert twin.on
    assert any(update.tracks for update in updates)
    beams, panel = updates[-1].block.beams, twin.capabilities().tx
    assert (np.abs(panel.radiate(beams.tx, beams.precoder)) ** 2).sum(-1).max() <= 10**-0.6
    assert {type(track.id) for update in updates for track in update.tracks} == {int}


@cases(BAD_TRACKS, BAD_FIXES)
def test_nonsense_in_a_field_is_named_and_tx_is_off(kind, case):
    twin, controller = loop(kind, name := f"Odd{kind.title()}", parameters={"case": case})
    with controller:
        with pytest.raises(PluginError, match=f"{name}' returned"):
            drive(controller, 24)
        assert not twin.on


def spoil(*arrays):
    for array in arrays:
        array[...] = np.nan


class Vandal(Music):
    def estimate(self, cancelled, predictions):
        made, block = super().estimate(cancelled, predictions), cancelled.blocks[0]
        spoil(cancelled.snapshots.values, cancelled.snapshots.gains, cancelled.times_s, block.samples)
        spoil(cancelled.array.radiated, block.beams.precoder, *(state.position_m for state in predictions))
        return made


class VandalTracker(Imm):
    def update(self, estimate):
        states = super().update(estimate)
        for fix in estimate.fixes:
            if fix.track:
                spoil(fix.position_m)
        return states


@pytest.mark.parametrize(("kind", "plugin"), [("estimator", "Vandal"), ("tracker", "VandalTracker")])
def test_changing_the_inputs_in_place_changes_nothing(kind, plugin):
    with loop(kind, plugin)[1] as controller:
        last = drive(controller, 24)[-1]
    assert error_m(last, TARGET) < 0.03
    assert np.isfinite([last.rate_bps_hz, last.si_residual_w, *last.fixes[0].position_m]).all()
    assert np.isfinite(last.block.samples).all()


@contextmanager
def station_with(tracker, **parameters):
    keys = {"sensing.tracker": f"{__name__}:{tracker}", "sensing.parameters": parameters}
    room, stop = (
        load("static", keys | {"design.designer": "snr", "frame.blocks_per_s": 25}),
        threading.Event(),
    )
    twin = Watched(room.node, room.scene())
    with Station() as station, StationClient(station.endpoint) as client, ThreadPoolExecutor(1) as pool:
        running = pool.submit(station.run, Source(room, room.settings, twin, "room"), stop)
        try:
            yield twin, client
        finally:
            stop.set()
    running.result()


def test_a_station_names_a_fault_in_clear_and_keeps_tx_off():
    with station_with("Faulty", clear="raises") as (twin, client):
        until(lambda: twin.on and client.watch(60).status.blocks)
        with pytest.raises(StationError, match="Faulty' raised LinAlgError"):
            client.reacquire()
        blocks = client.watch(60).status.blocks
        until(lambda: client.watch(60).status.blocks > blocks + 10)
        assert (twin.on, client.watch(60).status.tx_on) == (False, False)


class Constant(Faulty):
    def predict(self, time_s):
        place_m, time_s = np.array([1, 2, 1]), np.float64(time_s)
        self.states = [TrackState(n, time_s, place_m, 0 * place_m, EYE, EYE, 1, 0) for n in np.array([1, 7])]
        return self.states

    def update(self, estimate):
        return self.states


def test_a_station_publishes_tracks_whose_ids_are_numpys():
    with station_with("Constant") as (_, client):
        until(lambda: (seen := client.watch(60).estimate) and [t.id for t in seen.tracks] == [1, 7])
