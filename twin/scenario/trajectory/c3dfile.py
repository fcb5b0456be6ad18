"""One marker of a C3D file, through the `c3d` library."""

import io
import warnings
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np

from hwif.arrays import Real
from twin.errors import InputError
from twin.scenario.trajectory.options import FRAME_RATE_HZ, TrajectoryOptions
from twin.scenario.trajectory.schema import choose_column
from twin.support.text import quoted

# Modelling software stores these among the markers, and lists their names.
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS")
_BLOCK_BYTES = 512
_LARGEST_SHORT = 65535


@dataclass(frozen=True)
class Marker:
    points: Real
    """(frame, xyz): in the file's unit, and NaN where it was not seen."""
    unit: str | None
    frame_rate_hz: float | None


def read_marker(data: bytes, options: TrajectoryOptions, max_frames: int) -> Marker:
    try:
        import c3d
    except ImportError:
        raise InputError('reading C3D needs the mocap extra: pip install "fdtwin[mocap]"') from None
    for key in ("columns", "time_unit"):
        if getattr(options, key):
            raise InputError(f"a C3D file has markers and frames, not columns and times. Remove {key}.")
    try:
        # The library warns of anything optional that a file lacks.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            file = io.BytesIO(data)
            return _marker(c3d.Reader(file), file, options, max_frames)
    except InputError:
        raise
    except Exception as error:
        # It checks little, so damage surfaces as almost any exception.
        raise InputError(
            f"it is damaged, or not a C3D file ({quoted(str(error))}). Export it again."
        ) from None


def _marker(reader: Any, file: io.BytesIO, options: TrajectoryOptions, max_frames: int) -> Marker:
    # A list holds 255 names, and goes on in LABELS2.
    lists = (_texts(reader, f"LABELS{number if number > 1 else ''}") for number in count(1))
    labels = [label for names in takewhile(bool, lists) for label in names][: reader.point_used]
    others = {label for kind in _NOT_POSITIONS for label in _texts(reader, kind)}
    named = [(label, index) for index, label in enumerate(labels) if label not in others]
    index = choose_column(named, options.body)
    # Writers leave +Y here whichever way is up, so it proves nothing.
    screen = "".join(_texts(reader, "Y_SCREEN")).upper()
    if options.up_axis is None and screen not in ("", "Z", "+Z"):
        raise InputError(
            f"its POINT:Y_SCREEN is {quoted(screen)}, so z may not be up. "
            'Set up_axis to "z", "y", "-z" or "-y".'
        )
    frames = int(reader.last_frame) - int(reader.first_frame) + 1
    size = len(file.getvalue())
    if frames > max_frames:
        raise InputError(f"it has more than the limit of {max_frames} frames; shorten it or thin it out.")
    if int(reader.analog_used) * int(reader.analog_per_frame) > size:
        raise InputError("it announces more analog samples than it can hold. Export it again.")
    points, read, end = np.full((max(frames, 0), 3), np.nan), 0, size
    for _, markers, _ in reader.read_frames(copy=False):
        # A negative residual marks a marker that was not seen.
        if markers[index, 3] >= 0:
            points[read] = markers[index, :3]
        read, end = read + 1, file.tell()
    # Some writers let the count stick here, and the library then reads too few frames, or none.
    if reader.last_frame == _LARGEST_SHORT and (read < frames or size - end >= _BLOCK_BYTES):
        raise InputError(f"its count of frames stops at {_LARGEST_SHORT}. Export less of it, or as TRC.")
    if read < frames:
        raise InputError(f"it ends after {read} of its {frames} frames. Copy or export it again.")
    rate_hz = float(reader.point_rate)
    unit = "".join(_texts(reader, "UNITS")).casefold()
    return Marker(points, unit or None, rate_hz if FRAME_RATE_HZ[0] <= rate_hz <= FRAME_RATE_HZ[1] else None)


def _texts(reader: Any, name: str) -> list[str]:
    """The strings of a parameter of the POINT group, whose first dimension is their length."""
    parameter = reader.get(f"POINT:{name}")
    if parameter is None or not parameter.bytes:
        return []
    raw = bytes(parameter.bytes)
    length = int(parameter.dimensions[0]) if len(parameter.dimensions) else len(raw)
    return [_decode(raw[start : start + length]) for start in range(0, len(raw), length)]


def _decode(raw: bytes) -> str:
    try:
        return raw.decode().strip(" \0")
    except UnicodeError:
        return raw.decode("latin-1").strip(" \0")
