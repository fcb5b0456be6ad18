"""Who stands behind whom, as the node sees them. Only x and y of a place count."""

import math

from hwif.arrays import Real

# A body's half width, and half the gap between the panels, either of which it may shade, and a step.
_SHADOW_M = 0.75


def behind(place_m: Real, nearer_m: Real) -> tuple[float, float]:
    """How far a place lies beyond another along the line of sight to that, and how far to one side."""
    (x, y), range_m = place_m[:2].tolist(), math.hypot(*nearer_m[:2])
    across, ahead = (nearer_m[:2] / range_m).tolist()
    return x * across + y * ahead - range_m, abs(x * ahead - y * across)


def hides(body_m: Real, place_m: Real) -> bool:
    """Whether a person may shade a place from either panel."""
    beyond_m, aside_m = behind(body_m, place_m)
    return beyond_m < 0 and aside_m < _SHADOW_M
