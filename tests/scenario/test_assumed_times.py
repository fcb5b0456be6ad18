"""Files whose times or coordinates are not what they seem."""

import numpy as np
import pytest

from twin.errors import InputError
from twin.scenario import load
from twin.scenario.trajectory import TrajectoryOptions, read_trajectory


@pytest.mark.parametrize(
    ("times", "keys", "last_s", "warned"),
    [
        (range(30), "", 29, True),
        (range(0, 200, 2), "", 198, True),
        ([0, 1, 2, 4, 5], "", 5, True),
        (range(30), "time_unit = 's'", 29, False),
        (range(0, 200, 2), "frame_rate_hz = 100", 1.98, False),
        ([0, 2, 5, 10], "", 10, False),
        ([0, 0.5, 1], "", 1, False),
    ],
)
@pytest.mark.parametrize("table", ["[ue]", "[[targets]]"])
def test_a_headerless_count_is_seconds_with_a_warning(tmp_path, table, times, keys, last_s, warned):
    (tmp_path / "a.csv").write_text("".join(f"{time},1,3,1\n" for time in times))
    (tmp_path / "a.toml").write_text(f"format = 1\n{table}\ntrajectory = 'a.csv'\n{keys}")
    scenario = load(tmp_path / "a.toml").with_overrides({"seed": 1})
    body = (scenario.ue, *scenario.targets)[-1]
    assert read_trajectory(body.trajectory, body)[0][-1] == pytest.approx(last_s)
    assert ["frame_rate_hz" in text and "time_unit" in text for text in scenario.warnings()] == [
        True
    ] * warned


def test_only_a_qualisys_body_in_global_coordinates_is_read(tmp_path):
    pose = "\t".join(["100", "3000", "1000", *"0000100010001"])
    (path := tmp_path / "a.tsv").write_text(
        "NO_OF_FRAMES\t2\nFREQUENCY\t100\nDATA_INCLUDED\t6D\nBODY_NAMES\ttable\twand\n"
        "TRANSLATION_ORIGIN\tGlobal\tRelative 'table'\n" + f"{pose}\t{pose}\n" * 2
    )
    assert read_trajectory(path, TrajectoryOptions(body="table"))[1][0] == pytest.approx([0.1, 3, 1])
    with pytest.raises(InputError, match=r"TRANSLATION_ORIGIN.*global"):
        read_trajectory(path, TrajectoryOptions(body="wand"))


@pytest.mark.parametrize("rate_hz", [240, 10], ids=["rounded times", "times that contradict the rate"])
def test_trc_times_come_from_the_frames_where_they_agree(tmp_path, rate_hz):
    rows = "".join(f"{n + 1}\t{n / rate_hz:.2f}\t{4 * n}\t3000\t1000\n" for n in range(25))
    (path := tmp_path / "a.trc").write_text(
        "PathFileType\t4\nDataRate\tNumMarkers\tUnits\n240\t1\tmm\nFrame#\tTime\ttip\n\t\tX1\tY1\tZ1\n\n"
        + rows
    )
    assert read_trajectory(path, TrajectoryOptions(up_axis="z"))[0] == pytest.approx(np.arange(25) / rate_hz)
