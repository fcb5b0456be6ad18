import math
import random
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twin.errors import InputError
from twin.scenario.trajectory import TrajectoryOptions, read_trajectory, reader

ROWS = [(0.0, 1.2, 2.6, 1.0), (0.25, 1.15, 2.65, 1.05), (0.5, -1.1, 2.7, 1.1), (0.75, -1.05, 2.75, 1.15)]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def table(header="t,x,y,z", form="{},{},{},{}", rows=ROWS, time=lambda t: t, scale=1):
    lines = (form.format(time(t), *(round(scale * value, 9) for value in xyz)) for t, *xyz in rows)
    return "\n".join([header, *lines]) + "\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trajectory") / "path.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.column_stack(read_trajectory(path, TrajectoryOptions(**options)))

    return read


MOTIVE = """Format Version,1.23,Take Name,Demo,Capture Frame Rate,4.0,Length Units,Millimeters

,Type,Marker,Marker,Marker,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body
,Name,Stray,Stray,Stray,Wand,Wand,Wand,Wand,Wand,Wand
,ID,1,1,1,2,2,2,2,2,2
,,Position,Position,Position,Rotation,Rotation,Rotation,Position,Position,Position
Frame,Time (Seconds),X,Y,Z,X,Y,Z,X,Y,Z
""" + "".join(f"{n},{t},7,8,9,0,0,0,{x * 1e3},{z * 1e3},{-y * 1e3}\n" for n, (t, x, y, z) in enumerate(ROWS))

SAME = {
    "no header": table(""),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": table().encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "code page in a title": ("Café à 20 °C\n" + table()).encode("cp1252"),
    "CRLF": table().replace("\n", "\r\n"),
    "CR": table().replace("\n", "\r"),
    "decimal commas": table().replace(",", ";").replace(".", ","),
    "decimal commas and spaces": table().replace(",", " ").replace(".", ","),
    "quoted decimal commas": table(form='"{}"|"{}"|"{}"|"{}"').replace(".", ",").replace("|", ","),
    "tabs": table().replace(",", "\t"),
    "aligned with spaces": table("  Time [s]   X (mm)  Y (mm)  Z (mm)", " {:6} {:8} {:8} {:8}", scale=1000),
    "thousands": table("t;x_mm;y_mm;z_mm", "{};{:,};{:,};{:,}", scale=1000),
    "title, comments and empty rows": "Run 3 of 2024,,,\n,,,\n# note\n"
    + table(form="{},{},{},{} # ok\n,,,\n"),
    "other order": table("Z,label,X,TIME,Y", "{3},hand,{1},{0},{2}"),
    "header in a comment": table("# columns: x y z t", "{1} {2} {3} {0}"),
    "index column": table(",time_s,x_m,y_m,z_m", "7,{},{},{},{}"),
    "row of units": table("time,x,y,z\nms,cm,cm,cm", time=lambda t: t * 1000, scale=100),
    "inches": table("t/s,x/in,y/in,z/in", scale=1 / 0.0254),
    "among velocities": table("t,vx,vy,vz,pos_x,pos_y,pos_z", "{},9,9,9,{},{},{}"),
    "epoch seconds": table(time=lambda t: 1_700_000_000 + t),
    "epoch milliseconds": table(time=lambda t: 1_700_000_000_000 + int(t * 1e3)),
    "epoch nanoseconds": table(time=lambda t: 1_700_000_000_123_456_789 + int(t * 1e9)),
    "ISO times": table(time=lambda t: f"2024-03-01T10:00:{t:06.3f}Z"),
    "clock times": table(time=lambda t: f"10:00:{t:06.3f}"),
    "typographic minus": table().replace("-", "−"),
    "dropouts": table() + "0.1,,,\n0.2,NaN,NaN,NaN\n0.3\n",
    "repeated and unordered": table(rows=[ROWS[2], ROWS[0], ROWS[3], ROWS[1], ROWS[1]]),
    "repeated header": table(rows=ROWS[:2]) + table(rows=ROWS[2:]),
    "TUM": table("", "{} {} {} {} 0 0.6 0 0.8"),
    "EuRoC": table(
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], "
        "v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1]",
        "{},{},{},{},1,0,0,0,5,5,5",
        time=lambda t: 1_403_636_580_838_555_648 + int(t * 1e9),
    ),
    "Motive": MOTIVE,
    "Motive through a spreadsheet": MOTIVE.replace(",", "\t").replace(".", ","),
    "remark after the names": table("# t x y z of the hand", "{} {} {} {}"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, name):
    np.testing.assert_allclose(read(SAME[name]), ROWS, atol=1e-9)


