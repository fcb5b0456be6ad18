import pytest

from twin import bundled
from twin.scenario import load, play
from twin.support.tomlfile import read_toml

# About twice the error over four seeds, and just under their rates. The [expect] tables are looser.
RMSE_M_AND_RATE = {
    "blockage": (0.010, 14.1),
    "crossing": (0.005, 14.25),
    "d-band": (0.033, 11.1),
    "fast": (0.0035, 14.25),
    "kit": (0.11, None),
    "lab": (0.0035, 14.25),
    "mishaps": (0.04, 8.2),
    "pcm": (0.008, 13.4),
    "people": (0.09, 10.8),
    "room": (0.015, 10.6),
    "static": (0.004, 14.3),
    "wideband": (0.004, 11.05),
}
# Designs between walls are slow.
DURATION_S = {"room": 1.5}


def has_events(value):
    if isinstance(value, dict):
        return "events" in value or any(map(has_events, value.values()))
    return isinstance(value, list) and any(map(has_events, value))


def test_the_default_scenario_is_bundled():
    assert load("lab").targets


@pytest.mark.parametrize("name", bundled.scenarios())
def test_a_bundled_scenario_meets_its_expectations(name):
    timed = has_events(read_toml(bundled.scenarios()[name]))
    scenario = load(name, [] if timed else [f"duration_s={DURATION_S.get(name, 3)}"])
    assert scenario.expect
    report = play(scenario)
    assert report.unmet == ()
    if scenario.targets:
        rmse_m, rate = RMSE_M_AND_RATE[name]
        assert report.track_rmse_m < rmse_m
        assert report.rate_bps_hz is None if rate is None else report.rate_bps_hz > rate
        assert report.track_held > 0.99
