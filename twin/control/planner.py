"""From a picture of the room to beam tables: schedule ▸ search beams or designer ▸ limits ▸ front end."""

import math
from dataclasses import replace

import numpy as np

from hwif import Beams, Capabilities, Frame, FrontEnd
from twin.control.limits import within_limits
from twin.control.posing import design_period_s, max_power_w, max_si_w, pose
from twin.control.redesigner import Plan, Redesigner
from twin.control.regions import Regions
from twin.control.schedule import Look, Schedule
from twin.control.search_beams import SearchBeams
from twin.control.settings import DesignSection, Settings
from twin.physics.link import power
from twin.sensing.picture import Picture
from twin.sensing.pipeline import SEARCH, TRACK

# A search lasts for one batch of blocks. Where still echoes are cancelled it lasts for three, or for two
# slow blocks, since a slow target shows only from one batch to the next.
_BATCH_S, _BATCHES_A_LOOK = 0.01, 3


class Tables:
    """Checks each table against the limits as they are now, numbers it and sends it."""

    def __init__(self, front_end: FrontEnd, capabilities: Capabilities, design: DesignSection) -> None:
        self._front_end, self._capabilities = front_end, capabilities
        self.design = design
        self.gain = 1.0
        """The share of the power and SI limits that may be used. Below 1 after clipping."""
        self.epoch = 0
        """Counts changes to `design`."""
        self.next_id = 1
        self.settled_id: int | None = None
        """The first table that was made wholly under the present `design`."""
        self._designed: tuple[Plan, Beams] | None = None

    def change(self, design: DesignSection, gain: float) -> None:
        if design != self.design:
            self.epoch, self.settled_id = self.epoch + 1, None
        self.design, self.gain, self._designed = design, gain, None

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
        return self._front_end.set_beams(replace(table, precoder=scale * beams.precoder), at)

    def _finished(self, beams: Beams, label: str, epoch: int, picture: Picture, fill: bool = True) -> Beams:
        power_w, si_w = (
            self.gain * limit(self.design, self._capabilities) for limit in (max_power_w, max_si_w)
        )
        beams = within_limits(
            beams,
            picture.radio,
            picture.coupling,
            picture.uncertainty,
            power_w,
            si_w,
            fill,
            picture.wall_coupling,
        )
        number, self.next_id = self.next_id, self.next_id + 1
        if self.settled_id is None and epoch == self.epoch and (label == TRACK or not picture.confirmed):
            self.settled_id = number
        return replace(beams, id=number, label=label)


class Planner:
    def __init__(
        self,
        front_end: FrontEnd,
        capabilities: Capabilities,
        frame: Frame,
        settings: Settings,
        first: Picture,
        sees_still: bool,
        redesigner: Redesigner,
        rng: np.random.Generator,
    ) -> None:
        self._capabilities, self._frame, self._redesigner = capabilities, frame, redesigner
        self.tables = Tables(front_end, capabilities, settings.design)
        self._search_beams = SearchBeams(first.radio, first.coupling, frame.slots, rng, first.wall_coupling)
        self._regions = Regions(first.radio, settings.sensing, rng)
        self._load_blocks = max(1, math.ceil(capabilities.load_s * frame.blocks_per_s))
        batch = math.ceil(_BATCH_S * frame.blocks_per_s)
        batches = 1 if sees_still else _BATCHES_A_LOOK if _BATCH_S * frame.blocks_per_s >= 1 else 2
        self._look_blocks = max(self._load_blocks, batches * batch)
        look_s = self._look_blocks / frame.blocks_per_s
        self._schedule = Schedule(self._regions, settings.sensing, look_s, capabilities.load_s)
        self._free_at = 0
        """The first block for which no table has been decided."""

    def change(self, design: DesignSection, gain: float) -> None:
        if design != self.tables.design:
            self._redesigner.hurry()
        self.tables.change(design, gain)
        # Tables that are waiting were made under the old limits.
        self._free_at = 0

    def plan(self, picture: Picture, sequence: int, lead: int) -> None:
        """Make sure that the front end has beams for the blocks from `sequence` to `lead` beyond it."""
        self._redesigner.collect(picture.time_s, self.tables.design)
        self._request_design(picture)
        # In lockstep a design may be ready at once.
        self._redesigner.collect(picture.time_s, self.tables.design)
        plan = self._redesigner.plan
        if plan is not None and not plan.tracks & {track.id for track in picture.live}:
            plan = None
        while self._free_at <= sequence + lead and self._send(picture, plan, max(sequence, self._free_at)):
            # A controller that lags must not leave a brief search in force until it has caught up.
            if plan is not None and self._schedule.look is not Look.DESIGN:
                self._send(picture, plan, self._free_at)

    def _send(self, picture: Picture, plan: Plan | None, at: int) -> bool:
        """Send the table for block `at`, unless it is the one that is in force already."""
        before = self._schedule.look
        designed = frozenset() if plan is None else plan.tracks
        turn = self._schedule.next(picture, designed, at / self._frame.blocks_per_s)
        if turn.points_m is not None:
            beams = self._search_beams.beams(
                turn.points_m,
                picture.downlink(),
                picture.uncertainty,
                turn.ue_share,
                turn.look is not Look.REFERENCE,
            )
            first = self.tables.send_search(beams, picture, at)
        elif plan is None or (before is Look.DESIGN and self.tables.holds(plan)):
            return False
        else:
            first = self.tables.send_design(plan, picture, at)
        self._free_at = first + (self._look_blocks if turn.brief else self._load_blocks)
        return True

    def _request_design(self, picture: Picture) -> None:
        if not (tracks := frozenset(track.id for track in picture.live)):
            self._redesigner.forget()
            return
        design, now_s, load_s = self.tables.design, picture.time_s, self._capabilities.load_s
        period_s = design_period_s(picture, design, self._regions.beam, load_s)
        # Requests fall on blocks, so one is made now if the next block would be too late.
        if self._redesigner.due(now_s + 0.999 / self._frame.blocks_per_s, period_s, tracks):
            start_s = now_s + self._redesigner.delay_s(design) + load_s
            problem = pose(picture, design, self._capabilities, self._frame, start_s, period_s)
            self._redesigner.request(problem, design, now_s, tracks, self.tables.epoch)
