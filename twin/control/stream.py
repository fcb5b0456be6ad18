"""All that lasts from one start of the front end to the next, and each batch's way through it."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hwif import Block, Capabilities, Frame, FrontEnd
from twin.control.checks import fitted_sensing, setup_warnings
from twin.control.guards import BackOff, Pace
from twin.control.planner import Planner
from twin.control.posing import max_power_w
from twin.control.records import State, Update
from twin.control.redesigner import Redesigner
from twin.control.settings import Settings
from twin.control.silence import Silence
from twin.control.sounding import SOUNDING
from twin.control.torso_planner import TorsoPlanner
from twin.physics import Band, from_dbm
from twin.physics.link import band_rates
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.sensing.pipeline import Pipeline, Sensed

# How long the warning of lost blocks stands.
_LOSS_MEMORY_S = 3.0
# The warning of ghosts outlasts several patrols, each of which may renew it.
_GHOST_MEMORY_S = 10.0
# One block should give a wide band its reference. This many leave no doubt.
_REFERENCE_BLOCKS = 10

_NO_STILL_TARGETS = (
    "Still targets cannot be sensed: their echoes are cancelled with the clutter and the unknown part of the "
    "SI. A target shows while its range changes by more than about 2 cm/s."
)
_MISFIT = "The echoes do not fit point targets, so tracks are less certain or are not given. "
# By whether the band is wide.
_MISFIT_CAUSES = {
    False: "The likely cause is a body, a wall or misaligned chains. For a room or a person, use a wide band "
    '(frame.subcarriers) with sensing.room_m, and sensing.target_model = "person". Otherwise calibrate.',
    True: 'The likely cause is a body, a wall or misaligned chains. Set sensing.target_model = "person" for '
    "people, and give sensing.room_m. Otherwise calibrate.",
}


class Stream:
    def __init__(
        self,
        front_end: FrontEnd,
        capabilities: Capabilities,
        frame: Frame,
        settings: Settings,
        redesigner: Redesigner,
        rng: np.random.Generator,
    ) -> None:
        self.capabilities, self.frame = capabilities, frame
        sensing, unfollowed = fitted_sensing(settings.sensing, capabilities, frame)
        settings, self._sensing = replace(settings, sensing=sensing), sensing
        self.hardware = HardwareEstimate(
            capabilities, front_end.si_estimate(), settings.calibration, Band.of(frame)
        )
        self.pipeline = Pipeline(capabilities, frame, settings.sensing, self.hardware)
        picture, sees_still = self.pipeline.picture, self.pipeline.sees_still
        people = settings.sensing.target_model == "person"
        self.planner = (
            TorsoPlanner(front_end, capabilities, frame, settings, picture)
            if people
            else Planner(front_end, capabilities, frame, settings, picture, sees_still, redesigner, rng)
        )
        self.pace, self._back_off = Pace(frame.blocks_per_s), BackOff(capabilities.full_scale_w)
        self._standing = setup_warnings(capabilities, frame, settings.sensing) + unfollowed
        self._standing += [] if sees_still or people else [_NO_STILL_TARGETS]
        self.silence = Silence(capabilities, frame, settings.sensing, picture)
        self.sequence = 0
        """Of the next block."""
        self.missed = 0
        """Blocks that went by before this start, until the first update has reported them."""
        self._lost_s = -math.inf
        self._heard = 0
        """Blocks with a signal in them."""

    @property
    def limits(self) -> tuple[str, ...]:
        """See `Controller.limits`."""
        found, picture = list(self._standing), self.pipeline.picture
        if picture.ue is not None and picture.ue.unreached:
            found.append(
                "The UE reports no signal, so its channel is modelled. Check the TX panel and the UE."
            )
        if not picture.referenced and self._heard > _REFERENCE_BLOCKS:
            found.append(
                "The SI is too faint to measure the chains' delay on, so no range can be given. "
                "Calibrate, or raise the power or the SI limit."
            )
        if self.pipeline.integrity.misfitting:
            found.append(_MISFIT + _MISFIT_CAUSES[picture.radio.band.wide])
        if (account := self.silence.account) is not None and account.warning:
            found.append(account.text)
        if picture.time_s - picture.guessed_s < _GHOST_MEMORY_S:
            found.append(
                "Echoes that trail a track are taken for its bounces off the walls, so a fainter target "
                "behind it may be missed, and a bounce may pass for a target. Give sensing.room_m."
            )
        if self._back_off.gain < 1:
            found.append(
                f"The power is backed off, because {self._back_off.cause}. It returns by itself once there "
                "is room. If it does not, lower the SI limit or calibrate."
            )
        if picture.time_s - self._lost_s < _LOSS_MEMORY_S:
            found.append(
                "Blocks are being lost: the oldest are dropped when the loop or the link cannot keep up. "
                "Lower frame.blocks_per_s, or close other programs."
            )
        return tuple(found)

    def process(self, blocks: Sequence[Block], arrived: float, limits_pending: bool) -> list[Update]:
        """One batch, which arrived at that `time.perf_counter`."""
        sounding = blocks[0].beams is not None and blocks[0].beams.label == SOUNDING
        if sounding:
            self._sound(blocks[0])
        sensed = self.pipeline.process([replace(b, beams=None) for b in blocks] if sounding else blocks)
        latency_s = time.perf_counter() - arrived
        self._heard += len(blocks) * (sensed.array is not None)
        if self.capabilities.steerable:
            self.planner.tables.hear(blocks[0], sensed.residual.si_analog_w)
        self._mind_the_power(blocks[0], sensed, limits_pending)
        self.silence.observe(sensed, self.pipeline.picture)
        state, (rate, bound), updates = _state(blocks[0], sensed), self._rates(sensed), []
        for index, block in enumerate(blocks):
            lost, self.sequence = max(block.sequence - self.sequence, 0), block.sequence + 1
            if lost:
                self._lost_s = block.time_s
            missed, self.missed = self.missed, 0
            updates.append(
                Update(
                    block=block,
                    state=state,
                    tracks=sensed.tracks[index],
                    fixes=sensed.fixes[index],
                    cancellation=sensed.residual.cancellations[index],
                    rate_bps_hz=rate,
                    rate_bound_bps_hz=bound,
                    si_analog_w=sensed.residual.si_analog_w,
                    si_residual_w=float(sensed.residual.power_w[index]),
                    noise_w=sensed.noise_w,
                    lost=lost + missed,
                    latency_s=latency_s,
                    missed=missed,
                )
            )
        return updates

    def _sound(self, block: Block) -> None:
        """Walls that were heard count as clutter that was declared, so still echoes are no targets."""
        found = self.planner.tables.finds_walls(
            block, self.pipeline.picture, self.hardware.noise_w(block.beams)
        )
        if found and self.pipeline.sees_still and self._sensing.still_targets is None:
            assert isinstance(self.planner, Planner)
            sensing = self._sensing.model_copy(update={"still_targets": False})
            self.pipeline = Pipeline(self.capabilities, self.frame, sensing, self.hardware)
            self.silence = Silence(self.capabilities, self.frame, sensing, self.pipeline.picture)
            self.planner.time_looks(sees_still=False)
            self._standing.append(_NO_STILL_TARGETS)

    def _rates(self, sensed: Sensed) -> tuple[float, float]:
        """The downlink's, and a matched beam's."""
        picture = self.pipeline.picture
        if picture.ue is None:
            return math.nan, math.nan
        downlink, power_w = (
            picture.ue.downlink(picture.radio.tx),
            max_power_w(self.planner.tables.design, self.capabilities),
        )
        radiated = np.zeros((1, len(downlink)), complex) if sensed.array is None else sensed.array.radiated
        return band_rates(picture.radio, downlink, picture.ue.state.position_m, radiated, power_w)

    def _mind_the_power(self, block: Block, sensed: Sensed, limits_pending: bool) -> None:
        tables, residual = self.planner.tables, sensed.residual
        if not (tables.design.back_off and self.capabilities.steerable):
            return
        leak_w = max(residual.si_analog_w**0.5 - residual.echo_share_w**0.5, 0) ** 2
        # A table that was made under an earlier, higher limit says nothing against the present one.
        over_limit = 0.0 if limits_pending else leak_w / from_dbm(tables.design.max_si_dbm)
        if self._back_off.observe(block, over_limit, tables.next_id):
            self.planner.change(tables.design, self._back_off.gain)
            if self._back_off.gain == 1:
                # What could be heard at a lower power no longer holds.
                self.silence.restart()


def _state(block: Block, sensed: Sensed) -> State:
    if block.beams is not None and not block.symbols.any():
        return State.TX_OFF
    if not (tracks := sensed.tracks[-1]):
        return State.SEARCHING
    return State.COASTING if all(track.coasting for track in tracks) else State.TRACKING
