"""Trajectories as motion-capture systems and robots export them."""

import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenario import exports
from tests.scenario.exports import EXPORTS, HAND, MARKER, RATE, WALK, c3d_file, rows
from twin.errors import InputError
from twin.scenario.trajectory import TrajectoryOptions, read_trajectory
from twin.support.text import read_text

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")

    def read(content, name="take.csv", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.column_stack(read_trajectory(folder / name, TrajectoryOptions(**options)))

    return read


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_walk(read, name):
    content, options = EXPORTS[name]
    np.testing.assert_allclose(read(content, **options), WALK, atol=1e-9)
    np.testing.assert_allclose(read(content.replace("\n", "\r\n\r\n"), **options), WALK, atol=1e-9)


COUNTED = "".join(f"{n},{n / 100},3,1\n" for n in range(30))
REFUSED = {
    'line 1.*Local, so "Ann:Ab" is measured from its parent': (exports.SKELETON, {"body": "Ann:Ab"}),
    'Local, so "Ann:Ab"': (exports.SKELETON, {"columns": (2, 6, 7, 8)}),
    'Local, so "Ann:Ab" is': (
        exports.SKELETON.replace(",Parent,Root,Root,Root,Hip,Hip,Hip,,,\n", ""),
        {"body": "Ab"},
    ),
    'Set body to one of "Ann:head", "Ann:left hand"': (exports.VICON, {}),
    "says 100 frames a second, but frame_rate_hz is 120": (exports.VICON, HAND | {"frame_rate_hz": 120}),
    "frames, not times. Remove time_unit": (exports.VICON, HAND | {"time_unit": "s"}),
    "Vicon export has no positions": (exports.PLATES + exports.ANGLES, {}),
    "line 1.*7 columns for 2 names": (exports.QUALISYS + rows("{n}\t" + exports.QUALISYS_ROW), MARKER),
    "Export 3D or 6D": (exports.QUALISYS.replace("3D", "Force") + rows(exports.QUALISYS_ROW), MARKER),
    "line 4.*Set up_axis": (exports.TRC, HAND),
    'several bodies are called "head"': (exports.TRC.replace("left hand", "head"), {"up_axis": "z"}),
    'Set body to one of "wand", "cart"': (EXPORTS["ROS 1, transforms in turn"][0], {}),
    "no point, pose": (rows("{sec},{nsec},map,{x},0.0,0.0,0.0,0.0,1.0"), {}),
    "6 columns and no header": (rows("{n},{n}00,cart,{x},3,1"), {}),
    "line 1.*each row is a frame.*Set frame_rate_hz": (exports.KITTI, {}),
    "pose matrix, which holds no time": (exports.KITTI, {"columns": (1, 4, 8, 12)}),
    "line 2.*frame numbers are not seconds.*Set frame_rate_hz": ("frame,x,y,z\n" + COUNTED, {}),
    "frame numbers are not": ("frame,x,y,z\n" + COUNTED, {"columns": (1, 2, 3, 4)}),
    "frame numbers are": ("Frame,east,north,up\n" + COUNTED, {"columns": (1, 2, 3, 4)}),
    "frame numbers": ("time (frames),x,y,z\n" + COUNTED, {}),
    "line 1.*does not name x, y and z": ("Frame #,x,y\n" + rows("{n},{x},3"), RATE),
    'line 10.*"inf" is not a finite': (
        exports.QUALISYS + rows(exports.QUALISYS_ROW).replace("7.000", "inf", 1),
        {"body": "New 0000"},
    ),
    "times, not frame numbers. Remove frame_rate_hz": ("t,x,y,z\n" + rows("{t},{x},3,1"), RATE),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_could_be_misread_is_refused(read, cause):
    content, options = REFUSED[cause]
    with pytest.raises(InputError, match=cause):
        read(content, **options)


def test_whole_seconds_are_still_seconds(read):
    assert read("0,0,3,1\n1,0.01,3,1\n2,0.02,3,1")[-1, 0] == 2
    assert read("t,x,y,z\n" + COUNTED)[-1, 0] == 29
    assert read(COUNTED, time_unit="s")[-1, 0] == 29
    assert read("".join(f"{n},{n / 2},3,1\n" for n in range(30)))[-1, 0] == 29


@pytest.mark.parametrize("gap", ["0.000\t0.000\t0.000", "NULL\tNULL\tNULL", "\t\t"])
def test_a_dropout_keeps_its_frame_where_rows_are_counted(read, gap):
    head = exports.QUALISYS.replace("\tNew 0001", "")
    content = head + f"500\t3000\t1000\n{gap}\n520\t3000\t1000\n"
    np.testing.assert_allclose(read(content), [WALK[0], WALK[2]])


LINE = [(n / 100, n / 100, 3, 1) for n in range(11)]
FAULTS = {
    "motive_error_last.csv": ({}, LINE[:3]),
    "vicon_frames.csv": ({}, LINE),
    "qualisys_default_labels.tsv": ({"body": "New 0000", "length_unit": "mm"}, LINE[:3]),
    "marker.trc": ({"up_axis": "z"}, LINE[:3]),
    "ros_arrival_time.csv": ({}, [(n / 10, n / 20, 3, 1) for n in range(21)]),
    "ros2_echo.csv": ({}, [(n / 2, n / 4, 3, 1) for n in range(3)]),
    "kitti_poses.txt": ({"frame_rate_hz": 10}, [(n / 10, n / 10, 3 + n / 10, -0.05) for n in range(5)]),
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_shared_samples(shared, name):
    if not (path := shared / "faults" / name).exists():
        pytest.skip("the samples in ../shared/faults are absent")
    options, expected = FAULTS[name]
    np.testing.assert_allclose(
        np.column_stack(read_trajectory(path, TrajectoryOptions(**options))), expected, atol=1e-9
    )


@pytest.mark.parametrize("scale", [-1.0, 0.5], ids=["floats", "integers"])
def test_c3d_gives_the_walk_without_its_unseen_frames(read, scale):
    path = read(c3d_file(scale=scale, unseen=(0, 4)), "take.C3D", **HAND)
    np.testing.assert_allclose(path, WALK[1:4] + WALK[5:], atol=1e-9)


def test_c3d_that_could_be_misread_is_refused(read):
    for cause, content, options in [
        ('Set body to one of "head", "left hand"', c3d_file(), {}),
        ("Set up_axis", c3d_file(screen="+Y"), HAND),
        ("Set length_unit", c3d_file(unit="  "), HAND),
        (r"ends after \d+ of its 11 frames", c3d_file()[:-400], HAND),
        ("stops at 65535", c3d_file()[:8] + b"\xff\xff" + c3d_file()[10:], HAND),
        ("not a C3D file", b"t,x,y,z\n0,1,2,3\n", {}),
    ]:
        with pytest.raises(InputError, match=cause):
            read(content, "take.c3d", **options)
    assert read(c3d_file(screen="+Y"), "take.c3d", up_axis="y", **HAND)[0] == pytest.approx([0, 0.5, -1, 3])


def test_c3d_without_its_library_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "c3d", None)
    with pytest.raises(InputError, match=r"take\.c3d: .*fdtwin\[mocap]"):
        read(b"\2\x50", "take.c3d")


def test_a_long_file_reads_the_same_by_columns_as_by_lines(read):
    lines = [
        f"{1_700_000_000 + n / 128:.7f},{n / 7e3},3,1e0" if n % 50 else f"{1_700_000_000 + n / 128:.7f},,,"
        for n in range(1, 6000)
    ]
    plain = read("\n".join(lines))
    assert len(plain) == 5999 - 119
    assert plain.tolist() == read(" # a remark\n".join(lines)).tolist()
    lines[5000] = "1700000039.07,1_0,3,1"
    with pytest.raises(InputError, match=r'line 5001.*"1_0" is not a finite number'):
        read("\n".join(lines))


def test_wide_rows_take_bounded_memory(read):
    content = "Format Version,1\n" + ",,Marker,a,b\n" * 900 + "Frame" + ",X" * 20_000
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="no positions"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("encoding", ["a\0b", "\udc80", "hex", "punycode", "unicode_escape", "undefined"])
def test_a_codec_that_is_not_for_text_files_is_refused(tmp_path, encoding):
    (tmp_path / "a.txt").write_text("\\q")
    with pytest.raises(InputError, match=r"encoding .* is unknown"):
        read_text(tmp_path / "a.txt", 100, encoding)


def test_what_cannot_be_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 100)
    with pytest.raises(InputError, match="cannot be a file's name"):
        read_text(tmp_path / "a\0b", 100)


def check_path_or_message(read, content, name, options):
    try:
        path, message = read(content, name, **options), ""
    except InputError as error:
        path, message = np.zeros((1, 4)), str(error)
    assert message.isprintable()
    assert np.isfinite(path).all()
    assert (np.diff(path[:, 0]) > 0).all()


def damaged(content, edits):
    for share, cut, new in edits:
        at = int(share * len(content))
        content = content[:at] + new + content[at + (len(new) if cut is None else cut) :]
    return content


@seeded
@given(
    name=st.sampled_from(sorted(EXPORTS)),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 60), st.text('019.,;e-"#\t \nX\x1b', max_size=5).map(str.encode)
        ),
        max_size=3,
    ),
)
def test_a_damaged_export_gives_a_path_or_a_message(read, name, edits):
    content, options = EXPORTS[name]
    check_path_or_message(read, damaged(content.encode(), edits), "take.csv", options)


@pytest.fixture(scope="module")
def c3d_bytes():
    return c3d_file()


@seeded
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.none(), st.binary(min_size=1, max_size=4)), max_size=4))
def test_a_damaged_c3d_file_gives_a_path_or_a_message(read, c3d_bytes, edits):
    check_path_or_message(read, damaged(c3d_bytes, edits), "take.c3d", HAND)
