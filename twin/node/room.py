"""The `[room]` table: the twin's own walls, flat reflectors and furniture."""

import math
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hwif.arrays import Mask, Real
from twin.physics import Radio
from twin.physics.paths import Surface
from twin.physics.reflection import MATERIALS, permittivity
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.support.section import Count, Number, Section

_SIDES = ("left", "right", "behind", "ahead", "floor", "ceiling")
# Scattered furniture keeps this far from the walls and before the node, and lies this high above the floor.
_OFF_WALLS_M, _OFF_NODE_M, _HEIGHTS_M = 0.2, 1.2, (0.2, 1.6)


def _known(value: Any) -> Any:
    if isinstance(value, str) and value in MATERIALS:
        return value
    if isinstance(value, int | float) and not isinstance(value, bool) and -1 <= value <= 1:
        return float(value)
    raise ValueError(f"must be a reflection coefficient from -1 to 1, or one of {', '.join(MATERIALS)}")


_Material: TypeAlias = Annotated[str | float, BeforeValidator(_known)]
_Metres: TypeAlias = Annotated[Number, Field(ge=-1000, le=1000)]
_Length: TypeAlias = Annotated[Number, Field(ge=0.01, le=1000)]
_Span: TypeAlias = tuple[_Metres, _Metres]
_Point: TypeAlias = tuple[_Metres, _Metres, _Metres]


class ReflectorSection(Section):
    """A flat rectangle, such as a whiteboard. It reflects on both sides, and lets nothing through."""

    centre_m: _Point
    size_m: tuple[_Length, _Length]
    """Its width, which is level, and its height."""
    facing_deg: Annotated[Number, Field(ge=-360, le=360)] = -90
    """φ of its normal."""
    tilt_deg: Annotated[Number, Field(ge=-90, le=90)] = 0
    """How far its normal is raised. 90 is a table's top."""
    material: _Material = -1.0


class RoomSection(Section):
    box_m: tuple[_Span, _Span, _Span] = ((-3.0, 3.0), (-0.5, 7.0), (-1.0, 2.0))
    """The least and the greatest x, y and z."""
    material: _Material = "concrete"
    """Of each surface that names none of its own."""
    left: _Material | None = None
    right: _Material | None = None
    behind: _Material | None = None
    ahead: _Material | None = None
    floor: _Material | None = None
    ceiling: _Material | None = None
    order: Annotated[Count, Field(ge=0, le=3)] = 1
    """The most bounces on one leg."""
    reflectors: Annotated[tuple[ReflectorSection, ...], Field(max_length=8)] = ()
    furniture_points: Annotated[Count, Field(ge=0, le=100)] = 0
    furniture_m: Annotated[tuple[_Point, ...], Field(max_length=100)] = ()
    furniture_rcs_dbsm: Annotated[Number, Field(ge=-100, le=40)] = -10.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not all(low < 0 < high for low, high in self.box_m):
            raise ValueError("box_m must hold the node, which is at 0; give [least, greatest] for x, y and z")
        if not all(self.holds(np.array(point)) and point[1] >= 0.1 for point in self.furniture_m):
            raise ValueError("furniture_m has a stray point; keep each inside box_m, with y above 0.1 m")
        if not all(self.holds(np.array(each.centre_m)) for each in self.reflectors):
            raise ValueError("a reflector's centre_m is not inside box_m; move it, or enlarge the box")
        return self

    def holds(self, points_m: Real) -> Mask:
        """Whether points (..., xyz) lie inside the box."""
        low, high = np.array(self.box_m).T
        return np.asarray(((low < points_m) & (points_m < high)).all(-1))


def check_room(room: RoomSection, radio: Radio) -> None:
    """Raise `ValueError` unless the room holds the panels, and its materials are known at their carrier."""
    if not all(room.holds(side.panel.positions_m).all() for side in (radio.tx, radio.rx)):
        raise ValueError("room.box_m: a panel reaches through a wall; enlarge the box")
    surfaces(room, radio.wavelength_m)


def surfaces(room: RoomSection, wavelength_m: float) -> list[Surface]:
    """Those that play a part. Raises `ValueError` if a material is not known at the carrier."""
    # Rounded, so that a carrier at the very end of a material's range stays within it.
    carrier_hz = round(SPEED_OF_LIGHT_M_S / wavelength_m)

    def made(key: str, material: str | float, centre_m: Real, edges_m: Real, obstructs: bool) -> Surface:
        if not isinstance(material, str):
            return Surface(centre_m, edges_m / 2, None, material, obstructs)
        try:
            return Surface(centre_m, edges_m / 2, permittivity(material, carrier_hz), obstructs=obstructs)
        except ValueError as error:
            raise ValueError(f"room.{key}: {error}") from None

    box_m, found = np.array(room.box_m), []
    for index, side in enumerate(_SIDES):
        key, centre_m = "material" if getattr(room, side) is None else side, box_m.mean(1)
        centre_m[index // 2] = box_m.flat[index]
        edges_m = np.delete(np.diag(np.ptp(box_m, axis=1)), index // 2, 0)
        if material := getattr(room, key):
            found.append(made(key, material, centre_m, edges_m, False))
    for index, each in enumerate(room.reflectors):
        phi, tilt = math.radians(each.facing_deg), math.radians(each.tilt_deg)
        level = [-math.sin(phi), math.cos(phi), 0]
        rising = [-math.sin(tilt) * math.cos(phi), -math.sin(tilt) * math.sin(phi), math.cos(tilt)]
        edges_m = np.array([level, rising]) * np.array(each.size_m)[:, None]
        found.append(made(f"reflectors.{index}", each.material, np.array(each.centre_m), edges_m, True))
    return found


def furniture(room: RoomSection, rng: np.random.Generator) -> Real:
    """(piece, xyz): those that are scattered, then those that are listed."""
    (left, right), (_, ahead), (floor, ceiling) = room.box_m
    off_m, rise = min(_OFF_WALLS_M, (right - left) / 4, ahead / 4), min(1, (ceiling - floor) / 2)
    low = left + off_m, min(_OFF_NODE_M, ahead / 2), floor + rise * _HEIGHTS_M[0]
    high = right - off_m, ahead - off_m, floor + rise * _HEIGHTS_M[1]
    return np.vstack(
        [rng.uniform(low, high, (room.furniture_points, 3)), np.reshape(room.furniture_m, (-1, 3))]
    )
