"""The `[sensing]` table."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from hwif.arrays import Mask, Real
from twin.physics.geometry import to_spherical
from twin.support.section import Count, Decibels, Number, Positive, Section

_Range = Annotated[Number, Field(ge=0.3, le=1000)]
_Angle = Annotated[Number, Field(ge=1, le=179)]


class SensingSection(Section):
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

    def __hash__(self) -> int:
        return hash(tuple(value for _, value in self if not isinstance(value, dict)))

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for key in ("range_m", "theta_deg", "phi_deg"):
            low, high = getattr(self, key)
            if low >= high:
                raise ValueError(f"{key} is [{low:g}, {high:g}]; give the lower end first")
        return self

    def contains(self, points_m: Real, slack: float = 0.0) -> Mask:
        """Whether points (..., xyz) lie in the search volume, grown by `slack` radians and in proportion."""
        range_m, theta, phi = to_spherical(points_m)
        inside = (range_m >= self.range_m[0] / (1 + 2 * slack)) & (
            range_m <= self.range_m[1] * (1 + 2 * slack)
        )
        for angle, limits in ((theta, self.theta_deg), (phi, self.phi_deg)):
            inside &= (angle >= np.radians(limits[0]) - slack) & (angle <= np.radians(limits[1]) + slack)
        return inside
