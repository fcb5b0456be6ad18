"""From a picture of the room to beam tables: schedule ▸ search beams or designer ▸ limits ▸ front end."""

import math

import numpy as np

from hwif import Capabilities, Frame, FrontEnd
from twin.control.posing import design_period_s, pose
from twin.control.redesigner import Plan, Redesigner
from twin.control.regions import Regions
from twin.control.schedule import Look, Schedule
from twin.control.search_beams import SearchBeams
from twin.control.settings import DesignSection, Settings
from twin.control.tables import Tables
from twin.sensing.picture import Picture

# A search lasts for one batch of blocks. Where still echoes are cancelled it lasts for three, or for two
# slow blocks, since a slow target shows only from one batch to the next.
_BATCH_S, _BATCHES_A_LOOK = 0.01, 3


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
        self.tables = Tables(front_end, capabilities, frame, settings.design, first)
        self._search_beams = SearchBeams(first.radio, first.coupling, frame.slots, rng)
        self._regions = Regions(first.radio, settings.sensing, rng)
        self._load_blocks = max(1, math.ceil(capabilities.load_s * frame.blocks_per_s))
        self._sensing = settings.sensing
        self.time_looks(sees_still)
        self._free_at = 0
        """The first block for which no table has been decided."""

    def time_looks(self, sees_still: bool) -> None:
        """Start the schedule afresh, with searches as long as that kind of sensing needs."""
        frame = self._frame
        batch = math.ceil(_BATCH_S * frame.blocks_per_s)
        batches = 1 if sees_still else _BATCHES_A_LOOK if _BATCH_S * frame.blocks_per_s >= 1 else 2
        self._look_blocks = max(self._load_blocks, batches * batch)
        look_s = self._look_blocks / frame.blocks_per_s
        self._schedule = Schedule(self._regions, self._sensing, look_s, self._capabilities.load_s)

    def change(self, design: DesignSection, gain: float) -> None:
        if design != self.tables.design:
            self._redesigner.hurry()
        self.tables.change(design, gain)
        # Tables that are waiting were made under the old limits.
        self._free_at = 0

    def plan(self, picture: Picture, sequence: int, lead: int) -> None:
        """Make sure that the front end has beams for the blocks from `sequence` to `lead` beyond it."""
        if not self.tables.sounded(picture, sequence):
            return
        picture = self.tables.with_walls(picture)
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
                picture.wall_coupling,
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
