"""The keys of rooms and people, and a BVH capture."""

import sys

import numpy as np
import pytest

from hwif import Block, Truth
from twin.errors import InputError
from twin.node import gait
from twin.scenario import load
from twin.session import play, replay
from twin.session.truth import TruthFilter


@pytest.fixture
def walk(shared):
    return shared / "data/people/cmu_12_01_walk.bvh"


def captured(path, **keys):
    return load("people", {"targets": [{"kind": "person", "bvh": str(path), "offset_m": [1, 1.5, 0]} | keys]})


def test_a_person_has_the_mean_cross_section_of_3gpp_and_is_saved_as_written(tmp_path):
    scenario = load("people", ["room.left=-0.3", "room.reflectors=[{centre_m=[2, 3, 0], size_m=[1, 1]}]"])
    body = scenario.scene().targets[0]
    assert (body.rcs_dbsm, np.sum(abs(body.motion.amplitudes) ** 2)) == (-1.37, pytest.approx(1))
    assert scenario.with_overrides(["targets.0.kind=point"]).targets[0].rcs_dbsm == -20
    scenario.save(tmp_path / "saved.toml")
    assert load(tmp_path / "saved.toml") == scenario


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("room.ceiling=metal", "room.ceiling: metal is known from 1 to 100 GHz"),
        ("node.carrier_hz=105e9", "room.material: concrete is known"),
        ("room.material=cheese", "or one of concrete"),
        ("room.floor=1.5", "from -1 to 1"),
        ("room.box_m=[[1, 3], [-1, 7], [-1, 2]]", "must hold the node"),
        ("node.panel_gap_m=7", "reaches through a wall"),
        ("room.furniture_m=[[0, 9, 0]]", "stray point"),
        ("ue.position_m=[0, 8, 0]", "ue.position_m: .* not inside the room"),
        ("targets.0.circle.radius_m=2", "targets.0.circle: .* not inside the room"),
        ("ue.kind=person", "cannot be a person"),
        ("targets.0.heading_deg=90", "describes a bvh file"),
        ("targets.0.bvh=absent.bvh", "no such file"),
    ],
)
def test_what_cannot_be_built_is_refused(override, message):
    with pytest.raises(InputError, match=message):
        load("people", [override])


def test_the_walkers_of_people_keep_apart_for_ever_and_mostly_leave_the_ue_in_sight():
    scene, times_s = load("people").scene(), np.arange(0, 600, 0.1)
    first, second = (body.motion.at(times_s)[:, :2] for body in scene.targets)
    assert np.linalg.norm(first - second, axis=1).min() > 0.7
    assert np.linalg.norm(np.diff(second, axis=0), axis=1).max() < 0.13
    ue = complex(*scene.ue.motion.at(times_s[:1])[0, :2]) + 0.25
    along = (second @ [1, 1j] + 0.25) / ue
    assert np.mean((along.real < 1) & (abs(along.imag * ue) < 0.22)) < 0.1


def test_the_cmu_walk_has_its_length_and_a_body_round_it(walk):
    scenario = captured(walk, unit_m=0.0254 / 0.45, heading_deg=90)
    person, times_s = scenario.scene().targets[0].motion, np.arange(0, 4.4, 0.01)
    places = person.scatterers(times_s)
    middles, speeds = gait.middle(places), np.linalg.norm(np.diff(places, axis=0), axis=2) / 0.01
    assert middles[[0, -1], :2] == pytest.approx(np.array([[1, 1.5], [1, 5.4]]), abs=0.08)
    assert middles[:, 2] == pytest.approx(0.1, abs=0.15)
    assert -1 < places[..., 2].min() < -0.7
    assert 2 < speeds.max() < 4
    assert np.linalg.norm(places - middles[:, None], axis=2)[:, : gait.TORSO_POINTS].max() < 0.35
    assert walk.resolve() in scenario.files
    assert person.sent_to(np.array([0, 3.0, 0]), 1, 1).at(np.array([9.0]))[0, :2] == pytest.approx([0, 3])


def test_a_capture_is_scaled_to_the_height_and_checked(walk, tmp_path, monkeypatch):
    assert captured(walk, heading_deg=90, height_m=1.5).scene().targets[0].motion.height_m == 1.5
    (cut := tmp_path / "cut.bvh").write_bytes(walk.read_bytes()[:3000])
    for path, keys, message in (
        (walk, {"unit_m": 1}, "m tall"),
        (walk, {"up_axis": "z"}, "up_axis"),
        (walk, {"heading_deg": 0}, "not inside the room"),
        (walk, {"kind": "point"}, "whole body"),
        (cut, {}, "cannot be read as BVH"),
    ):
        with pytest.raises(InputError, match=message):
            captured(path, **keys)
    monkeypatch.setitem(sys.modules, "pybvh", None)
    with pytest.raises(InputError, match="mocap extra"):
        captured(walk)


def test_the_truth_of_a_room_is_cleaned():
    block, cleaner = Block(0, 0.0, np.zeros((1, 1)), np.zeros(1), None), TruthFilter()
    good = {"targets_m": np.ones((2, 3)), "bodies": [1, 0], "ue_in_sight": True, "furniture_m": []}
    values = cleaner.clean([Truth(0, good)], [block])[0].values
    assert (values["bodies"].dtype, values["ue_in_sight"].dtype) == (bool, bool)
    assert (values["furniture_m"].shape, cleaner.take_notices()) == ((0, 3), [])
    bad = {"targets_m": np.ones((2, 3)), "bodies": [True], "ue_in_sight": 0.5, "room_m": np.ones(6)}
    assert set(cleaner.clean([Truth(0, bad)], [block])[0].values) == {"targets_m"}
    assert len(cleaner.take_notices()) == 3


def test_a_captured_walker_is_tracked(walk):
    report = play(captured(walk, heading_deg=100, offset_m=[1, 2, 0]), overrides={"duration_s": 1.5})
    assert (report.tracks, report.unmet) == (1, ())


@pytest.mark.parametrize("name", ["people", "room"])
def test_the_truth_of_a_room_is_recorded(name, tmp_path):
    played, replayed, path = [], [], tmp_path / "run.sigmf-meta"
    short = {"duration_s": 0.06, "node.elements_per_chain": 16}
    play(name, overrides=short, record=path, observer=lambda batch: played.extend(batch.truths))
    replay(path, observer=lambda batch: replayed.extend(batch.truths))
    np.testing.assert_equal(dict(replayed[-1].values), dict(played[-1].values))
    assert replayed[-1].values["furniture_m"].shape == (10, 3)
