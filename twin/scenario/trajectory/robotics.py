"""The tables of robotics: ROS messages, timed by their header's stamp, and KITTI's pose matrices."""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from twin.scenario.trajectory.cells import Line, count_numbers, is_missing, to_plain
from twin.scenario.trajectory.options import EPOCH_S, TrajectoryOptions
from twin.scenario.trajectory.schema import NO_COLUMN, SET_COLUMNS, Layout, Timing, given_columns

_SECONDS = re.compile(r"((?:.* )?)(?:secs?|seconds)")
_NANOSECONDS = re.compile(r"((?:.* )?)(?:nsecs?|nanosecs?|nanoseconds|nanos)")
_STAMP = re.compile(r"(?:.* )?header stamp")
_WHOLE = re.compile(r"\d{1,20}", re.ASCII)
# The numbers after the names in a point, a pose or transform, a pose with covariance, and odometry.
_MESSAGE_SIZES = (3, 7, 43, 85)
# Poses come at 2 kHz at most, so a column that rises by less counts something coarser than nanoseconds.
_LEAST_STEP_NS = 500_000
# Of RRᵀ from the identity: enough for entries rounded to two places.
_ROTATION_TOLERANCE = 0.03
_POSES_CHECKED = 20


def stamp_column(names: list[str], data: list[list[str]], x_column: int) -> int | None:
    """Where a message says when it was measured. The recorder's own column says only when it arrived."""
    stamps = []
    for column, name in enumerate(map(_words, names)):
        paired = _has_nanoseconds(names, data, column)
        if _STAMP.fullmatch(name) or (paired and ("stamp" in name or " " not in name)):
            cells = _cells(data, column) + (_cells(data, column + 1) if paired else [])
            # A publisher that fills in no stamp leaves it at zero.
            if any(cell.strip("0.,") for cell in cells):
                stamps.append(column)
    return _nearest(names, stamps, x_column)


def with_message_fields(layout: Layout, names: list[str], data: list[list[str]]) -> Layout:
    """The layout, with what the names of a ROS message's fields add to it."""
    time, x = layout.columns[:2]
    children = [column for column, name in enumerate(names) if _words(name).endswith("child frame id")]
    layout = replace(layout, body_column=_nearest(names, children, x))
    if not 0 <= time < len(names):
        return layout
    if _has_nanoseconds(names, data, time):
        return replace(layout, units=("s", *layout.units[1:]), nanosecond_column=time + 1)
    # rostopic writes nanoseconds, also of a simulated clock that starts at zero.
    rostopic = any(name.casefold().startswith("field.") for name in names)
    own = re.fullmatch("time|field .*header stamp", _words(names[time]))
    if rostopic and own and all(map(_WHOLE.fullmatch, _cells(data, time))):
        return replace(layout, units=("ns", *layout.units[1:]))
    return layout


def ros2_layout(line: Line, data: list[list[str]], options: TrajectoryOptions) -> Layout | None:
    """`ros2 topic echo --csv` has no header: seconds, nanoseconds, the names of frames, then the numbers."""
    columns = given_columns(options)
    if (columns and columns[0] != 0) or not _start_with_stamps(data):
        return None
    first = max(data, key=len)
    start = 2 + len(list(takewhile(lambda cell: not count_numbers([cell]), first[2:4])))
    if not columns and len(first) - start not in _MESSAGE_SIZES:
        raise line.refuse(
            "this ROS 2 message is no point, pose, transform or odometry. "
            f"Export one of those, or {SET_COLUMNS}."
        )
    return Layout(
        line.number - 1,
        columns or (0, start, start + 1, start + 2),
        len(first),
        ("s", None, None, None),
        usual_length_unit="m",
        nanosecond_column=1,
        body_column=3 if start == 4 else None,
    )


def matrix_layout(line: Line, data: list[list[str]], options: TrajectoryOptions) -> Layout | None:
    """Rows of a 3×4 or 4×4 pose matrix, alone as in KITTI or after a time or a frame number."""
    width = len(data[0])
    lead = width % 4
    if width - lead not in (12, 16) or lead > 1:
        return None
    rows = [cells[lead : lead + 12] for cells in data[:_POSES_CHECKED] if len(cells) == width]
    poses = np.array(
        [[float(to_plain(cell.replace(",", "."), ".") or "nan") for cell in row] for row in rows]
    )
    rotations = poses.reshape(-1, 3, 4)[:, :, :3].clip(-2, 2)
    errors = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max((1, 2))
    if 2 * np.count_nonzero(errors < _ROTATION_TOLERANCE) <= len(errors):
        return None
    columns = given_columns(options) or (0 if lead else NO_COLUMN, lead + 3, lead + 7, lead + 11)
    if columns[0] >= lead:
        raise line.refuse(
            "this is a pose matrix, which holds no time. Remove columns, and set frame_rate_hz."
        )
    if width == 12:
        # KITTI's frame is a camera's: x right, y down and z ahead.
        return Layout(
            line.number - 1, columns, width, up_axis="-y", timing=Timing.FRAMES, usual_length_unit="m"
        )
    counted = all(_WHOLE.fullmatch(cell) and int(cell) < EPOCH_S[0] for cell in _cells(data, 0))
    frames = columns[0] == NO_COLUMN or (counted and options.time_unit is None)
    return Layout(line.number - 1, columns, width, timing=Timing.FRAMES if frames else Timing.UNNAMED)


def _start_with_stamps(data: list[list[str]]) -> bool:
    """Whether rows start with seconds, nanoseconds and a name, rather than with two other whole numbers."""
    # The last line of an interrupted echo is cut short.
    rows = [cells for cells in data if len(cells) >= 6]
    stamped = [
        cells for cells in rows if all(map(_WHOLE.fullmatch, cells[:2])) and not count_numbers(cells[2:3])
    ]
    if 2 * len(stamped) <= len(rows):
        return False
    seconds, nanoseconds = (np.array([float(cells[column]) for cells in stamped]) for column in (0, 1))
    if nanoseconds.max() >= 1e9 or seconds.max() > EPOCH_S[1]:
        return False
    steps = np.diff(nanoseconds)[np.diff(seconds) == 0]
    steps = steps[steps != 0]
    return bool(np.median(steps) >= _LEAST_STEP_NS if len(steps) else seconds.min() >= EPOCH_S[0])


def _has_nanoseconds(names: list[str], data: list[list[str]], column: int) -> bool:
    """Whether whole seconds stand in `column`, and the nanoseconds that they leave over in the next."""
    if column + 1 >= len(names) or not (seconds := _SECONDS.fullmatch(_words(names[column]))):
        return False
    rest = _NANOSECONDS.fullmatch(_words(names[column + 1]))
    if not rest or rest[1] != seconds[1]:
        return False
    numbers = [
        [float(to_plain(cell, ".") or to_plain(cell, ",") or 0) for cell in _cells(data, place)]
        for place in (column, column + 1)
    ]
    return all(value.is_integer() for value in numbers[0]) and max(numbers[1], default=0) < 1e9


def _nearest(names: list[str], columns: list[int], x_column: int) -> int | None:
    """Of several messages' columns, the one whose name starts most like the position's."""
    x = names[x_column] if x_column < len(names) else ""

    def shared(column: int) -> int:
        return len(list(takewhile(bool, map(str.__eq__, names[column], x))))

    return max(columns, key=shared, default=None)


def _cells(data: list[list[str]], column: int) -> list[str]:
    return [cells[column] for cells in data if column < len(cells) and not is_missing(cells[column])]


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name[:200].casefold()))
