"""The planner for people.

It keeps one table for as long as it can, since a still body shows only under one.
"""

import math

from hwif import Beams, Capabilities, Frame, FrontEnd
from hwif.arrays import Complex
from twin.control.posing import max_power_w, max_si_w
from twin.control.scan_beams import torso_scan
from twin.control.settings import DesignSection, Settings
from twin.control.tables import Tables
from twin.control.torso_beams import torso_beams
from twin.physics.link import power
from twin.sensing import micromotion
from twin.sensing.estimation.azimuth import scans
from twin.sensing.picture import Picture

# A table is renewed when the UE has walked out of this share of its beam's gain, which is 0.15 bit/s/Hz.
_KEPT_GAIN = 0.9
# But it lasts long enough for a still body to show under it.
_SHORTEST_S = 2 * micromotion.LAG_S


class TorsoPlanner:
    def __init__(
        self,
        front_end: FrontEnd,
        capabilities: Capabilities,
        frame: Frame,
        settings: Settings,
        first: Picture,
    ) -> None:
        self._capabilities, self._slots, self._volume = capabilities, frame.slots, settings.sensing
        self.tables = Tables(front_end, capabilities, frame, settings.design, first, in_a_room=True)
        self._sent_s, self._referenced = -math.inf, False
        self._downlink: Complex | None = None
        """The one that the table in force was made for."""

    def change(self, design: DesignSection, gain: float) -> None:
        self.tables.change(design, gain)
        self._sent_s = -math.inf

    def plan(self, picture: Picture, sequence: int, lead: int) -> None:
        """Send a new table, from the block `sequence` on, if the one in force no longer serves."""
        self.tables.level_cover(picture, sequence)
        if picture.time_s - self._sent_s < _SHORTEST_S and picture.referenced == self._referenced:
            return
        # The direct way is aimed at, since the UE's own reports change with every passing shadow.
        downlink = (
            None if picture.ue is None else picture.radio.tx.steering(picture.ue.ahead_m(_SHORTEST_S / 2))
        )
        if (
            self._sent_s > -math.inf
            and picture.referenced == self._referenced
            and _alike(downlink, self._downlink)
        ):
            return
        picture = self.tables.with_walls(picture)
        self.tables.send_cover(self._beams(picture, downlink), picture, sequence)
        self._sent_s, self._referenced, self._downlink = picture.time_s, picture.referenced, downlink

    def _beams(self, picture: Picture, downlink: Complex | None) -> Beams:
        if scans(picture.radio):
            return torso_scan(picture.radio, self._slots, self._volume, downlink)
        design, capabilities = self.tables.design, self._capabilities
        si_per_w = max_si_w(design, capabilities) / max_power_w(design, capabilities)
        up = self._volume.torso_cosines
        return torso_beams(picture, self._slots, up, downlink, si_per_w if picture.referenced else None)


def _alike(now: Complex | None, before: Complex | None) -> bool:
    if now is None or before is None:
        return now is before
    return bool(abs(now @ before.conj()) ** 2 > _KEPT_GAIN * power(now) * power(before))
