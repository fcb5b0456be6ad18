"""Running on chains that come up with a new phase at every lock."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Tolerances
from tests.independent import straight
from tests.rig import drive
from tests.unaligned import PLACE, Unaligned
from twin.calibrate import calibrate
from twin.control import Controller
from twin.scenario import Session, load, play
from twin.session import replay

PATH = straight((0.6, 1.6, 0.8), (-0.2, 0.3, 0))
DECLARED = Tolerances(chain_variance=2)
SMALL = {"design.max_peb_m": 0.05}
BANDS = {
    "narrow": (load("lab", SMALL).settings, {"rate_hz": 150e3, "noise_w": 10**-11.4}),
    "wide": (load("wideband", SMALL | {"frame.subcarriers": 32, "frame.spacing_hz": 20e6}).settings, {}),
}
FAULT = {"impairments.chain_phase_deg": 180, "impairments.chain_gain_db": 1}


def bench(band, **keys):
    return Unaligned(PATH, elements=32, **BANDS[band][1] | keys)


def errors_m(updates):
    return np.array([np.linalg.norm(t.position_m - PATH(u.block.time_s)) for u in updates for t in u.tracks])


@pytest.mark.parametrize(
    ("band", "architecture", "si_db"), [("narrow", "fcps", None), ("narrow", "pcm", 0), ("wide", "fcps", 0)]
)
def test_undeclared_chains_are_realigned_at_the_start_and_after_a_relock(band, architecture, si_db):
    front_end = bench(band, architecture=architecture, si_db=si_db)
    settings = BANDS[band][0]
    frame = settings.frame.fitted(front_end.capabilities())
    settings = replace(settings, calibration=calibrate(front_end, PLACE, front_end.place, frame=frame))
    front_end.relock()
    with Controller(front_end, settings, "lockstep") as controller:
        before = drive(controller, round(0.8 * frame.blocks_per_s))
        assert max(front_end.si_w) <= 1e-6
        assert any("since the calibration" in notice.text for notice in controller.take_notices())
        front_end.relock()
        after = drive(controller, round(0.8 * frame.blocks_per_s))
        assert any("relock" in notice.text and notice.warning for notice in controller.take_notices())
    assert sum(si_w > 1e-6 for si_w in front_end.si_w) <= 1
    for updates in (before[-20:], after[-20:]):
        assert len(errors_m(updates)) == 20
        assert errors_m(updates).max() < 0.03


@pytest.mark.parametrize(("architecture", "si_db"), [("fcps", 0), ("pcps", None)])
def test_declared_chains_need_no_calibration_where_the_si_can_be_trusted(architecture, si_db):
    tolerances = replace(DECLARED, si_variance=0 if si_db is None else 2)
    front_end = bench("wide", architecture=architecture, si_db=si_db, tolerances=tolerances)
    settings = BANDS["wide"][0]
    # The front end's own check, which knows nothing of the gains, then binds too.
    front_end.declared = replace(front_end.declared, max_power_w=10**-0.6)
    with Controller(front_end, settings, "lockstep") as controller:
        errors = errors_m(drive(controller, 30))
    assert len(errors) > 15
    assert errors[-10:].max() < 0.03
    assert max(front_end.si_w) <= 1e-6
    # The gain that all the chains share cannot be told from the receiver's.
    shared = np.sqrt(front_end.sizes[0].prod() / front_end.sizes[1].prod())
    assert max(front_end.power_w) <= 1.02 * max(shared, front_end.sizes[0].prod()) * 10**-0.6


def test_an_si_that_cannot_be_trusted_gives_a_warning_and_no_track():
    front_end = bench("narrow", architecture="pcps", si_db=10, tolerances=DECLARED)
    with Controller(front_end, BANDS["narrow"][0], "lockstep") as controller:
        assert not any(update.tracks for update in drive(controller, 40))
        assert any("fdtwin calibrate" in n.text and n.warning for n in controller.take_notices())
    assert sum(si_w > 1e-6 for si_w in front_end.si_w) <= 1


def test_a_relock_that_gives_no_sign_is_found_in_time():
    front_end = Unaligned(elements=8, tolerances=DECLARED, **BANDS["narrow"][1])
    with Controller(front_end, BANDS["narrow"][0], "lockstep") as controller:
        drive(controller, 30)
        front_end.gains = front_end.gains * [[1, 1], [1, np.exp(0.1j)]]
        drive(controller, 170)
        assert sum("A relock" in notice.text for notice in controller.take_notices()) == 1


@pytest.mark.parametrize("architecture", ["fcps", "fda"])
def test_the_twins_relock_replays_exactly(tmp_path, architecture):
    keys = {"node.architecture": architecture, "node.elements_per_chain": 24, "targets.0.rcs_dbsm": 0}
    keys |= FAULT | {"duration_s": 1, "events": [{"kind": "relock", "time_s": 0.5}], "design.max_peb_m": 0.1}
    runs = [], []

    def keeping(kept):
        return lambda batch: kept.extend([t.position_m.tolist() for t in u.tracks] for u in batch.updates)

    report = play("lab", overrides=keys, record=tmp_path / "run", observer=keeping(runs[0]))
    replay(tmp_path / "run.sigmf-meta", observer=keeping(runs[1]))
    assert report.track_rmse_m < 0.05
    assert runs[0] == runs[1]
    assert all(runs[0][-10:])


def test_a_recording_from_the_middle_of_a_run_is_aligned_by_the_next_sounding(tmp_path):
    scenario = load("lab", FAULT | SMALL | {"node.elements_per_chain": 16, "targets.0.rcs_dbsm": 0})
    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        while session.sim_s < 0.4:
            session.step()
        path = session.record(tmp_path / "late")
        while session.sim_s < 2.1:
            session.step()
    assert replay(path).track_rmse_m < 0.05
