"""Programs written against a release keep working. Never edit these tests, or the files in version1."""

import json
from pathlib import Path

import pytest

from tests.compatibility import surface
from twin.scenario import Scenario

RELEASED = json.loads((Path(__file__).parent / "version1" / "names.json").read_text("utf-8"))


def test_every_name_is_where_it_was():
    assert [name for name in RELEASED["names"] if surface.resolve(name) is None] == []


def test_every_class_has_its_members():
    for name, members in RELEASED["members"].items():
        assert set(members) <= surface.attributes(surface.resolve(name)), name


@pytest.mark.parametrize("package", sorted({name.partition(":")[0] for name in RELEASED["calls"]}))
def test_every_call_still_fits(package):
    for name, old in RELEASED["calls"].items():
        if name.partition(":")[0] == package:
            assert broken(old, surface.parameters(surface.resolve(name))) == [], name


def broken(old, new):
    """The parameters for which a call that was right would now be wrong, or mean something else."""
    was, now = ({p.partition("=")[0].lstrip("*."): p for p in listed} for listed in (old, new))
    faults = [p for name, p in now.items() if name not in was and "=" not in p and p[:2] not in ("**", "..")]
    for index, (name, p) in enumerate(was.items()):
        moved = name not in now or (p[0] != "*" and (list(now).index(name) != index or now[name][0] == "*"))
        if moved or ("=" in p and p.partition("=")[2] != now[name].partition("=")[2]):
            faults.append(p)
    return faults


def test_the_comparison_notices_each_kind_of_break():
    old = ["a", "b=1", "*c=2"]
    assert broken(old, ["a=0", "b=1", "d=3", "*c=2"]) == []
    for new in (["a", "d=3", "b=1", "*c=2"], ["a", "b=2", "*c=2"], ["a", "b=1"], [*old, "*d"]):
        assert broken(old, new)


def test_every_command_has_its_options():
    now = surface.options()
    for command, options in RELEASED["options"].items():
        assert set(options) <= set(now[command]), command


def test_every_scenario_key_is_known():
    assert set(RELEASED["scenario"]) <= set(surface.keys(Scenario))
