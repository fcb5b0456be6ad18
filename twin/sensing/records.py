"""What sensing finds."""

from dataclasses import dataclass

import numpy as np

from hwif.arrays import Real


@dataclass(frozen=True, eq=False)
class Fix:
    """A target's position as one block alone gives it."""

    track: int
    position_m: Real
    covariance: Real
    """(xyz, xyz). The estimator's own bound, which counts Doppler, the UE's echo and hardware errors."""
    doppler_rad_s: float

    @property
    def bound_m(self) -> float:
        return float(np.sqrt(np.trace(self.covariance)))


@dataclass(frozen=True, eq=False)
class Track:
    id: int
    position_m: Real
    velocity_m_s: Real
    covariance: Real
    """(xyz, xyz), of the position."""
    reflectivity: float
    """|β|, from the echoes."""
    peb_m: float
    """The paper's PEB at this position, under the beams in force."""
    coasting: bool
    """True while the position is a prediction without recent fixes."""
