"""What each edit on the floor plan does to a scenario's keys. Every function returns overrides."""

import math
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from hwif.arrays import Real
from twin.errors import InputError
from twin.node import RoomSection
from twin.scenario.floor_plan import body_at, body_shape, ends, shapes
from twin.scenario.model import Scenario
from twin.support.tomlfile import plain

Changes: TypeAlias = dict[str, Any]
Place: TypeAlias = Sequence[float]
"""x and y, or x, y and z, in metres."""

# A point lies as high as in the bundled scenarios, well inside the default search volume.
POINT_Z_M = 1.0
# Above the floor: the middle of a torso, and a desk's top.
TORSO_M, DESK_M = 1.2, 0.8
# A new room leaves this much around what is already there.
_CLEARANCE_M = 0.5
# The frame of the bundled `people`.
_WIDE_FRAME = {
    "frame.subcarriers": 128,
    "frame.spacing_hz": 7.68e6,
    "frame.blocks_per_s": 50,
    "node.symbol_rate_hz": 30e3,
}
_NOISE_FIGURE_DB = 10
WALL_HEIGHT_M = 2.0
# Rounded to a micrometre, so that sums do not fill the file with digits.
_DIGITS = 6


def rounded(values: Any) -> Any:
    return (np.round(np.asarray(values, float), _DIGITS) + 0.0).tolist()


def point(place: Place, z_m: float) -> Real:
    """(xyz), with `z_m` where the place gives none."""
    if len(place) not in (2, 3) or not np.isfinite(place).all():
        raise InputError(f"{list(place)} is not a place. Give x and y, or x, y and z, in metres.")
    return np.array([*place, z_m][:3], float)


def floor_m(scenario: Scenario) -> float:
    return (scenario.room or RoomSection()).box_m[2][0]


def wide_frame(scenario: Scenario) -> Changes:
    """Without delay, neither a body nor an echo among walls can be placed."""
    if scenario.frame.subcarriers > 1:
        return {}
    own_noise = {"chain_noise_dbm", "noise_figure_db"} & scenario.node.model_fields_set
    return _WIDE_FRAME | ({} if own_noise else {"node.noise_figure_db": _NOISE_FIGURE_DB})


def for_people(scenario: Scenario) -> Changes:
    changes = wide_frame(scenario)
    if scenario.sensing.target_model != "person":
        changes["sensing.target_model"] = "person"
    if scenario.room and scenario.sensing.room_m is None:
        changes["sensing.room_m"] = plain(scenario.room.box_m)
    return changes


def room_around(scenario: Scenario, places: Sequence[Place]) -> tuple[Changes, Changes]:
    """Where there is no room: the default one, grown to hold everything, and what the controller needs."""
    if scenario.room is not None:
        return {}, {}
    points_m = np.vstack(
        [np.zeros(3), *(point(place, 0) for place in places), *(each.outline_m for each in shapes(scenario))]
    )
    low, high = np.array(scenario.sensing.room_m or RoomSection().box_m).T
    low = np.minimum(low, np.floor(10 * (points_m.min(0) - _CLEARANCE_M)) / 10)
    high = np.maximum(high, np.ceil(10 * (points_m.max(0) + _CLEARANCE_M)) / 10)
    box_m = rounded(np.stack([low, high], 1))
    measured = {} if scenario.sensing.room_m else {"sensing.room_m": box_m}
    return {"room.box_m": box_m}, wide_frame(scenario) | measured


def wall_between(key: str, start_m: Real, end_m: Real, height_m: float = WALL_HEIGHT_M) -> Changes:
    x_m, y_m, _ = end_m - start_m
    return {
        f"{key}.centre_m": rounded((start_m + end_m) / 2),
        f"{key}.size_m": rounded([math.hypot(x_m, y_m), height_m]),
        f"{key}.facing_deg": rounded(math.degrees(math.atan2(-x_m, y_m))),
    }


def shifted(scenario: Scenario, key: str, by_m: Real) -> Changes:
    kind, index = _find(scenario, key, "ue", "targets", "room.reflectors", "room.furniture_m")
    if scenario.room and kind == "room.furniture_m":
        return {key: rounded(scenario.room.furniture_m[index] + by_m)}
    if scenario.room and kind == "room.reflectors":
        return {f"{key}.centre_m": rounded(scenario.room.reflectors[index].centre_m + by_m)}
    body = body_at(scenario, key)
    if body.position_m:
        return {f"{key}.position_m": rounded(body.position_m + by_m)}
    if body.circle:
        return {f"{key}.circle.centre_m": rounded(body.circle.centre_m + by_m)}
    if body.waypoints:
        return {f"{key}.waypoints": [[row[0], *rounded(row[1:] + by_m)] for row in body.waypoints]}
    return {f"{key}.offset_m": rounded(body.offset_m + by_m)}


