import pytest

from twin import bundled
from twin.scenario import load, play
from twin.scenario.tomlfile import read_toml


def has_events(value):
    if isinstance(value, dict):
        return "events" in value or any(map(has_events, value.values()))
    return isinstance(value, list) and any(map(has_events, value))


def test_the_default_scenario_is_bundled():
    assert load("lab").targets


@pytest.mark.parametrize("name", bundled.scenarios())
def test_a_bundled_scenario_meets_its_expectations(name):
    timed = has_events(read_toml(bundled.scenarios()[name]))
    scenario = load(name, [] if timed else ["duration_s=3"])
    assert scenario.expect
    assert play(scenario).unmet == ()
