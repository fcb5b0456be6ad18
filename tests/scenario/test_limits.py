"""Set-ups at and beyond the product's limits: a right answer, a warning or a clear refusal."""

import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin import InputError
from twin.control.memory import needed_bytes
from twin.node import NodeSection
from twin.scenario import load, play
from twin.support.tomlfile import parse_toml


def watched(*overrides, duration_s=0.3):
    """The report, the warnings, and each track's error over its own deviation."""
    warnings, errors = [], []

    def observe(batch):
        warnings.extend(notice.text for notice in batch.notices if notice.warning)
        for update, truth in zip(batch.updates, batch.truths, strict=True):
            for track in update.tracks:
                error_m = np.linalg.norm(truth.values["targets_m"] - track.position_m, axis=1).min()
                errors.append(error_m / np.trace(track.covariance) ** 0.5)

    report = play("lab", overrides=[f"duration_s={duration_s}", *overrides], observer=observe)
    return report, " ".join(warnings), errors


@pytest.mark.parametrize(("ghz", "db_per_km"), [(120, 1.516), (140, 0.92), (183, 28), (300, 5.2), (325, 38)])
def test_absorption_follows_the_carrier_as_itu_r_p676_has_it(ghz, db_per_km):
    node = load("lab").with_overrides({"node.carrier_hz": ghz * 1e9}).node
    assert node.absorption_db_per_km == pytest.approx(db_per_km, rel=0.015)
    assert 1e4 / np.log(10) * node.radio().tx.absorption_per_m == pytest.approx(db_per_km, rel=0.015)


def test_an_absorption_that_is_given_stays():
    assert NodeSection(carrier_hz=183e9, absorption_db_per_km=2).absorption_db_per_km == 2
    assert "absorption" not in load("lab", ["node.carrier_hz=183e9"]).to_toml()


@pytest.mark.parametrize("spacing", [5, 20])
def test_grating_lobes_are_resolved_and_warned_of(spacing):
    report, warnings, errors = watched(f"node.chain_spacing_wavelengths={spacing}")
    assert "ambiguous" in warnings
    assert report.track_rmse_m < 0.002
    assert max(errors) < 4


def test_no_track_is_given_where_errors_leave_the_lobes_alike():
    report, warnings, _ = watched("node.chain_spacing_wavelengths=20", "impairments.preset=d-band")
    assert "ambiguous" in warnings
    assert report.track_false == 0


def test_a_band_that_is_not_narrow_is_warned_of():
    assert "16 samples late" in watched("node.bandwidth_hz=400e6", duration_s=0.01)[1]
    assert "not narrow" in load("lab", ["node.bandwidth_hz=400e6"]).warnings()[0]


def test_the_paper_s_node_raises_no_warning():
    assert watched()[1] == ""
    assert load("lab").warnings() == []


def test_more_targets_than_can_be_tracked_are_warned_of():
    targets = [{"position_m": [0.1 * index, 3, 1]} for index in range(5)]
    assert "at most 4 can be tracked" in load("lab", {"targets": targets}).warnings()[0]


@pytest.mark.parametrize("panel", ['panel="tx",', 'panel="rx",', ""])
def test_a_dead_panel_gives_no_track_and_no_nan(panel):
    report, warnings, _ = watched(f'events=[{{time_s=0, kind="fail", {panel} share=1}}]')
    assert (report.blocks, report.tracks) == (30, 0)
    assert report.power_max_dbm <= 24
    assert ("reports no signal" in warnings) == ("rx" not in panel)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["node.panel_gap_m=1e-300"], "panel_gap_m"),
        (["node.element_spacing_wavelengths=1e-300"], "element_spacing"),
        (["node.chain_noise_dbm=-300"], "above the noise"),
        (["node.elements_per_chain=2500"], "GB.*fewer elements"),
        (["node.rx_chains=64", "node.elements_per_chain=16", "frame.slots=50"], "GB.*frame.slots"),
        (["node.bandwidth_hz=1e10", "frame.symbols=100000", "frame.blocks_per_s=2e4"], "GB.*frame.symbols"),
        ([".".join("a" * 1500) + "=1"], "dotted parts"),
    ],
)
def test_what_cannot_run_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        play("lab", overrides=overrides)


def test_a_long_panel_stays_within_the_memory_that_was_reckoned():
    scenario = load("empty", ["duration_s=0.01", "node.element_spacing_wavelengths=3"])
    tracemalloc.start()
    try:
        play(scenario)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    frame = scenario.frame.fitted(scenario.twin().capabilities())
    assert peak < sum(needed_bytes(scenario.node.radio(), frame, scenario.sensing).values()) < 7e8


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a"', " 'a' "])
def test_a_key_of_many_parts_is_refused(tmp_path, line, part):
    (tmp_path / "s.toml").write_text("format = 1\n" + line.format(".".join([part] * 1500)), "utf-8")
    with pytest.raises(InputError, match="dotted parts"):
        load(tmp_path / "s.toml")


def test_dots_in_text_and_comments_are_no_key():
    dots = ".".join("a" * 40)
    text = f'# {dots}\na = "{dots}"\nb = \'{dots}\'\nc = """\n"{dots}"""\nd = [{"1.5, " * 40}]'
    assert parse_toml(text) == {"a": dots, "b": dots, "c": f'"{dots}', "d": [1.5] * 40}


_PIECES = [
    "format = 1\n",
    "[node]\n",
    "[[targets]]\n",
    "position_m",
    "carrier_hz",
    "expect",
    "events",
    "circle",
]
_PIECES += [*"=.\n[]{},\"'#\\\x1b", "1e400", "nan", "-1", "true", "9" * 5000, "2026-01-01", "[" * 400]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(_PIECES), max_size=14))
def test_any_text_loads_or_is_refused_in_plain_words(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text("format = 1\n" + "".join(pieces), "utf-8")
    try:
        outcome = load(path).source
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith(str(path))
    assert "\x1b" not in outcome


def test_an_output_is_never_a_hard_link_of_an_input(tmp_path):
    load("lab").save(tmp_path / "s.toml")
    os.link(tmp_path / "s.toml", tmp_path / "log.csv")
    with pytest.raises(InputError, match="an input of this run"):
        play(tmp_path / "s.toml", log=tmp_path / "log.csv")
    assert load(tmp_path / "s.toml") == load("lab")


def test_a_nul_in_a_name_is_refused():
    for attempt in (lambda: load("a\0"), lambda: load("lab").save("a\0"), lambda: play("lab", log="a\0")):
        with pytest.raises(InputError, match="cannot be a file's name"):
            attempt()