def reshaped(scenario: Scenario, key: str, handle: int, place: Place) -> Changes:
    kind, index = _find(scenario, key, "ue", "targets", "room.reflectors", "room")
    handles_m = next((each.handles_m for each in shapes(scenario) if each.key == key), np.zeros((0, 3)))
    if not 0 <= handle < len(handles_m):
        raise InputError(f"{key} has {len(handles_m)} handles, counted from 0. There is no handle {handle}.")
    to_m = point(place, handles_m[handle, 2])
    if scenario.room and kind == "room":
        box_m = np.array(scenario.room.box_m)
        box_m.flat[handle] = to_m[handle // 2]
        return {"room.box_m": rounded(box_m)}
    if scenario.room and kind == "room.reflectors":
        wall = scenario.room.reflectors[index]
        ends_m = ends(wall)
        ends_m[handle] = to_m
        return wall_between(key, ends_m[0], ends_m[1], wall.size_m[1])
    body = body_at(scenario, key)
    to_m -= body.offset_m
    if body.circle:
        return {f"{key}.circle.radius_m": round(math.dist(to_m[:2], body.circle.centre_m[:2]), 2)}
    rows = plain(body.waypoints)
    # A path that ends where it starts goes on doing so.
    closed = rows[0][1:] == rows[-1][1:] and handle in (0, len(rows) - 1)
    for each in (0, -1) if closed else (handle,):
        rows[each][1:] = rounded(to_m)
    return {f"{key}.waypoints": rows}


def start_m(scenario: Scenario, key: str) -> Real:
    _find(scenario, key, "ue", "targets")
    return np.asarray(body_shape(scenario, key).outline_m[0])


def path(scenario: Scenario, key: str, places: Sequence[Place], speed_m_s: float, loop: bool) -> Changes:
    if not 0 < speed_m_s < math.inf:
        raise InputError(f"A path cannot be followed at {speed_m_s:g} m/s. Give a speed above 0.")
    z_m = start_m(scenario, key)[2]
    points = [rounded(point(place, z_m)) for place in [*places, *(places[:1] if loop else ())]]
    points = [each for index, each in enumerate(points) if not index or each != points[index - 1]]
    if not points:
        raise InputError("A path needs at least one place. Give one.")
    changes: Changes = {f"{key}.offset_m": None, f"{key}.loop": (loop and len(points) > 1) or None}
    if len(points) == 1:
        return changes | {f"{key}.position_m": points[0]}
    # To the millisecond, and at least that, so that the times rise.
    steps_s = np.maximum(np.round(np.linalg.norm(np.diff(points, axis=0), axis=1) / speed_m_s, 3), 1e-3)
    times_s = rounded([0, *np.cumsum(steps_s)])
    return changes | {f"{key}.waypoints": [[t, *each] for t, each in zip(times_s, points, strict=True)]}


def removed(scenario: Scenario, key: str) -> tuple[Changes, str]:
    """Also a sentence on what goes with it."""
    kind, index = _find(
        scenario, key, "ue", "targets", "events", "room", "room.reflectors", "room.furniture_m"
    )
    if kind == "ue":
        return {"ue.present": False}, ""
    if kind == "room":
        return {"room": None, "sensing.room_m": None}, "Its walls, its furniture and sensing.room_m went too."
    if kind != "targets":
        return {key: None}, ""
    # Events name a target by its number.
    events = [event for event in plain(scenario.events) if event.get("target") != index]
    for event in events:
        if event.get("target", -1) > index:
            event["target"] -= 1
    changes: Changes = {key: None, "events": events or None}
    gone = len(scenario.events) - len(events)
    note = f"{gone} event(s) that named it went too. " if gone else ""
    kinds = [body.kind for body in scenario.targets]
    if kinds.pop(index) == "person" and "person" not in kinds and scenario.sensing.target_model == "person":
        changes["sensing.target_model"] = None
        note += "No person is left, so sensing.target_model is back to point."
    return changes, note.strip()


def _find(scenario: Scenario, key: str, *kinds: str) -> tuple[str, int]:
    """A key such as `targets.2` as its kind and index. Raises `InputError` unless it names one of `kinds`."""
    room = scenario.room
    lists: dict[str, Sequence[object]] = {
        "targets": scenario.targets,
        "events": scenario.events,
        "room.reflectors": room.reflectors if room else (),
        "room.furniture_m": room.furniture_m if room else (),
    }
    found = re.fullmatch(r"(.+)\.(\d{1,9})", key)
    if found and found[1] in kinds and int(found[2]) < len(lists.get(found[1], ())):
        return found[1], int(found[2])
    if key in kinds and (key == "ue" or (key == "room" and room)):
        return key, 0
    examples = ", ".join(f"{kind}.0" if kind in lists else kind for kind in kinds)
    raise InputError(f"The scene has no {key} that can be changed so. Name one like these: {examples}.")