SETTLED = {
    "length_unit": (table(scale=1000), "mm"),
    "time_unit": (table(time=lambda t: int(t * 1e6)), "us"),
    "decimal": (
        table("t (ms);x (m);y (m);z (m)", "{:.0f};{:.3f};{:.3f};{:.3f}", time=lambda t: t * 1e3),
        ".",
    ),
    "columns": (table("east,north,up,when", "{1},{2},{3},{0}"), (4, 1, 2, 3)),
    "body": (table("t,head_x,head_y,head_z,hand_x,hand_y,hand_z", "{},5,5,5,{},{},{}"), "Hand"),
    "encoding": (table("t,x (µm),y (µm),z (µm)", scale=1e6).encode("cp1252"), "cp1252"),
}


@pytest.mark.parametrize("key", SETTLED)
def test_an_ambiguous_file_is_refused_with_the_key_that_settles_it(read, key):
    content, value = SETTLED[key]
    with pytest.raises(InputError, match=rf"path\.csv: .*[Ss]et {key}"):
        read(content)
    np.testing.assert_allclose(read(content, **{key: value}), ROWS, atol=1e-9)


STEADY = [(n / 100, 1 + n / 500, 2.0, 1.0) for n in range(30)]
REFUSED = {
    "no row has four numbers": "",
    "not a text file": b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(256)),
    'line 6.*"abc" is not a finite number': table() + "1,abc,2,3\n",
    'line 2.*"oops" is not a finite number': table("t,x,y,z\n-1,oops,2,3"),
    '"nan" is not a finite': table() + "1,nan,2,3\n",
    '"1e999" is not a finite': table() + "1,1e999,2,3\n",
    '"#DIV/0!" is not a finite': table() + "#DIV/0!,1,2,3\n",
    "an empty cell": table() + ",1,2,3\n",
    "line 6.*3 cells, not 8": table("", "{} {} {} {} 0 0 0 1") + "1 2 3",
    "8 cells, not 4.*Decimal commas": table().replace(".", ","),
    "8 columns and no header": table("").replace(".", ","),
    "lines 3 and 6 have the same time": table() + "0.25,0,1,0\n",
    "backwards at line 32": table(rows=STEADY + [(t + 0.005, x + 1, y, z) for t, x, y, z in STEADY]),
    "no column holds the time": table("frame,x,y,z"),
    "no columns hold a position": table("t,vel_x,vel_y,vel_z"),
    "named more than once": table("t,x,y,z,x,y,z", "{},{},{},{},1,1,1"),
    'unit "px" is unknown': table("t,x (px),y (px),z (px)"),
    "only some of x, y and z": table("t,x (mm),y,z"),
    "mentions cm": "# all lengths in cm\n" + table(),
    "lie 10 apart": table(rows=STEADY, time=lambda t: round(t * 1000)),
    "lie 1 apart": table(rows=[(n, 1, 2, n / 5000) for n in range(300)]),
    "no row has a position": "t,x,y,z,a,b,c\n0,,,,1,2,3\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_broken_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_an_option_may_not_contradict_the_header(read):
    with pytest.raises(InputError, match='says mm, but length_unit is "m"'):
        read(table("t,x_mm,y_mm,z_mm"), length_unit="m")


def test_time_counts_from_the_first_row_even_if_tracking_starts_later(read):
    assert read(table("t,x,y,z\n-1,,,"))[:, 0] == pytest.approx([1, 1.25, 1.5, 1.75])


def test_zeros_are_a_dropout_only_where_the_body_could_not_get_there(read):
    gapped = [(t, 0, 0, 0) if 0.1 <= t < 0.15 else (t, x, y, z) for t, x, y, z in STEADY]
    np.testing.assert_allclose(read(table(rows=gapped)), STEADY[:10] + STEADY[15:])
    from_origin = [(t, x - 1, 0, 0) for t, x, _, _ in STEADY]
    np.testing.assert_allclose(read(table(rows=from_origin)), from_origin, atol=1e-9)


