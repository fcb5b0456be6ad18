"""The frozen records that the stages of sensing hand each other."""

import math
from dataclasses import dataclass, field

import numpy as np

from hwif.arrays import Complex, Integer, Mask, Real

COASTING_AFTER_S = 0.15
"""A track without a fix for this long is coasting. It outlasts a redesign period and a search between."""

# Two positions are one body's within this χ² of three degrees of freedom, which holds 99.9% of errors.
_SAME_BODY_CHI2 = 16.0
# What no covariance shows: the size of a real body, and a filter's lag.
_BODY_M = 0.015
# The variance of a Doppler shift that was not measured, in (rad/s)².
_UNMEASURED = 1e12


@dataclass(frozen=True, eq=False)
class Cancellation:
    """How one block was cancelled: first the model's part, then each slot's still echo times `sent`.

    In a wide frame the first three arrays have a last axis of tones.
    """

    samples: Complex
    """(rx_chain, symbol). What is left."""
    modelled: Complex
    """(rx_chain, symbol). The modelled SI and the DC offset."""
    sent: Complex
    """(symbol,). The symbols with the transmitter's distortion."""
    slots: Integer
    """(symbol,). The slot that each symbol belongs to."""
    usable: Mask
    """(symbol,). False while the beams are switching."""
    inertia: Complex | None
    """Over (slot, rx_chain): the share of its error that the still echo's estimate kept. None if unused."""


@dataclass(frozen=True, eq=False)
class Fix:
    """A target's position as one block alone gives it."""

    track: int
    """The id of the track whose echo this is, or 0 for an echo that no track predicted."""
    position_m: Real
    """(xyz,)."""
    covariance: Real
    """(xyz, xyz). The estimator's own bound, which counts Doppler, the UE's echo and hardware errors."""
    doppler_rad_s: float
    """The echo's Doppler shift: `Radio.doppler_gradient` times the velocity."""
    time_s: float = math.nan
    """Its block's time. An estimator must give it."""
    reflectivity: float = 0.0
    """The echo's |β|. An estimator must give it."""
    joint_covariance: Real | None = None
    """(4, 4), of x, y, z and the Doppler shift. None where the shift was not measured."""
    detections_m: Real | None = None
    """(detection, xy). For a person, the cells on the floor plan that the fix was made of."""

    @property
    def covariance_with_doppler(self) -> Real:
        """`joint_covariance`, or else `covariance` beside a Doppler shift of which nothing is known."""
        if self.joint_covariance is not None:
            return self.joint_covariance
        covariance = np.diag([0, 0, 0, _UNMEASURED])
        covariance[:3, :3] = self.covariance
        return covariance

    @property
    def bound_m(self) -> float:
        """The root of the covariance's trace."""
        return float(np.sqrt(np.trace(self.covariance)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator made of one batch of blocks."""

    fixes: tuple[Fix, ...] = ()
    """In the order of their times. A track has at most one for each block."""
    missed: tuple[int, ...] = ()
    """The tracks whose echoes these beams should have shown, and did not."""
    unexplained_power: float = 0.0
    """The energy of echoes that fit no single place, in noise powers. Above 0 it asks for a finer search."""
    echoes: Complex | None = None
    """The fitted echoes, in the shape of `Snapshots.values`. Without them they count as residual SI."""
    ue_reflectivity: float | None = None
    """The UE's |β|, if its echo was clear."""
    ue_moved: bool = False
    """Whether the UE's echo was found to have a Doppler shift."""
    table: int = 0
    """The id of the beam table in force. The pipeline fills it in."""
    misfit: bool = False
    """Whether the tracks' fit left far more than noise. If that lasts, their covariances are widened."""
    vanished: tuple[int, ...] = ()
    """Those of `missed` that left no echo at all, not even a still one. They are hidden, and not at rest."""
    guessed: bool = False
    """Whether an echo was left out as a ghost, with no measured room to go by."""


@dataclass(frozen=True, eq=False)
class TrackState:
    """What a tracker believes of one body at one time."""

    id: int
    """Positive for a confirmed track. A tentative one is negative, and is probed but not reported."""
    time_s: float
    position_m: Real
    """(xyz,)."""
    velocity_m_s: Real
    """(xyz,)."""
    covariance: Real
    """(xyz, xyz), of the position."""
    velocity_covariance: Real
    """(xyz, xyz)."""
    reflectivity: float
    """|β|, above zero."""
    fixed_s: float
    """The time of the last fix that the track took in. Beams are designed only while that is recent."""
    acceleration_m_s2: Real = field(default_factory=lambda: np.zeros(3))
    """(xyz,)."""
    extent_m: float = 0.0
    """The RMS distance of a person's detections from the position, on the floor plan. 0 for a point."""

    @property
    def confirmed(self) -> bool:
        return self.id > 0

    @property
    def coasting(self) -> bool:
        """Whether the position is a prediction without recent fixes."""
        return self.time_s - self.fixed_s > COASTING_AFTER_S

    @property
    def spread_m(self) -> float:
        """The root of the position covariance's trace."""
        return math.sqrt(self.covariance.trace())

    def at(self, times_s: Real) -> tuple[Real, Real]:
        """Positions and velocities (time, xyz) near the state's own time."""
        dt = (times_s - self.time_s)[:, None]
        gained = self.acceleration_m_s2 * dt
        return self.position_m + (self.velocity_m_s + gained / 2) * dt, self.velocity_m_s + gained

    def gates(self, position_m: Real, covariance: Real) -> bool:
        """Whether a position with that uncertainty could be this body's."""
        apart = self.position_m - position_m
        spread = self.covariance + covariance + _BODY_M**2 * np.eye(3)
        return bool(apart @ np.linalg.solve(spread, apart) < _SAME_BODY_CHI2)


@dataclass(frozen=True, eq=False)
class Track:
    """A confirmed track at the time of one block."""

    id: int
    """Counts from 1, and stays with its target."""
    position_m: Real
    """(xyz,)."""
    velocity_m_s: Real
    """(xyz,)."""
    covariance: Real
    """(xyz, xyz), of the position."""
    reflectivity: float
    """|β|, from the echoes."""
    peb_m: float
    """The paper's PEB at this position, under the beams in force."""
    coasting: bool
    """True while the position is a prediction without recent fixes."""
    extent_m: float = 0.0
    """The RMS distance of a person's detections from the position, on the floor plan. 0 for a point."""
