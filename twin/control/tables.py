"""The way of every beam table to the front end, and what is heard under it."""

from dataclasses import replace

import numpy as np

from hwif import Beams, Block, Capabilities, Frame, FrontEnd
from hwif.arrays import Real
from twin.control.leveller import Leveller
from twin.control.limits import HEADROOM, within_limits
from twin.control.memory import walls_fit
from twin.control.posing import max_power_w, max_si_w
from twin.control.redesigner import Plan
from twin.control.room_si import RoomSi, heard_w
from twin.control.settings import DesignSection
from twin.control.sounding import SOUNDING, hears_walls, sounding_beams
from twin.physics.link import power
from twin.sensing.picture import Picture
from twin.sensing.pipeline import SEARCH, TRACK
from twin.sensing.walls import Walls

# In a room that was not measured, the beams null the SI of one with walls this near.
_CRAMPED_ROOM_M = np.array([[-1.5, 1.5], [-0.4, 3.0], [-0.7, 1.2]])
# A search is unlike the tables before it, and may add up several paths. Its amplitude gets this margin, by
# whether the band is wide. In a narrow band, paths may also have cancelled under those tables.
_SEARCH_MARGIN = {True: 2**0.5, False: 2.0}


class Tables:
    """Checks each table against the limits as they are now, numbers it and sends it."""

    def __init__(
        self,
        front_end: FrontEnd,
        capabilities: Capabilities,
        frame: Frame,
        design: DesignSection,
        first: Picture,
        in_a_room: bool = False,
    ) -> None:
        """Unless the node is known to be `in_a_room`, or `first` has its walls, a sounding finds that out."""
        self._front_end, self._capabilities, self._frame = front_end, capabilities, frame
        self.design = design
        self.gain = 1.0
        """The share of the power and SI limits that may be used. Below 1 after clipping."""
        self.epoch = 0
        """Counts changes to `design`."""
        self.next_id = 1
        self.settled_id: int | None = None
        """The first table that was made wholly under the present `design`."""
        self._designed: tuple[Plan, Beams] | None = None
        self._room = RoomSi(first.radio) if in_a_room or first.walls is not None else None
        self._sounded, self._sounding = self._room is not None, False
        self._assumed: Walls | None = None
        self._heard_id = 0
        self._cover: tuple[Beams, Leveller] | None = None

    def change(self, design: DesignSection, gain: float) -> None:
        if design != self.design:
            self.epoch, self.settled_id = self.epoch + 1, None
        self.design, self.gain, self._designed = design, gain, None
        self._cover, self._sounding = None, False

    def sounded(self, picture: Picture, at: int) -> bool:
        """Whether it is known if there are walls. Until then, the sounding is the only table."""
        if not (self._sounded or self._sounding):
            beams = sounding_beams(picture, self._frame.slots, self._limits_w()[1] / 4)
            self._front_end.set_beams(self._finished(beams, SOUNDING, self.epoch, picture, fill=False), at)
            self._sounding = True
        return self._sounded

    def with_walls(self, picture: Picture) -> Picture:
        """The picture, with assumed walls if the node is in a room that was not measured."""
        if self._room is None or picture.walls is not None or not walls_fit(picture.radio):
            return picture
        self._assumed = self._assumed or Walls(picture.radio, _CRAMPED_ROOM_M)
        return replace(picture, walls=self._assumed)

    def finds_walls(self, block: Block, picture: Picture, noise_w: float) -> bool:
        """Take in a block under the sounding. True for the one block that shows walls."""
        if self._sounded or block.beams is None or not block.symbols.any():
            return False
        looks = self._frame.cycles * (self._frame.dwell - self._capabilities.settle)
        walls = hears_walls(picture, block.beams, self._heard_w(block), noise_w / looks)
        if block.clipped or (self._capabilities.tolerances.clutter if walls is None else walls):
            self._room = RoomSi(picture.radio)
        self._sounded = True
        return self._room is not None

    def hear(self, block: Block, si_w: float) -> None:
        """Learn from a block what the room returns. `si_w` is the part that the canceller takes for SI."""
        if self._room is None or (beams := block.beams) is None or block.clipped or not block.symbols.any():
            return
        if beams.id > self._heard_id:
            self._heard_id = beams.id
            self._room.hear(beams, self._heard_w(block).sum(0))
        if self._cover is not None and beams.id == self._cover[0].id:
            self._cover[1].hear(self._heard_w(block), si_w)

    def holds(self, plan: Plan) -> bool:
        """Whether the last design that was sent is this one, under the present limits."""
        return self._designed is not None and self._designed[0] is plan

    def send_design(self, plan: Plan, picture: Picture, at: int) -> int:
        """Returns the block from which it holds. It keeps its id, so that its background is kept too."""
        if self._designed is None or not self.holds(plan):
            self._designed = plan, self._finished(plan.design.beams, TRACK, plan.epoch, picture, fill=False)
        return self._front_end.set_beams(self._designed[1], at)

    def send_search(self, beams: Beams, picture: Picture, at: int) -> int:
        return self._front_end.set_beams(self._finished(beams, SEARCH, self.epoch, picture), at)

    def send_cover(self, beams: Beams, picture: Picture, at: int) -> int:
        """Beams that search and track at once. All slots are scaled alike, which their codes need."""
        table = self._finished(beams, TRACK, self.epoch, picture)
        scale = np.sqrt((power(table.precoder) / power(beams.precoder)).min())
        table = replace(table, precoder=scale * beams.precoder)
        self._cover = table, Leveller(self._limits_w()[1], self._capabilities.full_scale_w)
        return self._front_end.set_beams(table, at)

    def level_cover(self, picture: Picture, at: int) -> None:
        """Send the cover again if what was heard under it calls for another power."""
        if self._cover is None:
            return
        table, leveller = self._cover
        sent_w = float(power(picture.radio.tx.panel.radiate(table.tx, table.precoder)).max())
        if (gain := leveller.gain(picture.time_s, HEADROOM * self._limits_w()[0] / sent_w)) != 1:
            table = replace(table, precoder=table.precoder * gain**0.5, id=self.next_id)
            self._cover, self.next_id = (table, leveller), self.next_id + 1
            self._front_end.set_beams(table, at)

    def _heard_w(self, block: Block) -> Real:
        return heard_w(block, self._frame, self._capabilities.settle)

    def _limits_w(self) -> tuple[float, float]:
        """On the power and on the SI."""
        design, capabilities = self.design, self._capabilities
        return self.gain * max_power_w(design, capabilities), self.gain * max_si_w(design, capabilities)

    def _finished(self, beams: Beams, label: str, epoch: int, picture: Picture, fill: bool = True) -> Beams:
        power_w, si_w = self._limits_w()
        margin = _SEARCH_MARGIN[picture.radio.band.wide] if label == SEARCH else 1.0
        beams = within_limits(
            beams,
            picture.radio,
            picture.coupling,
            picture.uncertainty,
            power_w,
            si_w,
            fill,
            picture.wall_coupling,
            None if self._room is None else margin * self._room.amplitude(beams),
        )
        number, self.next_id = self.next_id, self.next_id + 1
        if self.settled_id is None and epoch == self.epoch and (label == TRACK or not picture.confirmed):
            self.settled_id = number
        return replace(beams, id=number, label=label)
