"""The `[ue]` and `[[targets]]` tables: where each body goes."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, PrivateAttr, StrictBool, model_validator

from hwif.arrays import Real
from twin.errors import InputError
from twin.node import Body, Circle, RoomSection, Waypoints, gait
from twin.node.motion import Motion
from twin.node.person import Captured, Walker
from twin.scenario.bvh import read_bvh
from twin.scenario.trajectory import TrajectoryOptions
from twin.scenario.trajectory.cache import TrajectoryCache
from twin.support.paths import FilePath as FilePath
from twin.support.section import Decibels, NotNegative, Number, Section

PATH_KEYS = ("position_m", "waypoints", "trajectory", "circle", "bvh")
BVH_KEYS = ("heading_deg", "unit_m")
MIN_Y_M = 0.01
MAX_COORDINATE_M = 1000.0
DEFAULT_UE_M = (-1.5, 5.0, 1.0)

_Metres: TypeAlias = Annotated[Number, Field(ge=-1e7, le=1e7)]
_Point: TypeAlias = tuple[_Metres, _Metres, _Metres]
_Waypoint: TypeAlias = tuple[Annotated[NotNegative, Field(le=1e9)], _Metres, _Metres, _Metres]


class CircleSection(Section):
    centre_m: _Point
    """x, y and z."""
    radius_m: Annotated[Number, Field(ge=1e-6, le=MAX_COORDINATE_M)]
    speed_m_s: Annotated[Number, Field(ge=-1000, le=1000)]
    """Along the circle. A negative speed goes the other way round."""
    tilt_deg: Annotated[Number, Field(ge=-90, le=90)] = 0
    """How far the circle's far side is raised."""
    start_deg: Annotated[Number, Field(ge=-360, le=360)] = 0
    """Where on the circle the body starts."""


class BodySection(TrajectoryOptions):
    """A reflector and its path."""

    position_m: _Point | None = None
    """x, y and z of a body at rest."""
    waypoints: Annotated[tuple[_Waypoint, ...], Field(min_length=1)] | None = None
    """Rows of time_s, x, y and z with rising times, joined by straight lines."""
    trajectory: FilePath | None = None
    """A file of times and places, relative to the scenario."""
    circle: CircleSection | None = None
    offset_m: _Point = (0.0, 0.0, 0.0)
    """Added to the whole path."""
    loop: StrictBool = False
    """Whether the path starts again at its end. Otherwise the body stays there."""
    rcs_dbsm: Decibels = -20
    """For a person it is the mean, and by default 3GPP's."""
    kind: Literal["point", "person"] = "point"
    """One scatterer, or a walking body of many."""
    height_m: Annotated[Number, Field(ge=0.5, le=2.5)] = gait.HEIGHT_M
    """A person's."""
    bvh: FilePath | None = None
    """A person's motion capture, whose torso starts at `offset_m`."""
    heading_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    """φ of the way from the capture's start to its end."""
    unit_m: Annotated[Number, Field(ge=1e-6, le=1000)] | None = None
    """The capture's unit of length. Left out, the skeleton is scaled to `height_m`."""

    _cache: TrajectoryCache = PrivateAttr(default_factory=TrajectoryCache)

    @model_validator(mode="after")
    def _one_path(self) -> Self:
        given = [key for key in PATH_KEYS if getattr(self, key) is not None]
        if not given:
            raise ValueError(f"it has no place; give one of {', '.join(PATH_KEYS)}")
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} contradict each other; keep one")
        for key in TrajectoryOptions.model_fields:
            if (
                self.trajectory is None
                and getattr(self, key) is not None
                and not (self.bvh and key == "up_axis")
            ):
                raise ValueError(f"{key} describes a trajectory file, and there is none; remove it")
        times = [point[0] for point in self.waypoints or ()]
        for index in range(1, len(times)):
            if times[index] <= times[index - 1]:
                raise ValueError(
                    f"waypoints has the time {times[index]:g} s after {times[index - 1]:g} s; "
                    "write each as [time_s, x, y, z], with rising times"
                )
        return self

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if self.bvh is not None and self.kind != "person":
            raise ValueError('bvh holds a whole body; add kind = "person"')
        for key in BVH_KEYS:
            if self.bvh is None and getattr(self, key) is not None:
                raise ValueError(f"{key} describes a bvh file, and there is none; remove it")
        if self.kind == "person" and "rcs_dbsm" not in self.model_fields_set:
            # The key stays unset, so that it follows a later change of the kind too.
            self.__dict__["rcs_dbsm"] = gait.MEAN_RCS_DBSM
        return self

    def build(self, key: str, room: RoomSection | None = None, seed: Sequence[int] = (0,)) -> Body:
        """The body, with its file read and its whole path checked. Errors start with `key`.

        `seed` draws a person's build and rhythm.
        """
        path_key = next(name for name in PATH_KEYS if getattr(self, name) is not None)
        try:
            floor_m = None if room is None else room.box_m[2][0]
            motion, extremes_m = self._captured(self.bvh, floor_m, seed) if self.bvh else self._motion()
            if self.kind == "person" and not self.bvh:
                motion = Walker(motion, self.height_m, floor_m, seed)
            if room is not None:
                _check_in_room(extremes_m, room, self.height_m if self.kind == "person" else None)
            return Body(motion, self.rcs_dbsm)
        except InputError as error:
            raise InputError(f"{key}.{path_key}: {error}") from None

    def warnings(self, key: str) -> list[str]:
        """What was assumed in reading its file. Each starts with `key`."""
        texts = self._cache.warnings(self.trajectory, self) if self.trajectory else []
        return [f"{key}.trajectory: {text}" for text in texts]

    def _captured(self, path: Path, floor_m: float | None, seed: Sequence[int]) -> tuple[Motion, Real]:
        rng = np.random.default_rng([*seed, 1])
        capture = read_bvh(path, self.up_axis or "y", self.unit_m, self.height_m, rng)
        frames_m = capture.placed(np.array(self.offset_m), self.heading_deg, floor_m)
        person = Captured(frames_m, capture.frame_s, self.loop, capture.height_m, floor_m, seed)
        _check_in_front(person.middles_m, np.arange(len(frames_m)) * capture.frame_s)
        return person, person.middles_m

    def _motion(self) -> tuple[Motion, Real]:
        """The path, and points (n, xyz) that reach as far as it does along each axis."""
        offset_m = np.array(self.offset_m)
        if (circle := self.circle) is not None:
            centre_m, tilt = circle.centre_m + offset_m, math.radians(circle.tilt_deg)
            depth_m = circle.radius_m * np.array([0, math.cos(tilt), math.sin(tilt)])
            _check_in_front(np.array([centre_m - depth_m, centre_m + depth_m]))
            path = Circle(centre_m, circle.radius_m, circle.speed_m_s, tilt, math.radians(circle.start_deg))
            axes_m = np.array([depth_m, [circle.radius_m, 0, 0]])
            return path, centre_m + np.vstack([axes_m, -axes_m])
        if self.trajectory is not None:
            times_s, points_m = self._cache.read(self.trajectory, self)
        else:
            rows = np.array(self.waypoints or [(0, *(self.position_m or ()))], float)
            times_s, points_m = rows[:, 0].copy(), rows[:, 1:]
        points_m = points_m + offset_m
        _check_in_front(points_m, times_s if len(times_s) > 1 else None)
        return Waypoints(times_s, points_m, self.loop), points_m


