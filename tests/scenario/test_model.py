import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin import bundled
from twin.errors import InputError
from twin.scenario import Scenario, load
from twin.support.messages import keys

TEXT = """# Café, 20 °C
format = 1
duration_s = 2.5

[node]
architecture = "pcm"

[[targets]]
waypoints = [[0, 1, 2, 1], [10, -1, 3, 2]]

[expect]
track_rmse_m = { max = 0.015 }
"""


@pytest.fixture
def write(tmp_path):
    def write(content, name="room.toml"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def where(scenario, *times_s):
    return scenario.scene().targets[0].motion.at(np.array(times_s, float))


def test_only_the_format_is_required(write):
    scenario = load(write("format = 1"))
    assert (scenario.duration_s, scenario.seed, scenario.targets, scenario.expect) == (10, 0, (), {})
    scene = scenario.scene()
    assert scene.ue.motion.at(np.zeros(1)).tolist() == [[-1.5, 5.0, 1.0]]
    assert (scene.ue.rcs_dbsm, scene.ue_position_error_m) == (-20, 0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(write, encoding, newline):
    assert load(write(TEXT.replace("\n", newline).encode(encoding), "saved.toml")) == load(write(TEXT))


def test_paths(write):
    scenario = load(write(TEXT))
    assert where(scenario, 5, 15).tolist() == [[0, 2.5, 1.5], [-1, 3, 2]]
    moved = scenario.with_overrides(["targets.0.loop=true", "targets.0.offset_m=[1, 0, 0]"])
    assert where(moved, 15).tolist() == [[1, 2.5, 1.5]]
    circle = {"centre_m": (0, 3, 1), "radius_m": 0.5, "speed_m_s": np.pi / 4, "tilt_deg": 90, "start_deg": 90}
    circling = scenario.with_overrides({"targets.0.circle": circle})
    np.testing.assert_allclose(where(circling, 0, 1), [[0, 3, 1.5], [-0.5, 3, 1]], atol=1e-12)


def test_a_trajectory_is_found_beside_the_scenario_or_from_the_command_line(write, tmp_path, monkeypatch):
    write("t,x,y,z\n100,0,2,0\n102,2,2,0", "rooms/path.csv")
    write("t,x,y,z\n0,0,4,0", "other.csv")
    write("format = 1\n[[targets]]\ntrajectory = '.\\path.csv'", "rooms/room.toml")
    monkeypatch.chdir(tmp_path)
    scenario = load("rooms/room.toml")
    assert where(load("rooms/room.toml", ["targets.0.trajectory=other.csv"]), 0).tolist() == [[0, 4, 0]]
    monkeypatch.chdir("rooms")
    assert where(scenario, 0.5).tolist() == [[0.5, 2, 0]]


def test_overrides(write):
    overrides = ["seed=7", "node.architecture=fcps", "targets.0.rcs_dbsm=-10", "ue.rcs_dbsm = -30"]
    overrides += ["targets[1].position_m=[0, 3, 1]", "expect.track_held.min=0.9"]
    scenario = load(write(TEXT), overrides)
    assert (scenario.seed, scenario.node.architecture, scenario.ue.rcs_dbsm) == (7, "fcps", -30)
    assert [target.rcs_dbsm for target in scenario.targets] == [-10, -20]
    assert list(scenario.expect) == ["track_rmse_m", "track_held"]
    assert scenario.with_overrides(["targets=[]"]).targets == ()
    assert scenario.with_overrides({"seed": None}).seed == 0
    assert scenario.with_overrides({"ue.position_m": np.array([1, 2, 3])}).ue.position_m == (1, 2, 3)
    assert scenario.seed == 7


def test_a_saved_scenario_loads_equal_from_another_folder(write, tmp_path):
    write("t,x,y,z\n0,0,2000,0", "rooms/pâth.csv")
    changes = {"ue.trajectory": "pâth.csv", "ue.length_unit": "mm", "node.microstrip_index": [1, 2, 3, 4]}
    scenario = load(write(TEXT, "rooms/room.toml"), changes)
    scenario.save(tmp_path / "saved.toml")
    assert 'trajectory = "rooms/pâth.csv"' in (tmp_path / "saved.toml").read_text("utf-8")
    assert load(tmp_path / "saved.toml") == scenario
    assert load(write(scenario.to_toml(), "elsewhere/saved.toml")) == scenario
    assert scenario != scenario.with_overrides(["seed=1"])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("design.max_peb=1", "design.max_peb: unknown key. Did you mean max_peb_m"),
        ("desing.period_s=1", "desing: unknown key. Did you mean design"),
        ("node.slots=4", r"node.slots: unknown key. It belongs in \[frame\]"),
        ("node.seed=4", "node.seed: unknown key. It belongs at the top"),
        ("targets.0.rsc_dbsm=1", "targets.0.rsc_dbsm: unknown key. Did you mean rcs_dbsm"),
        ("expect.track_rms.max=1", "expect: .*Did you mean track_rmse_m"),
        ("expect.track_held=0.9", r"expect.track_held: 0.9 is not allowed; use a table, such as \{ min"),
        ("expect.track_held.mni=1", "expect.track_held.mni: unknown key. Did you mean min"),
        ("expect.track_rmse_m.min=1", "expect.track_rmse_m: min = 1 is above max"),
        ("node.architecture=pmc", "node.architecture: \"pmc\" is not allowed; use 'fcps'"),
        ("duration_s=nan", "duration_s: nan .*finite"),
        ("duration_s=0", "duration_s: 0 is not allowed; use a value above 0"),
        ("duration_s=ten", 'duration_s: "ten" must be a number'),
        ("seed=1.5", "seed: 1.5 is not allowed; use a whole number"),
        ("format=2", "format: .*format = 1"),
        ("node.elements_per_chain=1000000000", "node.elements_per_chain: .*at most 8192"),
        ("node.elements_per_chain=4000", "node: the SI channel would have 64000000 entries"),
        ("node.microstrip_index=-1", "node.microstrip_index: -1 is not allowed; use a value above 0.$"),
        ("node.microstrip_index=[1,1,-1,1]", "node.microstrip_index.2: -1 is not allowed; use .* above 0.$"),
        ("ue.position_m=[1, 2]", r"ue.position_m: \[1, 2\] has too few values"),
        ("ue.position_m=[1, nan, 2]", "ue.position_m.1: nan .*finite"),
        ("ue.position_m=[1, -2, 2]", "ue.position_m: .*behind the panels"),
        ("targets.0.position_m=[0.25, 0, 0]", "targets.0.position_m: .*inside the panels"),
        ("targets.0.offset_m=[0, -2.5, 0]", "targets.0.waypoints: .*at 0 s, is behind"),
        ("targets.0.circle={centre_m=[0,1,0], radius_m=2, speed_m_s=1}", "targets.0.circle: .*behind"),
        ("targets.0.circle.radius_m=1", "targets.0.circle.centre_m: this key is required"),
        ("targets.0.waypoints=[[1,0,2,0],[1,0,3,0]]", "targets.0: waypoints .*rising times"),
        ("targets.0.waypoints=[]", "targets.0.waypoints: .*at least 1"),
        ("targets.0.length_unit=mm", "targets.0: length_unit describes a trajectory file"),
        ("targets.0.trajectory=gone.csv", r"targets.0.trajectory: .*gone\.csv does not exist"),
        ("targets.1.rcs_dbsm=0", "targets.1: it has no place"),
        ("targets.5.rcs_dbsm=0", "targets.5.rcs_dbsm: there is no such entry"),
        ("targets.rcs_dbsm=0", "targets.rcs_dbsm: .*as in targets.0.rcs_dbsm"),
        ("duration_s.x=0", "duration_s.x: duration_s is a value"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_remedy(write, override, message):
    with pytest.raises(InputError, match=r"room\.toml: " + message) as caught:
        load(write(TEXT), [override])
    assert str(caught.value).count("\n") <= ("required" in message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "format: this key is required"),
        ("format = 1\nduration_s = 2,5", "line 2.*decimal point"),
        ("format = 1\nduration_s = 2 s", "line 2.*number alone"),
        ("format = 1\n[node]\narchitecture = pcm", "line 3.*in quotes"),
        ("format = 1\n[node]\narchitecture = “pcm”", "line 3.*straight quotes"),
        ("format = 1\nseed = 1\nseed = 2", "line 3.*once"),
        ('format = 1\n[ue]\ntrajectory = "C:\\Users\\a.csv"', "line 3.*paths with /"),
        ('format = 1\n[ue]\ntrajectory = "data\\new.csv"', "ue.trajectory: a backslash"),
        ('format = 1\n[ue]\ntrajectory = "café.csv"'.encode("cp1252"), "ue.trajectory: .*save it as UTF-8"),
        ("format = 1\n[targets]\nposition_m = [0, 2, 0]", r"targets: .*\[\[targets\]\]"),
        (
            TEXT.replace("waypoints", "position_m = [0, 2, 0]\nwaypoints"),
            "targets.0: position_m and waypoints",
        ),
        ("format = 1\nseed = " + "[" * 5000, "a value is too long or too deeply nested"),
    ],
    ids=range(12),
)
def test_a_file_typed_by_hand_gets_a_remedy(write, content, message):
    with pytest.raises(InputError, match=r"room\.toml: " + message):
        load(write(content))


def test_a_bundled_name_is_not_hidden_by_a_folder_and_a_near_miss_is_named(write, tmp_path, monkeypatch):
    monkeypatch.setattr(bundled, "scenarios", lambda: {"hall": write(TEXT)})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hall").mkdir()
    assert load("hall").duration_s == 2.5
    with pytest.raises(InputError, match="Did you mean hall"):
        load("halll")


@pytest.mark.parametrize(
    ("changes", "designable", "live_error"),
    [
        ({"frame.slots": 1}, False, "frame.slots: no position can be identified.*at least 2 slots"),
        ({"frame.slots": 3, "frame.symbols": 150, "node.rx_chains": 1}, True, "at least 4 slots"),
        ({"frame.slots": 2}, True, None),
        ({"frame.slots": 1, "node.architecture": "fda"}, True, None),
        ({"frame.dwell": 50}, True, "frame.symbols: .*twice"),
        ({"frame.blocks_per_s": 750}, True, None),
        ({"frame.blocks_per_s": 751}, True, "frame.blocks_per_s: .*at most 750"),
        ({"design.max_power_dbm": 50}, True, "design.max_power_dbm: .*at most 40"),
    ],
)
def test_set_ups_that_cannot_work(changes, designable, live_error):
    scenario = Scenario(format=1).with_overrides(changes)
    if designable:
        scenario.check_designable()
    else:
        with pytest.raises(InputError, match="five unknowns"):
            scenario.check_designable()
    if live_error is None:
        scenario.check_trackable()
    else:
        with pytest.raises(InputError, match=live_error):
            scenario.check_trackable()


def test_a_target_that_never_enters_the_search_volume_gets_a_warning(write):
    scenario = load(write(TEXT), ["targets.1.waypoints=[[0, 0, 9, 1], [10, 0, 3, 1]]"])
    assert [warning.split()[1] for warning in scenario.warnings()] == ["targets.1"]
    assert scenario.with_overrides(["duration_s=10"]).warnings() == []


KEYS = sorted(key.replace("targets.", "targets.0.") for key in keys(Scenario))
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.dates(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["min", "x"]), inner),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_any_value_of_any_key_is_refused_or_survives_being_written(changes):
    try:
        scenario = Scenario(format=1).with_overrides({"targets.0.position_m": (0, 2, 0), **changes})
    except InputError:
        return
    assert Scenario.model_validate(tomllib.loads(scenario.to_toml())) == scenario
