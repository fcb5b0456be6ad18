"""The control loop: read blocks, sense, and keep the beams up to date."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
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
from twin.control.chains import Precoded, Realigner
from twin.control.checks import check_power, check_settings
from twin.control.outage import Mark, missed_blocks
from twin.control.records import Notice, Redesign, State, Update
from twin.control.redesigner import Redesigner
from twin.control.settings import DesignSection, Settings
from twin.control.stream import Stream
from twin.control.supervised import Supervised
from twin.control.worker import ProcessWorker, Worker
from twin.errors import InputError, PluginError
from twin.physics import Radio
from twin.sensing import Spectra
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.support import plugins

# Blocks that span this long are processed together.
_BATCH_S = 0.01
# One read takes at most what a front end buffers.
_READ_S = 0.5
# In real time, beams are sent this far ahead: a batch, and the way there and back.
_LEAD_S = 0.015
_MAX_RECORDS = 10_000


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
        self._hardware: HardwareEstimate | None = None
        self._scheduled = 0
        self._unscheduled: dict[str, Any] = {}
        """What the schedule has replaced, for a restart to put back."""
        self.pending: frozenset[str] = frozenset()
        """The keys given to `configure` that are not yet in force at the front end."""
        self._stream: Stream | None = None
        self._realigner: Realigner | None = None
        """Of the stream, if its chains are not aligned."""
        self._mark: Mark | None = None
        """After the last block that was processed."""
        self._workers: list[Worker] = []
        self._redesigner: Redesigner | None = None
        self._notices: list[Notice] = []
        self._time_s = 0.0

    @property
    def radio(self) -> Radio | None:
        """The model in use, with any element gains that were learnt. None until first connected."""
        return None if self._hardware is None else self._hardware.radio

    @property
    def limits(self) -> tuple[str, ...]:
        """What holds the node back just now, each with its cause and what to do."""
        if self._stream is None:
            return ()
        return self._stream.limits + (self._realigner.limits if self._realigner else ())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the front end, which switches TX off, and the design workers."""
        try:
            if self._stream is not None or self._front_end.transmitting:
                self._stream = None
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
            stream = self._stream or self._start()
            rate, steerable = stream.frame.blocks_per_s, stream.capabilities.steerable
            batch = math.ceil(_BATCH_S * rate)
            # Longer batches are cheaper, which helps to catch up. A replay must be cut as its run was.
            longest, most = 2 * batch, math.ceil(_READ_S * rate)
            if self._clock == "lockstep":
                most = batch if steerable else longest
            blocks = self._front_end.read(min(most, max_blocks or most), timeout_s)
            arrived = time.perf_counter()
            limits = self.limits
            if self._clock == "realtime" and steerable:
                blocks = stream.pace.keep(blocks)
            for alike in _batches(blocks, longest):
                updates += self._process(stream, alike, arrived)
            if updates:
                self._mark = Mark(stream.sequence, rate, arrived)
                self._steer(stream, batch)
                stream.pace.spent(time.perf_counter() - arrived, len(blocks))
            for text in self.limits:
                if text not in limits:
                    self._warn(text)
        except LinkError as error:
            self._lose_link(error)
        except PluginError:
            self._abandon()
            raise
        return updates

    def take_redesigns(self) -> list[Redesign]:
        """Those finished since the last call."""
        if self._redesigner is None:
            return []
        taken, self._redesigner.finished = self._redesigner.finished, []
        return taken

    def spectra(self, maps: bool = True, track: int = 0) -> Spectra | None:
        """The MUSIC and Doppler spectra of the latest block. They are worked out only when asked for.

        They follow the track with that id, or else the oldest.
        """
        return None if self._stream is None else self._stream.pipeline.spectra(maps, track)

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
        if "designer" in keys:
            plugins.find("designer", design.designer)
        changed = {key for key in keys if getattr(design, key) != getattr(self.settings.design, key)}
        if changed:
            self.settings, self.pending = replace(self.settings, design=design), self.pending | changed
            self._notify("Set " + ", ".join(f"{key} = {keys[key]}" for key in sorted(changed)) + ".")
            if self._stream is not None:
                self._stream.planner.change(design, self._stream.planner.tables.gain)
                self._stream.silence.restart()

    def set_tx(self, on: bool) -> None:
        """The choice also holds after a reconnection. A notice says whether the front end confirmed it."""
        was_on, self.tx_on, self._tx_unconfirmed = self.tx_on, on, True
        asked = f"TX {'on' if on else 'off'} is not confirmed"
        try:
            # After a lost link, a front end in this process may still be transmitting.
            if self._stream is not None or (self._front_end.transmitting and not on):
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
        if self._stream is not None:
            try:
                self._stream.pipeline.clear()
            except PluginError as error:
                self._abandon()
                self._warn(f"TX is off. {error}")
                raise

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        """Work one of the front end's own controls."""
        self._front_end.control(name, arguments)
        if name == "pause":
            self.paused = bool(arguments.get("on", True))
        if name in ("architecture", "restart"):
            self._stream = self._mark = None
            self._front_end.forget_stream()
        if name == "restart":
            self.configure(**self._unscheduled)
            self._scheduled, self._unscheduled = 0, {}

    def _start(self) -> Stream:
        capabilities = self._front_end.capabilities()
        frame = check_settings(self.settings, capabilities, self._clock)
        if self._redesigner is None:
            lockstep = self._clock == "lockstep" or not capabilities.steerable
            self._workers = [Worker(), Worker()] if lockstep else [ProcessWorker(False), ProcessWorker(True)]
            self._redesigner = Redesigner(self._workers[0], self._workers[1], lockstep, self._warn)
        self._redesigner.forget()
        precoded = Precoded(self._front_end, capabilities)
        stream = Stream(precoded, capabilities, frame, self.settings, self._redesigner, self._rng)
        alignment = stream.hardware.alignment
        self._realigner = Realigner(self._front_end, precoded, stream, alignment) if alignment else None
        for worker in self._workers:
            worker.wait_ready()
        self.capabilities, self.frame, self._hardware = capabilities, frame, stream.hardware

        stream.sequence = self._front_end.start(frame, self._clock)
        if self._mark is not None:
            now = Mark(stream.sequence, frame.blocks_per_s, time.perf_counter())
            stream.missed = missed_blocks(
                self._mark, now, self._clock == "realtime" and capabilities.steerable
            )
        self._stream = stream
        if "pause" in capabilities.controls and not self.paused:
            # An earlier controller may have left it paused.
            with suppress(RefusedError):
                self._front_end.control("pause", {"on": False})
        if capabilities.steerable and not self._aligning():
            # The first block would otherwise have no beams, so a sounding in it delays nothing.
            stream.planner.tables.sounded(stream.pipeline.picture, stream.sequence)
        self._front_end.set_tx(self.tx_on)
        self._notify(
            f"Connected to {capabilities.name}{' again' if self.link_error else ''}.", bool(self.link_error)
        )
        if stream.missed:
            self._warn(f"{stream.missed} blocks went by while the link was down. They count as lost.")
        if self._tx_unconfirmed:
            self._confirm_tx()
        self.link_error = ""
        for text in self.limits:
            self._warn(text)
        self._enter(State.SEARCHING)
        return stream

    def _abandon(self) -> None:
        """After a plug-in's fault, TX stays off until it is asked for again."""
        self._stream, self.tx_on, self.state = None, False, State.TX_OFF
        # The link is sound, so the blocks up to the next start are not lost to it.
        self._mark = None
        with suppress(FrontEndError):
            self._front_end.stop()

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
        self._stream, self.state, self.link_error, self.paused = None, State.LINK_DOWN, str(error), False

    def _process(self, stream: Stream, blocks: Sequence[Block], arrived: float) -> list[Update]:
        explained = stream.silence.account
        excused = bool(self.pending)
        if self._realigner is not None:
            excused |= self._realigner.excuses(blocks[0].time_s)
            blocks = self._realigner.as_radiated(blocks)
        updates = stream.process(blocks, arrived, excused)
        self._time_s = blocks[-1].time_s
        if self._realigner is not None:
            self._realigner.listen(updates[-1])
            for text, warning in self._realigner.news():
                self._notify(text, warning)
        # A warning comes by way of the limits.
        if not explained and (account := stream.silence.account) and not account.warning:
            self._notify(account.text)
        self._enter(updates[-1].state)
        settled, beams = stream.planner.tables.settled_id, blocks[0].beams
        if settled is not None and beams is not None and beams.id >= settled:
            self.pending = frozenset()
        return updates

    def _steer(self, stream: Stream, batch: int) -> None:
        for time_s, keys in self.settings.schedule[self._scheduled :]:
            if time_s <= self._time_s:
                self._scheduled += 1
                self._unscheduled = {k: getattr(self.settings.design, k) for k in keys} | self._unscheduled
                self.configure(**keys)
        if not stream.capabilities.steerable:
            self.pending = frozenset()
            return
        if self._aligning():
            return
        lead = batch - 1
        if self._clock == "realtime":
            lead = math.ceil((_LEAD_S + stream.capabilities.load_s) * stream.frame.blocks_per_s)
        stream.planner.plan(stream.pipeline.picture, stream.sequence, lead)
        assert self._redesigner
        del self._redesigner.finished[:-_MAX_RECORDS]

    def _aligning(self) -> bool:
        return self._realigner is not None and self._realigner.sounding(self._time_s)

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
