"""A scenario from above: each thing that can be placed, with its outline."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from hwif.arrays import Real
from twin.node.room import ReflectorSection
from twin.scenario.bodies import BodySection
from twin.scenario.model import Scenario

Kind: TypeAlias = Literal["target", "person", "ue", "room", "wall", "furniture"]
_CIRCLE_POINTS, _FILE_POINTS = 73, 400


@dataclass(frozen=True, eq=False)
class Shape:
    """Points are (n, xyz), in metres."""

    key: str
    """In the scenario, such as `targets.0`."""
    kind: Kind
    name: str
    outline_m: Real
    """A body's path starts where the body does."""
    handles_m: Real = field(default_factory=lambda: np.zeros((0, 3)))
    """What `Draft.reshape` moves: waypoints, a circle's rim, a wall's ends, or the room's four sides."""


def shapes(scenario: Scenario) -> list[Shape]:
    found = [body_shape(scenario, "ue")] if scenario.ue.present else []
    found += [body_shape(scenario, f"targets.{index}") for index in range(len(scenario.targets))]
    if (room := scenario.room) is None:
        return found
    (left, right), (behind, ahead), _ = room.box_m
    corners_m = np.array([[left, behind, 0], [right, behind, 0], [right, ahead, 0], [left, ahead, 0]])
    x_m, y_m, _ = corners_m.mean(0)
    sides_m = np.array([[left, y_m, 0], [right, y_m, 0], [x_m, behind, 0], [x_m, ahead, 0]])
    found.append(Shape("room", "room", "Room", corners_m[[0, 1, 2, 3, 0]], sides_m))
    for index, wall in enumerate(room.reflectors):
        found.append(Shape(f"room.reflectors.{index}", "wall", f"Wall {index}", ends(wall), ends(wall)))
    for index, point_m in enumerate(room.furniture_m):
        found.append(
            Shape(f"room.furniture_m.{index}", "furniture", f"Furniture {index}", np.array([point_m]))
        )
    return found


def ends(wall: ReflectorSection) -> Real:
    """(2, xyz) of the level line through its centre."""
    phi = math.radians(wall.facing_deg)
    half_m = np.array([-math.sin(phi), math.cos(phi), 0]) * wall.size_m[0] / 2
    return np.array([wall.centre_m - half_m, wall.centre_m + half_m])


def body_at(scenario: Scenario, key: str) -> BodySection:
    return scenario.ue if key == "ue" else scenario.targets[int(key.partition(".")[2])]


def body_shape(scenario: Scenario, key: str) -> Shape:
    body = body_at(scenario, key)
    kind: Kind = "ue" if key == "ue" else "person" if body.kind == "person" else "target"
    name = "UE" if key == "ue" else f"{kind.capitalize()} {key.partition('.')[2]}"
    if body.position_m:
        return Shape(key, kind, name, np.array([body.position_m]) + body.offset_m)
    if body.waypoints:
        points_m = np.array(body.waypoints)[:, 1:] + body.offset_m
        return Shape(key, kind, name, points_m, points_m)
    # A walker's torso sways about its path, and a point follows it exactly.
    motion = (body if body.bvh else body.model_copy(update={"kind": "point"})).build(key).motion
    if (circle := body.circle) is None:
        return Shape(key, kind, name, motion.at(np.linspace(0, scenario.duration_s, _FILE_POINTS)))
    lap_s = math.tau * circle.radius_m / (abs(circle.speed_m_s) or math.inf)
    rim_m = np.array([circle.centre_m]) + body.offset_m - [circle.radius_m, 0, 0]
    return Shape(key, kind, name, motion.at(np.linspace(0, lap_s, _CIRCLE_POINTS)), rim_m)
