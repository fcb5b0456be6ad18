"""Which beams go out next: a sweep, a probe round a track, a patrol for newcomers, or the design."""

import math
from dataclasses import replace

import numpy as np

from hwif import Beams, Capabilities, Frame, FrontEnd
from hwif.arrays import Real
from twin.control.redesigner import Plan, Redesigner
from twin.control.regions import Regions
from twin.control.search_beams import SearchBeams
from twin.control.settings import DesignSection, Settings
from twin.design import Problem, Uncertainty
from twin.physics import from_dbm
from twin.physics.link import matched_rate
from twin.sensing.pipeline import SEARCH, TRACK, Sensor
from twin.sensing.tracking.tracker import Target

_HOLD_S = 0.01
_LOST_SHARE = 0.25
# Of a search beam's power.
_UE_SHARE, _TRACKING_UE_SHARE = 0.5, 0.7
# The UE's beam also lights whatever stands at its elevation, which a probe is meant to leave dark.
_CROWDED_UE_SHARE, _CROWDED_S = 0.15, 0.3
_PATIENCE_S, _MAX_PATIENCE_S = 0.1, 8.0
# Of the matched rate. Uncalibrated elements cost power for the SI's margin, and need brighter echoes.
_RATE_FLOOR, _UNCALIBRATED_RATE_FLOOR = 0.8, 0.72
# A design lasts until its target has crossed this share of the upright beam.
_DRIFT = 0.35


