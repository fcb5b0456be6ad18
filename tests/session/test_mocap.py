"""Scoring a recording that has no truth against a motion capture."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from hwif.recording import Read, Start
from tests.scenario.exports import EXPORTS, WALK
from tests.session.recordings import rewrite, without_truth
from twin.cli.app import app
from twin.errors import InputError
from twin.session import export, play, replay
from twin.session.mocap.capture import Body, read_bodies
from twin.session.mocap.settings import TruthSection

TIMES_S = np.arange(-3, 4, 0.01)


def path_m(t):
    return np.c_[0.5 + 0.3 * np.sin(1.7 * t), 2.6 + 0.2 * np.sin(2.3 * t + 1), 1.1 + 0.1 * np.sin(2.9 * t)]


def save(file, times_s, points, header="time,x,y,z"):
    np.savetxt(file, np.c_[times_s, points], "%.7f", ",", header=header, comments="")
    return file


def beginning(read):
    return [read] if read.blocks[0].time_s < 0.8 else []


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A recording as a real front end makes it, and the report against the twin's own truth."""
    folder = tmp_path_factory.mktemp("mocap")
    waypoints = np.c_[TIMES_S, path_m(TIMES_S)][TIMES_S > -0.005].round(7).tolist()
    overrides = {"duration_s": 3, "frame.blocks_per_s": 50, "targets": [{"waypoints": waypoints}]}
    own = play("lab", overrides=overrides, record=folder / "twin")
    return rewrite(folder / "twin", folder / "real", without_truth), own


@pytest.fixture(scope="module")
def short(run):
    return rewrite(run[0], run[0].with_name("short"), beginning)


def test_a_capture_with_its_own_clock_pose_and_unit_is_aligned_and_the_options_repeat_it(run, tmp_path):
    recording, own = run
    turn = Rotation.from_euler("ZYX", [115, 0, 90], degrees=True)
    points_cm = 100 * turn.apply(path_m(TIMES_S) - [1, 2, -0.5], inverse=True)
    points_cm[(TIMES_S > 1.515) & (TIMES_S < 1.705)] = np.nan
    command = ["replay", str(recording), "--truth", str(save(tmp_path / "t.csv", TIMES_S + 1.7e9, points_cm))]

    fitted = CliRunner().invoke(app, [*command, "--align"], catch_exceptions=False)
    _, options, *lines = fitted.stdout.splitlines()
    figures = dict(line.split() for line in lines)
    assert float(figures["track_rmse_m"]) == pytest.approx(own.track_rmse_m, rel=0.3)
    assert "truth.length_unit=cm" in options
    assert "in 140 of 150 blocks" in fitted.stderr
    assert "cannot determine" not in fitted.stderr

    given = CliRunner().invoke(app, [*command, *shlex.split(options)], catch_exceptions=False)
    assert f"track_rmse_m {figures['track_rmse_m']}" in " ".join(given.stdout.split())


def test_a_capture_in_the_nodes_frame_scores_as_the_twins_truth_does(short, tmp_path):
    own = replay(rewrite(short.with_name("twin"), tmp_path / "own", beginning))
    scored = replay(short, truth=save(tmp_path / "t.csv", TIMES_S, path_m(TIMES_S)))
    assert scored.track_rmse_m == pytest.approx(own.track_rmse_m, rel=1e-3)


def test_a_trc_file_needs_no_up_axis_for_a_fit_and_a_script_gets_the_keys(short, tmp_path):
    rows = enumerate(1000 * path_m(TIMES_S[250:400])[:, [0, 2, 1]] * [1, 1, -1])
    (tmp_path / "t.trc").write_text(
        "PathFileType\t4\nDataRate\tNumMarkers\tUnits\n100\t1\tmm\nFrame#\tTime\twand\n\t\tX1\tY1\tZ1\n"
        + "".join(f"{n + 1}\t{n / 100}\t{x:.2f}\t{y:.2f}\t{z:.2f}\n" for n, (x, y, z) in rows)
    )
    found = []
    report = replay(short, truth=tmp_path / "t.trc", align=True, on_alignment=found.append)
    assert found[0].overrides["truth.up_axis"] == "z"
    assert "overlap for only" in found[0].warnings[0]
    assert report.track_rmse_m < 0.01


def test_blocks_beyond_the_capture_are_not_scored_and_a_script_is_told(short, tmp_path, caplog):
    part_s = TIMES_S[(TIMES_S > 0.295) & (TIMES_S < 0.605)]
    file = save(tmp_path / "t.csv", part_s, path_m(part_s))
    report = replay(short, truth=file, log=tmp_path / "log.csv")
    log = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    scored_s = log["time_s"][np.isfinite(log["true_x_m"])]
    assert len(scored_s) == 15
    assert 0.3 < scored_s.min() < scored_s.max() < 0.6
    assert (report.track_held, report.track_false) == (1, 0)
    assert "in 15 of" in caplog.text


