"""What sensing finds."""

from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex, Integer, Mask, Real


@dataclass(frozen=True, eq=False)
class Cancellation:
    """How one block was cancelled: first the model's part, then each slot's still echo times `sent`."""

    samples: Complex
    """(rx_chain, symbol). What is left."""
    modelled: Complex
    """(rx_chain, symbol). The modelled SI and the DC offset."""
    sent: Complex
    """(symbol,). The symbols with the transmitter's distortion."""
    slots: Integer
    usable: Mask
    """(symbol,). False while the beams are switching."""
    inertia: Complex | None
    """Over (slot, rx_chain): the share of its error that the still echo's estimate kept. None if unused."""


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
