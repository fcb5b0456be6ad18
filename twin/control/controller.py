"""The control loop: read blocks, sense, and keep the beams up to date."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Self

import numpy as np
from pydantic import ValidationError

from hwif import (
    Block,
    Capabilities,
    Clock,
    Frame,
    FrontEnd,
    FrontEndError,
    LinkError,
    RefusedError,
)
from hwif.records import run_key
from twin.control.checks import check_power, check_settings, setup_warnings
from twin.control.guards import BackOff, Pace
from twin.control.outage import Mark, missed_blocks
from twin.control.planner import Planner
from twin.control.records import Notice, Redesign, State, Update
from twin.control.redesigner import Redesigner
from twin.control.settings import DesignSection, Settings
from twin.control.supervised import Supervised
from twin.control.worker import ProcessWorker, Worker
from twin.errors import InputError
from twin.physics import Radio, downlink_rate, from_dbm
from twin.physics.link import matched_rate
from twin.sensing import Spectra
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.sensing.pipeline import Sensor

# Blocks that span this long are processed together.
_BATCH_S = 0.01
_READ_S = 0.5
_LEAD_S = 0.015
_MAX_RECORDS = 10_000
_LOSS_MEMORY_S = 3.0
_NO_STILL_TARGETS = (
    "Still targets cannot be sensed: their echoes are cancelled with the clutter and the unknown part of the "
    "SI. A target shows while its range changes by more than about 2 cm/s."
)


@dataclass(eq=False)
class _Run:
    """All that lasts from one start of the front end to the next."""

    sensor: Sensor
    planner: Planner
    sequence: int
    batch: int
    back_off: BackOff
    pace: Pace
    missed: int
    """Blocks that went by before this start, until the first update has reported them."""
    warnings: list[str]
    """Those that hold for as long as the set-up does."""
    lost_s: float = -math.inf
    """When blocks last went missing."""


class Controller:
    """Sees only what `front_end` reports. Call `step` over and over."""

    def __init__(self, front_end: FrontEnd, settings: Settings, clock: Clock, seed: int = 0) -> None:
        self._front_end, self._clock = Supervised(front_end, self._warn), clock
        self.front_end_lock = self._front_end.lock
        """Hold it to call the front end yourself: in real time, another thread may switch TX off."""
        self._rng = np.random.default_rng([seed, 2])
        self.settings = settings
        self.state = State.LINK_DOWN
        self.link_error = ""
        self.tx_on = True
        self._tx_unconfirmed = False
        self.capabilities: Capabilities | None = None
        self.frame: Frame | None = None
        self.paused = False
        """Whether this controller has paused the front end."""
        self._knowledge: HardwareEstimate | None = None
        self._scheduled = 0
        self._unscheduled: dict[str, Any] = {}
        """What the schedule has replaced, for a restart to put back."""
        self.pending: frozenset[str] = frozenset()
        """The keys given to `configure` that are not yet in force at the front end."""
        self._run: _Run | None = None
        self._mark: Mark | None = None
        """After the last block that was processed."""
        self._workers: list[Worker] = []
        self._redesigner: Redesigner | None = None
        self._notices: list[Notice] = []
        self._time_s = 0.0

    @property
    def radio(self) -> Radio | None:
        """The model in use, with any element gains that were learnt. None until first connected."""
        return None if self._knowledge is None else self._knowledge.radio

    @property
    def limits(self) -> tuple[str, ...]:
        """What holds the node back just now, each with its cause and what to do."""
        if (run := self._run) is None:
            return ()
        found = list(run.warnings)
        if run.sensor.ue.unreached:
            found.append(
                "The UE reports no signal, so its channel is modelled. Check the TX panel and the UE."
            )
        if not run.sensor.sees_still:
            found.append(_NO_STILL_TARGETS)
        if run.back_off.gain < 1:
            found.append(
                f"The power is backed off, because {run.back_off.cause}. It returns by itself once there is "
                "room. If it does not, lower the SI limit or calibrate."
            )
        if self._time_s - run.lost_s < _LOSS_MEMORY_S:
            found.append(
                "Blocks are being lost: the oldest are dropped when the loop or the link cannot keep up. "
                "Lower frame.blocks_per_s, or close other programs."
            )
        return tuple(found)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the front end, which switches TX off, and the design workers."""
        try:
            if self._run is not None or self._front_end.transmitting:
                self._run = None
                with suppress(FrontEndError):
                    self._front_end.stop()
        finally:
            self._mark = None
            while self._workers:
                self._workers.pop().close()
            self._redesigner = None

    def step(self, timeout_s: float = 0.05, max_blocks: int | None = None) -> list[Update]:
        """Read once and process what came. While the link is down, try to restore it and return []."""
        updates: list[Update] = []
        try:
            run = self._run or self._start()
            assert self.frame
            assert self.capabilities
            # Longer batches are cheaper, which helps to catch up. A replay must be cut as its run was.
            longest, most = 2 * run.batch, math.ceil(_READ_S * self.frame.blocks_per_s)
            if self._clock == "lockstep":
                most = run.batch if self.capabilities.steerable else longest
            blocks = self._front_end.read(min(most, max_blocks or most), timeout_s)
            arrived = time.perf_counter()
            limits = self.limits
            if self._clock == "realtime" and self.capabilities.steerable:
                blocks = run.pace.keep(blocks)
            for batch in _batches(blocks, longest):
                updates += self._process(run, batch, arrived)
            if updates:
                self._mark = Mark(run.sequence, self.frame.blocks_per_s, arrived)
                self._steer(run)
                run.pace.spent(time.perf_counter() - arrived, len(blocks))
            for text in self.limits:
                if text not in limits:
                    self._warn(text)
        except LinkError as error:
            self._lose_link(error)
        return updates

    def take_redesigns(self) -> list[Redesign]:
        """Those finished since the last call."""
        if self._redesigner is None:
            return []
        taken, self._redesigner.finished = self._redesigner.finished, []
        return taken

    def spectra(self) -> Spectra | None:
        """The MUSIC and Doppler spectra of the latest block. They are worked out only when asked for."""
        return None if self._run is None else self._run.sensor.spectra()

    def take_notices(self) -> list[Notice]:
        for worker in self._workers:
            for text in worker.take_warnings():
                self._warn(text)
        taken, self._notices = self._notices, []
        return taken

    def configure(self, **keys: Any) -> None:
        """Change keys of the `[design]` table. An `InputError` changes nothing."""
        try:
            design = DesignSection.model_validate(self.settings.design.model_dump() | keys)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"design.{'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
        if self.capabilities is not None and "max_power_dbm" in keys:
            check_power(design, self.capabilities)
        changed = {key for key in keys if getattr(design, key) != getattr(self.settings.design, key)}
        if changed:
            self.settings, self.pending = replace(self.settings, design=design), self.pending | changed
            self._notify("Set " + ", ".join(f"{key} = {keys[key]}" for key in sorted(changed)) + ".")
            if self._run is not None:
                self._run.planner.change(design, self._run.planner.gain)

    def set_tx(self, on: bool) -> None:
        """The choice also holds after a reconnection. A notice says whether the front end confirmed it."""
        was_on, self.tx_on, self._tx_unconfirmed = self.tx_on, on, True
        asked = f"TX {'on' if on else 'off'} is not confirmed"
        try:
            # After a lost link, a front end in this process may still be transmitting.
            if self._run is not None or (self._front_end.transmitting and not on):
                self._front_end.set_tx(on)
                self._confirm_tx()
                return
        except LinkError as error:
            self._lose_link(error)
        except FrontEndError as error:
            # A failed "on" must not take effect at some later start.
            self.tx_on = on and was_on
            self._warn(f"{asked}. {error}")
            raise
        if self.link_error:
            self._warn(f"{asked}: the link is down. It is sent once that is back. Check the transmitter.")
        else:
            self._notify(f"{asked} yet. It is sent when the front end starts.")

    def redesign_now(self) -> None:
        if self._redesigner is not None:
            self._redesigner.hurry()

    def reacquire(self) -> None:
        """Drop every track and search afresh."""
        if self._run is not None:
            self._run.sensor.tracker.targets.clear()

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        """Work one of the front end's own controls."""
        self._front_end.control(name, arguments)
        if name == "pause":
            self.paused = bool(arguments.get("on", True))
        if name in ("architecture", "restart"):
            self._run = self._mark = None
            self._front_end.forget_stream()
        if name == "restart":
            self.configure(**self._unscheduled)
            self._scheduled, self._unscheduled = 0, {}

    def _start(self) -> _Run:
        capabilities = self._front_end.capabilities()
        frame = check_settings(self.settings, capabilities, self._clock)
        warnings = setup_warnings(capabilities, self.settings.sensing)
        knowledge = HardwareEstimate(capabilities, self._front_end.si_estimate(), self.settings.calibration)
        if self._redesigner is None:
            lockstep = self._clock == "lockstep" or not capabilities.steerable
            self._workers = [Worker(), Worker()] if lockstep else [ProcessWorker(False), ProcessWorker(True)]
            self._redesigner = Redesigner(self._workers[0], self._workers[1], lockstep, self._warn)
        self._redesigner.forget()
        sensor = Sensor(capabilities, frame, self.settings.sensing, knowledge)
        planner = Planner(
            self._front_end, capabilities, frame, self.settings, sensor, self._redesigner, self._rng
        )
        for worker in self._workers:
            worker.wait_ready()
        self.capabilities, self.frame, self._knowledge = capabilities, frame, knowledge
        sequence = self._front_end.start(frame, self._clock)
        batch = math.ceil(_BATCH_S * frame.blocks_per_s)
        missed = 0
        if self._mark is not None:
            live = self._clock == "realtime" and capabilities.steerable
            missed = missed_blocks(self._mark, Mark(sequence, frame.blocks_per_s, time.perf_counter()), live)
        back_off, pace = BackOff(capabilities.full_scale_w), Pace(frame.blocks_per_s)
        self._run = _Run(sensor, planner, sequence, batch, back_off, pace, missed, warnings)
        if "pause" in capabilities.controls and not self.paused:
            # An earlier controller may have left it paused.
            with suppress(RefusedError):
                self._front_end.control("pause", {"on": False})
        self._front_end.set_tx(self.tx_on)
        self._notify(
            f"Connected to {capabilities.name}{' again' if self.link_error else ''}.", bool(self.link_error)
        )
        if missed:
            self._warn(f"{missed} blocks went by while the link was down. They count as lost.")
        if self._tx_unconfirmed:
            self._confirm_tx()
        self.link_error = ""
        for text in self.limits:
            self._warn(text)
        self._enter(State.SEARCHING)
        return self._run

    def _confirm_tx(self) -> None:
        assert self.capabilities
        self._tx_unconfirmed, word = False, "on" if self.tx_on else "off"
        if self.capabilities.steerable:
            self._notify(f"TX {word}.")
        else:
            self._notify(f"TX {word} is not confirmed: {self.capabilities.name} cannot be switched.")

    def _lose_link(self, error: LinkError) -> None:
        if self.paused:
            # No blocks go by in a pause.
            self._mark = None
        if not self.link_error:
            self._warn(f"The link is down. {error}")
        self._run, self.state, self.link_error, self.paused = None, State.LINK_DOWN, str(error), False

    def _process(self, run: _Run, blocks: Sequence[Block], arrived: float) -> list[Update]:
        sensor, first = run.sensor, blocks[0]
        sensed = sensor.process(blocks)
        latency_s = time.perf_counter() - arrived
        self._time_s = blocks[-1].time_s
        tracks = sensed.tracks[-1]
        if first.beams is not None and not first.symbols.any():
            self._enter(State.TX_OFF)
        elif not tracks:
            self._enter(State.SEARCHING)
        else:
            self._enter(State.COASTING if all(track.coasting for track in tracks) else State.TRACKING)

        rate = bound = math.nan
        if (downlink := sensor.downlink()) is not None:
            noise_w = sensor.knowledge.radio.ue_noise_w
            bound = matched_rate(downlink, run.planner.max_power_w, noise_w)
            rate = 0.0 if sensed.radiated is None else downlink_rate(downlink, sensed.radiated, noise_w)
        if self.settings.design.back_off and self.capabilities and self.capabilities.steerable:
            leak = max(sensed.si_analog_w**0.5 - sensed.doubt_w**0.5, 0) ** 2 / from_dbm(
                run.planner.design.max_si_dbm
            )
            # A table that was made under an earlier, higher limit says nothing against the present one.
            if run.back_off.observe(first, 0.0 if self.pending else leak, run.planner.next_id):
                run.planner.change(self.settings.design, run.back_off.gain)
        settled = run.planner.settled_id
        if settled is not None and first.beams is not None and first.beams.id >= settled:
            self.pending = frozenset()
        updates = []
        for index, block in enumerate(blocks):
            lost, run.sequence = max(block.sequence - run.sequence, 0), block.sequence + 1
            if lost:
                run.lost_s = block.time_s
            missed, run.missed = run.missed, 0
            updates.append(
                Update(
                    block=block,
                    state=self.state,
                    tracks=sensed.tracks[index],
                    fixes=sensed.fixes[index],
                    cancellation=sensed.cancellations[index],
                    rate_bps_hz=rate,
                    rate_bound_bps_hz=bound,
                    si_analog_w=sensed.si_analog_w,
                    si_residual_w=float(sensed.residual_w[index]),
                    noise_w=sensed.noise_w,
                    lost=lost + missed,
                    latency_s=latency_s,
                    missed=missed,
                )
            )
        return updates

    def _steer(self, run: _Run) -> None:
        assert self.capabilities
        assert self.frame
        for time_s, keys in self.settings.schedule[self._scheduled :]:
            if time_s <= self._time_s:
                self._scheduled += 1
                self._unscheduled = {k: getattr(self.settings.design, k) for k in keys} | self._unscheduled
                self.configure(**keys)
        if not self.capabilities.steerable:
            self.pending = frozenset()
            return
        lead = run.batch - 1
        if self._clock == "realtime":
            lead = math.ceil((_LEAD_S + self.capabilities.load_s) * self.frame.blocks_per_s)
        run.planner.plan(self._time_s, run.sequence, lead)
        assert self._redesigner
        del self._redesigner.finished[:-_MAX_RECORDS]

    def _enter(self, state: State) -> None:
        if state != self.state:
            self.state = state
            self._notify(f"State: {state}.")

    def _warn(self, text: str) -> None:
        self._notify(text, warning=True)

    def _notify(self, text: str, warning: bool = False) -> None:
        self._notices.append(Notice(self._time_s, text, warning))
        del self._notices[:-_MAX_RECORDS]


def _batches(blocks: Sequence[Block], size: int) -> Iterator[list[Block]]:
    """Runs of up to `size` neighbouring blocks under one table and one state of TX."""
    for _, group in groupby(enumerate(blocks), lambda numbered: run_key(*numbered)):
        alike = [block for _, block in group]
        yield from (alike[start : start + size] for start in range(0, len(alike), size))
