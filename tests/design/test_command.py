"""`fdtwin design`, and the benchmarks' plumbing."""

from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from twin.bench import design as bench_design
from twin.cli.app import app
from twin.physics.band import Band

TARGET = "[[targets]]\nposition_m = [0.5, 1.0, 0.4]\n"


@pytest.fixture
def command(tmp_path):
    def run(*arguments, targets=TARGET):
        scenario, out = tmp_path / "case.toml", tmp_path / "beams.npz"
        tables = "[node]\nelements_per_chain = 48\n[design]\nstarts = 1\nmax_alternations = 1\n"
        scenario.write_text(f"format = 1\n{tables}{targets}")
        return CliRunner().invoke(app, ["design", str(scenario), "--out", str(out), *arguments]), out

    return run


def test_it_prints_each_limit_and_writes_the_beams(command):
    result, out = command()
    assert result.exit_code == 0
    for text in ("Algorithm 1, refined", "rate bound", "at most 10 ", "at most 24", "at most -30"):
        assert text in result.stdout
    with np.load(out) as saved:
        assert saved["w_tx"].shape == (4, 96, 2)
        assert saved["peb_m"] <= 0.01


@pytest.mark.parametrize(
    ("key", "text"), [("max_peb_m=1e-6", "best PEB found"), ("min_rate_bps_hz=30", "best rate found")]
)
def test_a_missed_limit_exits_1_and_still_writes(command, key, text):
    result, out = command("--set", f"design.{key}")
    assert result.exit_code == 1
    assert text in result.stderr
    assert out.exists()


@pytest.mark.parametrize(
    ("arguments", "targets", "text"),
    [
        ((), "", "targets"),
        (("--solver", "reference"), TARGET, "node.elements_per_chain"),
        (("--set", "frame.slots=1"), TARGET, "frame.slots"),
        (("--set", "design.objective=speed"), TARGET, "design.objective"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, arguments, targets, text):
    result, out = command(*arguments, targets=targets)
    assert result.exit_code == 2
    assert "case.toml" in result.stderr
    assert text in result.stderr
    assert not out.exists()


def test_the_benchmarks_give_rows_and_stop_the_reference():
    rows = [*bench_design.warm_redesign(2), *bench_design.against_reference(32, limit_s=0.2)]
    assert [row.unit for row in rows] == ["ms", "ms", "ms", "times"]
    assert "lower bound" in rows[-1].compared_with


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "designer.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert names["first"].peb_met
    assert names["later"].peb_met
    assert (tmp_path / "beams.npz").exists()


def test_a_wide_frame_is_designed_for_and_saved_with_its_tones(command):
    with np.load(command("--set", "design.objective=peb")[1]) as saved:
        narrow_m = saved["peb_m"]
        assert "offsets_hz" not in saved
    keys = "design.objective=peb", "frame.subcarriers=16", "frame.spacing_hz=7.68e6"
    result, out = command(*(word for key in keys for word in ("--set", key)))
    assert result.exit_code == 0, result.output
    with np.load(out) as saved:
        assert saved["offsets_hz"].shape == (16,)
        # Sixteen tones have sixteen times the energy, and delay adds to that.
        assert saved["peb_m"] < narrow_m / 4


def test_the_redesign_benchmark_takes_a_band():
    rows = bench_design.warm_redesign(1, Band(128, 7.68e6))
    assert [row.compared_with.endswith("met in 100%") for row in rows] == [True, True]