class UeSection(BodySection):
    position_error_m: Annotated[NotNegative, Field(le=10)] = 0.01
    """Of each report, per axis."""
    present: StrictBool = True
    """False leaves the node without a UE, whatever else is set here: no reports, no echo and no rate."""

    @model_validator(mode="before")
    @classmethod
    def _default_place(cls, data: Any) -> Any:
        if isinstance(data, dict) and not any(key in data for key in PATH_KEYS):
            return {"position_m": DEFAULT_UE_M, **data}
        return data

    @model_validator(mode="after")
    def _a_point(self) -> Self:
        if self.kind != "point":
            raise ValueError("the UE is a device and cannot be a person; remove kind, and add a target")
        return self


def share_trajectories(bodies: Iterable[BodySection], earlier: Iterable[BodySection] = ()) -> None:
    """Let `bodies` use what any of them, or of the `earlier` ones, has read from a file."""
    cache = TrajectoryCache()
    wanted = [(body.trajectory, body) for body in bodies if body.trajectory]
    for body in earlier:
        cache.adopt(body._cache, wanted)
    for _, body in wanted:
        body._cache = cache


def _check_in_room(points_m: Real, room: RoomSection, height_m: float | None) -> None:
    """A person, who has a height, stands on the floor whatever the path's z is."""
    floor_m, ceiling_m = room.box_m[2]
    if height_m is not None and height_m >= ceiling_m - floor_m:
        raise InputError("the person is taller than the room. Lower height_m, or raise room.box_m's ceiling.")
    if not (inside := room.holds(points_m if height_m is None else points_m * [1, 1, 0])).all():
        point = ", ".join(f"{value:.4g}" for value in points_m[inside.argmin()])
        raise InputError(f"({point}) m is not inside the room. Move it, or enlarge room.box_m.")


def _check_in_front(points_m: Real, times_s: Real | None = None) -> None:
    def place(index: np.intp) -> str:
        point = ", ".join(f"{value:.4g}" for value in points_m[index])
        return f"({point}) m" + ("" if times_s is None else f", reached at {times_s[index]:.4g} s,")

    reach_m = np.abs(points_m).max(1)
    if reach_m.max() > MAX_COORDINATE_M:
        raise InputError(
            f"{place(reach_m.argmax())} is over {MAX_COORDINATE_M:g} m from the node; "
            "check the unit of length, and offset_m."
        )
    if (y_m := points_m[:, 1].min()) < MIN_Y_M:
        raise InputError(
            f"{place(points_m[:, 1].argmin())} is {'behind' if y_m < 0 else 'inside'} the panels, which lie "
            f"at y = 0 and face +y. Keep y above {MIN_Y_M:g} m, with offset_m if need be."
        )
