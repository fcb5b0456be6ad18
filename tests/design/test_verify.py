"""`verify`, on beams that no designer of ours made."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from hwif import Beams
from twin.cli.app import app
from twin.design import Options, Uncertainty, redesign, verify
from twin.design.designers import SnrDesigner, TraceDesigner
from twin.errors import InputError

NODES = pytest.mark.parametrize(
    "node",
    [
        {"architecture": "fcps"},
        {"architecture": "fcps", "phase_bits": 3, "uncertainty": Uncertainty(0.02, 0.02, 0.02, 1e-9)},
        {"architecture": "pcps"},
        {"architecture": "pcm", "phase_range_deg": 180, "phase_bits": 4},
        {"architecture": "fda"},
    ],
)


@NODES
@pytest.mark.parametrize("size", [0, 1e-170, 1, 1e90])
def test_any_beams_end_within_the_limits_and_can_start_a_redesign(pose, audit, node, size):
    problem, rng = pose(elements_per_chain=16, **node), np.random.default_rng(0)
    like = redesign(problem, None).beams
    arrays = (
        rng.normal(size=(*each.shape, 2)) @ [size, size * 1j] for each in (like.tx, like.precoder, like.rx)
    )
    result = verify(problem, Beams(*arrays))
    audit(problem, result)
    audit(problem, redesign(problem, result))


@NODES
def test_sound_beams_stay_as_they_are_and_are_not_turned_up(pose, node):
    problem = pose(elements_per_chain=16, **node)
    made = redesign(problem, None)
    again = verify(problem, made.beams)
    assert (again.rate_bps_hz, again.peb_m) == pytest.approx((made.rate_bps_hz, made.peb_m), rel=1e-6)
    halved = verify(problem, replace(made.beams, precoder=made.beams.precoder / 2))
    assert halved.power_w == pytest.approx(made.power_w / 4)


@pytest.mark.parametrize(
    "precoder", [[[1, 1]] * 4, np.ones((4, 3)), np.full((4, 2), np.inf), np.full((4, 2), "a")]
)
def test_malformed_beams_are_refused(pose, precoder):
    with pytest.raises(InputError, match=r"beams\.precoder"):
        verify(pose(elements_per_chain=16), Beams(np.ones((4, 32, 2)), precoder, np.ones((4, 32, 2))))


def test_the_pareto_objective_needs_no_ends_from_the_caller(pose, audit):
    problem, options = pose(elements_per_chain=16), Options(objective="pareto")
    made = SnrDesigner().design(problem, options, None)
    audit(problem, made)
    assert verify(problem, made.beams, options).merit == pytest.approx(made.merit)


def test_the_command_runs_the_manuals_designer_from_beside_the_scenario(tmp_path, monkeypatch, pytestconfig):
    page = (pytestconfig.rootpath / "docs" / "designer.md").read_text(encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path / "restores the path")
    (tmp_path / "quiet.py").write_text(page.split("```python")[2].split("```")[0], encoding="utf-8")
    tables = page.split("```toml")[1].split("```")[0] + "[[targets]]\nposition_m = [0.5, 1.0, 0.4]\n"
    (scenario := tmp_path / "case.toml").write_text(f"format = 1\n{tables}", encoding="utf-8")
    result = CliRunner().invoke(app, ["design", str(scenario)])
    assert (result.exit_code, result.stdout.partition(": ")[0]) == (0, "quiet:QuietDesigner")
    assert "20.99 dBm" in result.stdout
    refused = CliRunner().invoke(app, ["design", str(scenario), "--no-refine"])
    assert (refused.exit_code, "belong to the designer 'paper'" in refused.stderr) == (2, True)


def test_the_live_trace_baseline_repeats_what_its_search_found(pose):
    problem, options = pose(elements_per_chain=32, peb=0.1), Options()
    searched = TraceDesigner().full_design(problem, options)
    assert searched.better_than(TraceDesigner().design(problem, options, None))
    assert TraceDesigner().design(problem, options, searched).merit == pytest.approx(searched.merit, rel=1e-3)