def test_y_up_is_turned_without_mirroring(read):
    assert read("t,x,y,z\n0,1,2,3", up_axis="y").tolist() == [[0, 1, -3, 2]]
    assert read(MOTIVE, body="Stray", up_axis="z")[0] == pytest.approx([0, 0.007, 0.008, 0.009])
    with pytest.raises(InputError, match='Did you mean "Wand"'):
        read(MOTIVE, body="Want")


def test_measured_exports(shared):
    folder = shared / "data" / "trajectories"
    times_s, points_m = read_trajectory(folder / "freiburg1_xyz-groundtruth.txt", TrajectoryOptions())
    assert len(times_s) == 3000
    assert times_s[-1] == pytest.approx(30.09, abs=0.005)
    assert np.diff(times_s).max() == pytest.approx(0.110, abs=5e-4)
    assert np.linalg.norm(np.diff(points_m, axis=0), axis=1).sum() == pytest.approx(9.159, abs=5e-4)
    times_s, points_m = read_trajectory(folder / "sample_optitrack_take.csv", TrajectoryOptions())
    assert times_s == pytest.approx(np.arange(250) / 120, abs=1e-6)
    assert np.abs(points_m - [0.060, -0.0766, 0.0192]).max() < 1e-3


def test_memory_is_taken_neither_for_the_limit_nor_for_a_file_over_it(read, monkeypatch):
    content = b"0,1,2,3\n" * 500_000
    tracemalloc.start()
    try:
        read(table())
        monkeypatch.setattr(reader, "MAX_TRAJECTORY_BYTES", 1_000_000)
        with pytest.raises(InputError, match="limit of 1 MB"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()


@seeded
@given(
    seed=st.integers(0, 2**32),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    unit=st.sampled_from([("m", 1), ("cm", 100), ("mm", 1000)]),
    naming=st.sampled_from(["{}_{}", "{} ({})", "{} [{}]", "{}/{}"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(4)),
    title=st.sampled_from(["", "Messung über Tisch 2\n", "# 1 2 3 4\n\n"]),
)
def test_any_mix_of_habits_gives_the_same_path(
    read, seed, marks, unit, naming, case, encoding, newline, order, title
):
    generator, (delimiter, decimal) = random.Random(seed), marks
    phase = generator.uniform(0, 6)
    rows = [(n / 8, math.sin(n / 5 + phase), 3 + n / 50, -n / 70) for n in range(generator.randint(1, 12))]
    names = [naming.format("time", "s"), *(naming.format(axis, unit[0]) for axis in "xyz")]
    lines = [[f"{t + 17:.6f}", *(f"{value * unit[1]:.6f}" for value in xyz)] for t, *xyz in rows]
    lines += generator.sample(lines, 1)
    generator.shuffle(lines)
    body = "\n".join(delimiter.join(case(line[column]) for column in order) for line in [names, *lines])
    content = (title + body.replace(".", decimal)).replace("\n", newline).encode(encoding)
    np.testing.assert_allclose(read(content), rows, atol=1e-6)


@settings(seeded, max_examples=600)
@given(
    name=st.sampled_from(sorted(SAME)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text('0123456789.,;e-:"#\t \nxé\0(', max_size=6)),
        max_size=4,
    ),
    columns=st.none() | st.tuples(*[st.integers(1, 6)] * 4),
)
def test_a_damaged_file_gives_a_valid_path_or_a_message(read, name, edits, columns):
    content = SAME[name] if isinstance(SAME[name], bytes) else SAME[name].encode()
    for share, cut, text in edits:
        at = int(share * len(content))
        content = content[:at] + text.encode() + content[at + cut :]
    try:
        rows, message = read(content, columns=columns), None
    except InputError as error:
        message = str(error)
    if message is None:
        assert np.isfinite(rows).all()
        assert rows[0, 0] >= 0
        assert (np.diff(rows[:, 0]) > 0).all()
    else:
        assert "path.csv" in message
        assert message.isprintable()