class Planner:
    def __init__(
        self,
        front_end: FrontEnd,
        capabilities: Capabilities,
        frame: Frame,
        settings: Settings,
        sensor: Sensor,
        redesigner: Redesigner,
        rng: np.random.Generator,
    ) -> None:
        self._front_end, self._capabilities, self._frame = front_end, capabilities, frame
        self._sensor, self._redesigner = sensor, redesigner
        self._search_share, self._max_targets = settings.sensing.search_share, settings.sensing.max_targets
        self._slices: list[Real] = []
        self._count, self._comb_s, self._patience_s = -1, 0.0, _PATIENCE_S
        self._cover = SearchBeams(sensor.knowledge.radio, sensor.knowledge.si_channel, frame.slots, rng)
        self._regions = Regions(sensor.knowledge.radio, settings.sensing, rng)
        self._least = max(1, math.ceil(capabilities.load_s * frame.blocks_per_s))
        # Where still echoes are cancelled, a slow target shows only from one look to the next.
        looks = 1 if sensor.sees_still else 3
        self._hold = max(self._least, looks * math.ceil(_HOLD_S * frame.blocks_per_s))
        self.design: DesignSection = settings.design
        self.gain = 1.0
        """The share of the power and SI limits that may be used. Below 1 after clipping."""
        self.epoch = 0
        """Counts changes to `design`."""
        self._last_id = self._searches = 0
        self.settled_id: int | None = None
        """The first table that was made wholly under the present `design`."""
        self._sent: Plan | None = None
        self._table: Beams | None = None
        self._free_at = self._patrol_at = 0
        self._serving = self._patrolling = False

    def change(self, design: DesignSection, gain: float) -> None:
        if design != self.design:
            self.epoch, self.settled_id = self.epoch + 1, None
            self._redesigner.hurry()
        self.design, self.gain, self._sent = design, gain, None
        # Tables that are waiting were made under the old limits.
        self._free_at = 0

    @property
    def next_id(self) -> int:
        return self._last_id + 1

    @property
    def _max_si_w(self) -> float:
        return min(from_dbm(self.design.max_si_dbm), self._capabilities.full_scale_w / 2)

    @property
    def max_power_w(self) -> float:
        return min(from_dbm(self.design.max_power_dbm), self._capabilities.max_power_w)

    def plan(self, now_s: float, sequence: int, lead: int) -> None:
        """Make sure that the front end has beams for the blocks from `sequence` to `lead` beyond it."""
        self._redesigner.collect(now_s, self.design)
        live = [target for target in self._sensor.tracker.confirmed if not target.coasting(now_s)]
        self._ask(live, now_s)
        # In lockstep a design may be ready at once.
        self._redesigner.collect(now_s, self.design)
        while self._free_at <= sequence + lead and self._next(live, now_s, max(sequence, self._free_at)):
            # A controller that lags must not leave a brief search in force until it has caught up.
            if self._patrolling:
                self._next(live, now_s, self._free_at)

    def _next(self, live: list[Target], now_s: float, at: int) -> bool:
        """Send the table for block `at`, unless it is the one that is in force already."""
        targets, plan = self._sensor.tracker.targets, self._redesigner.plan
        self._patrolling = False
        if plan is not None and not plan.tracks & {target.id for target in live}:
            plan = None
        unserved = [t for t in targets if not t.coasting(now_s) and (plan is None or t.id not in plan.tracks)]
        lost = [target for target in targets if target.id and target.coasting(now_s)]
        self._consider_combing(now_s)
        # Searches take turns with the design, so that they cannot starve the tracks that there are.
        if plan is None or (self._serving and (unserved or self._slices or at >= self._patrol_at)):
            self._searches += 1
            if unserved:
                # One at a time, since echoes that share a beam and a Doppler shift are hard to part.
                points_m = self._probe(unserved[self._searches % len(unserved)])
            elif lost and self._searches % 2:
                points_m = self._probe(lost[self._searches // 2 % len(lost)])
            elif self._slices:
                points_m = self._slices.pop()
            elif plan is not None and self._searches % 4:
                points_m = self._regions.everywhere()
            else:
                points_m = self._regions.sector()
            crowded = len(targets) > 1 or self._sensor.puzzled_s > now_s - _CROWDED_S
            ue_share = _UE_SHARE if plan is None else _TRACKING_UE_SHARE
            self._search(
                points_m, at, _CROWDED_UE_SHARE if crowded and (unserved or self._slices) else ue_share
            )
            share = _LOST_SHARE if lost else self._search_share
            self._patrol_at = self._free_at + round(self._hold * (1 / max(share, 1e-12) - 1))
            self._patrolling = plan is not None
        elif plan is not self._sent or not self._serving:
            if plan is not self._sent or self._table is None:
                self._table = self._finish(plan.design.beams, TRACK, plan.epoch)
            self._sent, self._serving = plan, True
            self._free_at = self._front_end.set_beams(self._table, at) + (
                self._hold if unserved or self._slices else self._least
            )
        else:
            return False
        return True

    def _consider_combing(self, now_s: float) -> None:
        """Sweep finely after each new track, and for echoes that cannot be placed, but ever less often."""
        count = len(self._sensor.tracker.confirmed)
        allowed = count < self._max_targets and (self._search_share or not count)
        if count > self._count and count and allowed and not self._slices:
            self._slices = self._regions.slices()
        if count != self._count:
            self._count, self._patience_s = count, _PATIENCE_S
            self._comb_s = now_s + (0.02 if count else 0.2)
        if allowed and self._sensor.puzzled_s > self._comb_s and not self._slices:
            self._slices = self._regions.slices()
            self._comb_s = (
                now_s + self._patience_s + 2 * len(self._slices) * self._hold / self._frame.blocks_per_s
            )
            self._patience_s = min(2 * self._patience_s, _MAX_PATIENCE_S)

    def _probe(self, target: Target) -> Real:
        start_s = target.motion.time_s + self._capabilities.load_s + 0.01
        return self._regions.around(target.motion, start_s, 0.02 + self._hold / self._frame.blocks_per_s)

    def _search(self, points_m: Real, at: int, ue_share: float) -> None:
        beams = self._cover.beams(points_m, self._sensor.downlink(), self._uncertainty, ue_share)
        self._free_at = self._front_end.set_beams(self._finish(beams, SEARCH, self.epoch), at) + self._hold
        self._serving = False

    def _finish(self, beams: Beams, label: str, epoch: int) -> Beams:
        """Every table is checked against the limits as they are now, whoever made it and whenever."""
        power_w, si_w = self.gain * self.max_power_w, self.gain * self._max_si_w
        beams = self._cover.limit(beams, power_w, si_w, self._uncertainty, fill=label == SEARCH)
        self._last_id += 1
        in_use = label == TRACK or not self._sensor.tracker.confirmed
        if self.settled_id is None and epoch == self.epoch and in_use:
            self.settled_id = self._last_id
        return replace(beams, id=self._last_id, label=label)

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._sensor.knowledge.uncertainty

    def _ask(self, live: list[Target], now_s: float) -> None:
        if not live:
            self._redesigner.forget()
            return
        design, tracks = self.design, frozenset(target.id for target in live)
        # Turning across the upright beam, in beams a second, with an allowance for what is to come.
        turning = max(self._turning(target) for target in live)
        delay_s = self._redesigner.delay_s(design) + self._capabilities.load_s
        period_s = min(design.period_s, max(_DRIFT / (turning + 1e-9), 0.03, self._capabilities.load_s))
        # Requests fall on blocks, so one is made now if the next block would be too late.
        if not self._redesigner.due(now_s + 0.999 / self._frame.blocks_per_s, period_s, tracks):
            return
        # Beyond its period too, since the next design may be late.
        shares = np.linspace(0.1, 1.3, 3) if len(live) == 1 else np.array([0.2, 1.0])
        points_m = np.vstack([t.motion.at(now_s + delay_s + period_s * shares)[0] for t in live])
        points_m[:, 1] = points_m[:, 1].clip(0.05)
        radio = self._sensor.knowledge.radio
        downlink = self._sensor.downlink(now_s + delay_s + period_s / 2)
        if downlink is None:
            downlink = radio.tx.steering(points_m[0])
        ue, floor = self._sensor.ue, design.min_rate_bps_hz
        if floor is None:
            share = _UNCALIBRATED_RATE_FLOOR if self._uncertainty.si_element_variance else _RATE_FLOOR
            floor = share * matched_rate(downlink, self.max_power_w, radio.ue_noise_w)
        usable = self._frame.symbols * (self._frame.dwell - self._capabilities.settle) // self._frame.dwell
        problem = Problem(
            radio,
            self._sensor.knowledge.si_channel,
            downlink,
            points_m,
            np.repeat([target.reflectivity for target in live], len(shares)),
            self.max_power_w,
            self._max_si_w,
            design.max_peb_m * (1 - design.peb_margin),
            self._frame.slots,
            usable,
            floor,
            self._uncertainty,
            ue_m=None if ue.motion is None else ue.motion.mean[:3],
            ue_reflectivity=ue.reflectivity,
        )
        self._redesigner.request(problem, design, now_s, tracks, self.epoch)

    def _turning(self, target: Target) -> float:
        ahead_m = target.motion.at(target.motion.time_s + np.array([0, 0.05, 0.1]))[0]
        radio = self._sensor.knowledge.radio
        rays = ahead_m[:, None] - np.array([radio.tx.centre_m, radio.rx.centre_m])
        up = rays[..., 2] / np.linalg.norm(rays, axis=-1)
        return float(np.abs(np.diff(up, axis=0)).max() / 0.05 / self._regions.beam)
