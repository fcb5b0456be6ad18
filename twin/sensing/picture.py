"""The room and the node as sensing sees them at one time. It is all that the choice of beams may use."""

import math
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex
from twin.design import Uncertainty, WallCoupling
from twin.physics import Radio
from twin.physics.coupling import BandCoupling
from twin.sensing.records import TrackState
from twin.sensing.ue import Ue
from twin.sensing.walls import Walls

# As many as there are surfaces. The rest are too weak to be worth a null.
_WALL_WAVES = 6


@dataclass(frozen=True, eq=False)
class Picture:
    radio: Radio
    """With the element gains that are known so far."""
    coupling: BandCoupling
    """The estimate of H_SI."""
    uncertainty: Uncertainty
    time_s: float = 0.0
    tracks: tuple[TrackState, ...] = ()
    """Tentative ones included."""
    ue: Ue | None = None
    unexplained_s: float = -math.inf
    """When there was last an echo that fitted no single place, as several targets' together do not."""
    referenced: bool = True
    """False until the chains' unknown delay has been measured on the SI. No range means anything before."""
    walls: Walls | None = None
    """None unless the room was measured."""
    guessed_s: float = -math.inf
    """When an echo was last taken for a ghost, with no measured room to go by."""

    @property
    def confirmed(self) -> list[TrackState]:
        """Oldest first."""
        return sorted((track for track in self.tracks if track.confirmed), key=lambda track: track.id)

    @property
    def live(self) -> list[TrackState]:
        """The confirmed tracks that have recent fixes."""
        return [track for track in self.confirmed if not track.coasting]

    @property
    def wall_coupling(self) -> WallCoupling | None:
        return None if self.walls is None else self.walls.coupling

    def downlink(self, time_s: float | None = None) -> Complex | None:
        """h_DL now, or shortly ahead. None before the UE's first report."""
        return None if self.ue is None else self.ue.downlink(self.radio.tx, time_s)

    def si_waves(self, radiated: Complex) -> Complex:
        """(wave, slot, rx_element). What reaches the RX panel directly, across the band, and by each wall."""
        direct = self.coupling.incident(radiated) * np.sqrt(self.coupling.nodes.weights)[:, None, None]
        if self.walls is None:
            return np.asarray(direct)
        return np.concatenate([direct, self.walls.coupling.waves(radiated, _WALL_WAVES)])
