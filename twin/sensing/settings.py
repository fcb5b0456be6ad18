"""The `[sensing]` table."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from hwif.arrays import Mask, Real
from twin.physics.geometry import to_spherical
from twin.support.section import Count, Decibels, Number, Positive, Section

_Range = Annotated[Number, Field(ge=0.3, le=1000)]
_Angle = Annotated[Number, Field(ge=1, le=179)]
_Span = tuple[Annotated[Number, Field(ge=-1000, le=1000)], Annotated[Number, Field(ge=-1000, le=1000)]]

# Above the floor: the middle of an adult's torso, and from the hips to the shoulders.
_TORSO_M, _TORSO_SPAN_M = 1.2, (0.9, 1.5)
# Where the floor is taken to be, below the node, if the room was not measured.
_USUAL_FLOOR_M = -1.0
# Nearer than this, the fan lights only a part of a torso.
_WHOLE_TORSO_M = 2.0


class SensingSection(Section):
    """The `[sensing]` table: what is sought, where, and by which plug-ins."""

    range_m: tuple[_Range, _Range] = (1.5, 6.0)
    theta_deg: tuple[_Angle, _Angle] = (40.0, 90.0)
    phi_deg: tuple[_Angle, _Angle] = (30.0, 150.0)
    max_targets: Annotated[Count, Field(ge=1, le=4)] = 4
    false_alarm: Annotated[Number, Field(ge=1e-15, le=0.1)] = 1e-6
    """The chance that a block of noise alone starts a search for a position."""
    min_rcs_dbsm: Decibels = -45
    """A fainter echo is taken for the sidelobe of another."""
    coast_s: Positive = 1.0
    """How long a track outlives its last fix."""
    search_share: Annotated[Number, Field(ge=0, le=0.5)] = 0.03
    """The share of blocks that look for newcomers while there are tracks."""
    still_targets: StrictBool | None = None
    """Whether a still echo is a target. By default it is, unless the front end declares clutter or errors."""
    estimator: str = "music"
    """An installed name, or `module:Class`."""
    tracker: str = "imm"
    plugin_timeout_s: Annotated[Positive, Field(le=1e6)] = 10
    """How long one call of a plug-in may take before it counts as hung."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Free keys, for plug-ins to read."""
    target_model: Literal["point", "person"] = "point"
    """For a person, the estimator and the tracker are `body` unless others are named."""
    room_m: tuple[_Span, _Span, _Span] | None = None
    """The least and the greatest x, y and z of the room, as the operator measured them."""

    def __hash__(self) -> int:
        return hash(tuple(value for _, value in self if not isinstance(value, dict)))

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for key in ("range_m", "theta_deg", "phi_deg"):
            low, high = getattr(self, key)
            if low >= high:
                raise ValueError(f"{key} is [{low:g}, {high:g}]; give the lower end first")
        if self.room_m is not None and not all(low < 0 < high for low, high in self.room_m):
            raise ValueError(
                "room_m must hold the node, which is at 0; give [least, greatest] for x, y and z"
            )
        if self.target_model == "person":
            # The keys stay unset, so that they follow a later change of the model too.
            vars(self).update(dict.fromkeys({"estimator", "tracker"} - self.model_fields_set, "body"))
        return self

    @property
    def torso_height_m(self) -> float:
        """z of the middle of a standing person's torso."""
        return (_USUAL_FLOOR_M if self.room_m is None else self.room_m[2][0]) + _TORSO_M

    @property
    def torso_cosines(self) -> tuple[float, float]:
        """The least and the greatest direction cosine along z at which a torso can be seen."""
        heights_m = np.array(_TORSO_SPAN_M) - _TORSO_M + self.torso_height_m
        ranges_m = np.array([max(self.range_m[0], _WHOLE_TORSO_M), max(self.range_m[1], _WHOLE_TORSO_M)])
        cosines = heights_m / np.hypot(heights_m, ranges_m[:, None])
        return float(cosines.min()), float(cosines.max())

    def within_walls(self, points_m: Real, clearance_m: float) -> Mask:
        """Whether points (..., xy or xyz) keep that far inside the room's walls. All do if it is unknown."""
        if self.room_m is None:
            return np.ones(points_m.shape[:-1], bool)
        low, high = np.array(self.room_m)[: points_m.shape[-1]].T
        return np.asarray(((low + clearance_m <= points_m) & (points_m <= high - clearance_m)).all(-1))

    def covers_plan(self, points_m: Real, slack: float = 0.1) -> Mask:
        """`contains` for points (..., xy) of the floor plan.

        A person's elevation is not for the keys to say.
        """
        level = self.model_copy(update={"theta_deg": (1, 179)})
        return level.contains(np.concatenate([points_m, 0 * points_m[..., :1]], -1), slack)

    def contains(self, points_m: Real, slack: float = 0.0) -> Mask:
        """Whether points (..., xyz) lie in the search volume, grown by `slack` radians and in proportion."""
        range_m, theta, phi = to_spherical(points_m)
        inside = (range_m >= self.range_m[0] / (1 + 2 * slack)) & (
            range_m <= self.range_m[1] * (1 + 2 * slack)
        )
        for angle, limits in ((theta, self.theta_deg), (phi, self.phi_deg)):
            inside &= (angle >= np.radians(limits[0]) - slack) & (angle <= np.radians(limits[1]) + slack)
        return inside
