"""Where a track's echo lies in range and in range rate."""

import numpy as np

from gui.models.scene import panel_centres
from hwif.arrays import Real
from twin.station import Setup, Target


def echo_place(setup: Setup, track: Target, ago_s: float = 0.0) -> tuple[float, float]:
    """Half the way between the panels by the track, as it was `ago_s` ago, and how fast that grows."""
    rays = track.position_m - ago_s * track.velocity_m_s - panel_centres(setup)
    ways_m = np.linalg.norm(rays, axis=-1)
    return float(ways_m.mean()), float((rays @ track.velocity_m_s / ways_m).mean())


def aliased(value: float, axis: Real) -> float:
    """Where `value` appears on the evenly spaced, rising `axis` of a Fourier transform, which wraps."""
    step = float(axis[1] - axis[0])
    first = float(axis[0]) - step / 2
    return (value - first) % (step * len(axis)) + first