def test_the_track_of_a_body_that_the_capture_lost_is_no_ghost(short, tmp_path):
    seen_m = np.where((TIMES_S > 0.5)[:, None], np.nan, path_m(TIMES_S))
    points_m = np.c_[path_m(TIMES_S) + np.array([2, 0, 0]), seen_m]
    file = save(tmp_path / "t.csv", TIMES_S, points_m, "time,cart.x,cart.y,cart.z,wand.x,wand.y,wand.z")
    report = replay(short, truth=file)
    assert [target.track_held for target in report.targets] == [0, 1]
    assert report.track_false == 0
    assert len(replay(short, truth=file, overrides=["truth.body=wand"]).targets) == 1


def test_only_the_blocks_before_a_clock_starts_anew_get_the_capture(short, tmp_path, caplog):
    def restarted(read):
        if (first := read.blocks[0].sequence) < 20:
            return [read]
        blocks = [replace(b, sequence=b.sequence - first, time_s=b.time_s - first / 50) for b in read.blocks]
        return [Start(0), Read(blocks)]

    recording = rewrite(short, tmp_path / "again", restarted)
    export(
        recording, tmp_path / "a.npz", truth=save(tmp_path / "t.csv", TIMES_S, path_m(TIMES_S)), tracks=False
    )
    with np.load(tmp_path / "a.npz") as arrays:
        first = arrays["restarted"].argmax()
        np.testing.assert_allclose(
            arrays["targets_m"][:first, 0], path_m(arrays["time_s"][:first]), atol=1e-4
        )
        assert np.isnan(arrays["targets_m"][first:]).all()
    assert f"starts anew after {first} of" in caplog.text


def test_a_body_is_known_at_its_rows_and_across_short_gaps_only():
    body = Body("b", np.array([1, 1.04, 2, 3]), np.zeros((4, 3)), 0.05)
    times_s = np.array([0.999, 1, 1.02, 1.05, 2, 2.5, 3, 3.001])
    assert body.seen(times_s).tolist() == [False, True, True, False, True, False, True, False]


@pytest.mark.parametrize("name", EXPORTS)
def test_every_format_is_read_with_its_keys(name, tmp_path):
    content, options = EXPORTS[name]
    (tmp_path / "take.csv").write_text(content, "utf-8")
    (body,) = read_bodies([tmp_path / "take.csv"], TruthSection(**options), print)
    np.testing.assert_allclose(np.c_[body.times_s - body.times_s[0], body.points_m], WALK, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "first", "start_s"),
    [("t", 12.5, 12.5), ("time_ms", 12500, 12.5), ("time", 1.7e18, 1.7e9), ("frame", 7, 0)],
)
def test_a_captures_times_are_as_written_and_frames_count_from_the_first(tmp_path, header, first, start_s):
    step = {"t": 0.01, "time_ms": 10, "time": 1e7, "frame": 1}[header]
    file = save(tmp_path / "t.csv", first + step * np.array([0, 1, 2]), np.ones((3, 3)), f"{header},x,y,z")
    (body,) = read_bodies([file], TruthSection(frame_rate_hz=100 if header == "frame" else None), print)
    assert body.times_s - start_s == pytest.approx([0, 0.01, 0.02], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": True}, "--align needs a capture"),
        ({"overrides": ["truth.body=a"]}, "truth.body needs a capture"),
        ({"truth": "late.csv"}, "covers no block: it runs from 997.000.*Add --align"),
        ({"truth": "late.csv", "log": "late.csv"}, "also an input"),
        ({"truth": "late.csv", "overrides": ["truth.time_ofset_s=1"]}, "Did you mean time_offset_s"),
        ({"truth": "late.csv", "overrides": ["truth.offset_m=[0,0,0]"], "align": True}, "both or neither"),
        ({"truth": "late.csv", "overrides": ["sensing.min_rcs_dbsm=10"], "align": True}, "needs tracks"),
        ({"truth": "mm.csv"}, "Set length_unit.*--set truth.KEY"),
        ({"truth": "markers.csv"}, "markers on one target"),
    ],
)
def test_what_cannot_be_scored_is_refused(short, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    points_m = path_m(TIMES_S)
    save("late.csv", TIMES_S + 1000, points_m)
    save("mm.csv", TIMES_S, points_m * 1000)
    save("markers.csv", TIMES_S, np.c_[points_m, points_m + 0.05], "time,x1,y1,z1,x2,y2,z2")
    with pytest.raises(InputError, match=message):
        replay(short, **options)
