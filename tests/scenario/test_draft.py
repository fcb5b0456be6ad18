import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from twin import bundled
from twin.errors import InputError
from twin.node.room import surfaces
from twin.scenario import Draft, Scenario, load
from twin.scenario.draft import value
from twin.scenario.floor_plan import shapes
from twin.scenario.rewriting import rewrite
from twin.scenario.schema import keys_of
from twin.support.messages import keys
from twin.support.tomlfile import plain

WRITTEN = """# A corridor.
format = 1

# The walker.
[[targets]]
trajectory = "tracks/walk.csv"   # from the lab

[[targets]]
position_m = [0, 3, 1]

[[events]]
time_s = 1
kind = "block"
target = 0
duration_s = 0.2

[[events]]
time_s = 2
kind = "appear"
target = 1

[expect]
tracks = { max = 2 }  # both
"""


@pytest.fixture
def corridor(tmp_path):
    (tmp_path / "tracks").mkdir()
    (tmp_path / "tracks/walk.csv").write_text("time_s,x_m,y_m,z_m\n0,1,2,1\n1,1,3,1\n2,1,4,1\n")
    (tmp_path / "corridor.toml").write_text(WRITTEN)
    return tmp_path / "corridor.toml"


@pytest.mark.parametrize("name", bundled.scenarios())
def test_a_bundled_scenario_is_described_and_is_saved_elsewhere_as_it_was_written(name, tmp_path):
    path, draft = bundled.scenarios()[name], Draft(name)
    assert bundled.description(path).endswith(".")
    assert draft.path is None
    assert shapes(draft.scenario)
    draft.save(tmp_path / "copy.toml")
    assert (tmp_path / "copy.toml").read_text() == path.read_text()


def test_bundled_scenarios_are_never_written(tmp_path, monkeypatch):
    (tmp_path / "scenarios").mkdir()
    (path := tmp_path / "scenarios/lab.toml").write_text("format = 1\n")
    monkeypatch.setattr(bundled, "_ROOT", tmp_path)
    draft = Draft("lab")
    draft.add_target([0, 3])
    with pytest.raises(InputError, match="no file of its own"):
        draft.save()
    with pytest.raises(InputError, match="bundled"):
        draft.save(path, overwrite=True)
    assert path.read_text() == "format = 1\n"


def test_saving_keeps_events_expectations_comments_and_relative_paths(corridor):
    draft = Draft(corridor)
    draft.shift("targets.0", [0.5, 0])
    draft.save()
    text = corridor.read_text()
    wanted = tomllib.loads(WRITTEN)
    wanted["targets"][0]["offset_m"] = [0.5, 0, 0]
    assert tomllib.loads(text) == wanted
    assert re.findall("#.*", text) == re.findall("#.*", WRITTEN)
    draft.save(moved := corridor.parent / "tracks/moved.toml")
    assert tomllib.loads(moved.read_text())["targets"][0]["trajectory"] == "walk.csv"
    assert not draft.modified
    assert draft.path == moved


def test_a_string_that_looks_like_a_table_does_not_mislead_the_writer():
    old = 'format = 1\n[design]\nparameters.text = """\n[node]\n# no comment\n"""\n'
    data = tomllib.loads(old) | {"seed": 3}
    assert tomllib.loads(rewrite(old, data)) == data


def test_no_file_is_replaced_unasked(corridor):
    with pytest.raises(InputError, match="exists"):
        Draft().save(corridor)
    draft = Draft(corridor)
    corridor.write_text(theirs := WRITTEN + "# Theirs.\n")
    with pytest.raises(InputError, match="changed by something else"):
        draft.save()
    with pytest.raises(InputError, match=r"End it in \.toml"):
        draft.save(corridor.parent / "tracks/walk.csv", overwrite=True)
    assert corridor.read_text() == theirs


def test_events_follow_their_targets(corridor):
    draft = Draft(corridor)
    draft.remove("targets.0")
    assert [(event.kind, event.target) for event in draft.scenario.events] == [("appear", 0)]
    assert "1 event" in draft.note
    draft.undo()
    assert not draft.modified


