"""Set-ups that are refused before anything large is built."""

import pytest
from typer.testing import CliRunner

from twin import InputError
from twin.cli.app import app
from twin.scenario import load


@pytest.mark.parametrize("objective", ["isac", "rate"])
def test_a_design_too_large_for_memory_is_refused(objective):
    keys = "node.tx_chains=64 node.rx_chains=64 node.elements_per_chain=64 frame.slots=50"
    sets = [f"--set={key}" for key in (*keys.split(), f"design.objective={objective}")]
    result = CliRunner().invoke(app, ["design", "static", *sets])
    assert result.exit_code == 2
    assert "GB of memory" in result.stderr
    assert "fewer frame.slots" in result.stderr


def test_a_scenario_gets_the_controllers_checks_without_its_twin_being_built(monkeypatch):
    monkeypatch.setattr("twin.node.air.Flaws", lambda *_: pytest.fail("H_SI was built"))
    load("lab").check_trackable()
    with pytest.raises(InputError, match=r"lab\.toml: \[frame\] does not suit twin.*too short"):
        load("lab", ["impairments.switching_s=1e-5", "frame.dwell=5"]).check_trackable()