@pytest.mark.parametrize(
    "edit",
    [
        lambda draft: draft.change({"seed": 2, "node.tx_chains": 0}),
        lambda draft: draft.add_target([0, -1]),
        lambda draft: draft.add_person([0, np.nan]),
        lambda draft: draft.add_wall([1, 2], [1, 2]),
        lambda draft: draft.remove("targets.7"),
        lambda draft: draft.shift("room", [1, 0]),
        lambda draft: draft.reshape("ue", 0, [1, 2]),
        lambda draft: draft.set_path("ue", [[1, 2], [2, 2]], 0),
    ],
)
def test_a_refused_edit_changes_nothing(edit):
    draft = Draft("lab")
    with pytest.raises(InputError):
        edit(draft)
    assert not draft.modified
    assert not draft.can_undo


def test_keys_that_are_left_out_stay_out():
    draft = Draft()
    draft.change({"room.order": None})
    assert not draft.can_undo
    draft.change({"node.tx.rows": 8, "node.tx.columns": 8})
    draft.change({"node.tx.rows": None, "node.tx.columns": None})
    assert plain(draft.scenario) == {"format": 1}
    draft.undo()
    draft.change({"seed": 1})
    assert not draft.can_redo


def test_a_person_in_a_room_gets_what_the_controller_needs_in_one_step():
    draft = Draft()
    draft.add_person([4, 3])
    assert "frame.subcarriers = 128" in draft.note
    assert "target_model" in draft.note
    draft.add_furniture([-4, 2])
    scenario = draft.scenario
    assert scenario.room.box_m[0] == (-4.5, 4.5)
    assert scenario.sensing.room_m == scenario.room.box_m
    assert draft.check() == []
    scenario.check_trackable()
    draft.remove("targets.0")
    assert draft.scenario.sensing.target_model == "point"
    for _ in range(3):
        draft.undo()
    assert plain(draft.scenario) == {"format": 1}


def test_the_measured_room_keeps_its_error_when_a_side_moves():
    draft = Draft("people")
    draft.reshape("room", 1, [3.5, 0])
    assert draft.scenario.sensing.room_m[0] == (-3.1, 3.42)


def test_a_wall_lies_between_its_ends_for_the_twin_too():
    draft = Draft()
    draft.reshape(draft.add_wall([-1, 4], [1, 4]), 1, [2, 6])
    wall = surfaces(draft.scenario.room, 0.0025)[-1]
    ends_m = [wall.centre_m - wall.half_edges_m[0], wall.centre_m + wall.half_edges_m[0]]
    np.testing.assert_allclose(ends_m, [[-1, 4, 0], [2, 6, 0]], atol=1e-5)


def test_a_path_is_followed_at_its_speed_and_a_loop_stays_closed():
    draft = Draft("lab")
    draft.set_path("targets.0", [[0, 2, 1], [0, 2, 1], [3, 6, 1]], 2, loop=True)
    np.testing.assert_allclose(draft.scenario.scene().targets[0].motion.at(np.array([6.25])), [[1.5, 4, 1]])
    draft.reshape("targets.0", 0, [1, 2])
    first, _, last = draft.scenario.targets[0].waypoints
    assert first[1:] == last[1:] == (1, 2, 1)


def test_an_unsaved_scene_is_a_file_that_finds_its_trajectory_and_its_plug_ins(corridor):
    draft = Draft(corridor)
    draft.change({"seed": 4})
    with draft.as_file() as path:
        assert plain(load(path)) == plain(draft.scenario)
        assert path.stem == "corridor"
    draft.change({"sensing.tracker": "mine:Tracker"})
    with draft.as_file() as beside:
        assert beside.parent == corridor.parent
    assert not path.exists()
    assert not beside.exists()
    assert corridor.read_text() == WRITTEN


def test_every_key_of_the_schema_has_a_field_that_reads_what_it_shows():
    every = [key for key in keys(Scenario) if not key.startswith("expect")]
    tables = {key.rpartition(".")[0] for key in every}
    fields = {key.key: key for table in tables for key in keys_of(table) if not key.key.startswith("expect")}
    assert set(fields) == set(every) - tables - {"format"}
    assert fields["design.period_s"].meaning == "The longest time between redesigns."
    data = plain(load("kit"))
    for key in fields.values():
        for given in (value(data, key.key), plain(key.default)):
            assert given in (None, []) or key.kind == "choice" or key.read(key.show(given)) == given


def test_the_manuals_script_runs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/scene-editor.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "[]\n"
    assert load("walk.toml").targets[0].loop


def test_editing_does_not_load_the_solver():
    script = (
        "import sys; from twin.scenario import Draft, schema; draft = Draft('lab');"
        "draft.change({'design.designer': 'trace'}); draft.check(); assert 'cvxpy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
