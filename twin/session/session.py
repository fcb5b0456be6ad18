"""A controller on a front end, scored, logged and recorded, and stepped by whoever owns it."""

import logging
import os
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from hwif import Clock, FrontEnd, Truth, TruthSource
from hwif.drivers.replay import Replay
from hwif.text import printable
from twin.control import Controller
from twin.control.records import Notice, Redesign, Update
from twin.control.settings import Settings
from twin.scenario.model import Scenario
from twin.scenario.report import Bound, Report, unmet
from twin.session.log import Log
from twin.session.recent import Recent
from twin.session.recorder import Recorder
from twin.session.residual_si import ResidualSi
from twin.session.scoring import Scorer, pair
from twin.session.tap import Tap, as_stored
from twin.session.truth import TruthFilter

# Nothing is designed for a recording, so the design workers have no state that a copy would need.
_CONTROLLER_ANCHORS = ("_front_end", "front_end_lock", "_workers", "_redesigner")


@dataclass(frozen=True, eq=False)
class Batch:
    """All that one step produced. Any part may be empty."""

    updates: list[Update]
    truths: list[Truth | None]
    """One for each update; None where the front end has no truth."""
    redesigns: list[Redesign]
    notices: list[Notice]
    si_residuals_w: list[float] = field(default_factory=list)
    """For each update, the true SI that digital cancellation left. NaN without truth or a signal."""


class Session:
    """A context manager. Closing it stops the front end but leaves it open.

    `observer` is called after every step, on the thread that steps. Commands go to `controller`, but its
    redesigns and notices arrive in the batches. The last `keep_s` of blocks stay in memory, in
    `recent`, from where they can still be recorded.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        settings: Settings,
        clock: Clock,
        seed: int = 0,
        *,
        log: str | os.PathLike[str] | None = None,
        observer: Callable[[Batch], None] | None = None,
        keep_s: float = 0.0,
    ) -> None:
        self.front_end = front_end
        self._clock, self._observer = clock, observer
        self._truth_source = front_end if isinstance(front_end, TruthSource) else None
        self._log = None if log is None else Log(Path(log), clock == "realtime")
        self._truth_filter = TruthFilter()
        if settings.calibration is not None:
            settings = replace(settings, calibration=as_stored(settings.calibration))
        self._tap = Tap(front_end)
        self._recorder = Recorder(background=clock == "realtime")
        self.recent = Recent(keep_s) if keep_s > 0 else None
        self._residual_si = ResidualSi()
        self._scorer = Scorer()
        # Whole periods are counted, as a sum of their lengths would gather rounding errors.
        self._earlier_s, self._periods, self._blocks_per_s = 0.0, 0, 1.0
        self._began: float | None = None
        self._wall_s = 0.0
        with ExitStack() as stack:
            stack.enter_context(threadpool_limits(1))
            if self._log is not None:
                stack.callback(_close_log, self._log)
            # Finished after the controller, so that TX does not stay on while the disk is waited for.
            stack.callback(self._recorder.close)
            self.controller = stack.enter_context(Controller(self._tap, settings, clock, seed))
            self._resources = stack.pop_all()

    @property
    def sim_s(self) -> float:
        """Device time covered, lost blocks included, but not the time for which the link was down."""
        return self._earlier_s + self._periods / self._blocks_per_s

    @property
    def recording(self) -> Path | None:
        """The metadata file of the recording that is being made."""
        return self._recorder.path

    @property
    def recording_error(self) -> str:
        """Why the latest recording ended by itself; empty if it did not. A warning says so too."""
        return self._recorder.error

    def record(
        self, name: str | os.PathLike[str], *, scenario: Scenario | None = None, overwrite: bool = False
    ) -> Path:
        """Record from the next block on, and return the metadata file's path. Raises `InputError`."""
        return self._recorder.begin(name, scenario, overwrite)

    def stop_recording(self) -> None:
        """Returns when the files are whole. Harmless when there is no recording."""
        self._recorder.end().result()

    def stop_recording_nowait(self) -> Future[str]:
        """For a loop that must not wait for the disk. `close` still waits for it.

        The future gives `recording_error` once the files are whole.
        """
        return self._recorder.end()

    def note_command(self, text: str) -> None:
        """Record what an operator has done, in words. A replay gives it as a notice."""
        self._tap.commands.append(printable(text))

    def anchors(self) -> list[object]:
        """What a copy of `state` must refer to and not copy, since it holds files, locks or threads."""
        held = [vars(self.controller)[name] for name in _CONTROLLER_ANCHORS]
        own = (self._tap, self._log, self._recorder, self.recent, self._resources, self._observer)
        return [self, self.front_end, self.controller, *held, *own]

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """All that the blocks so far have made of the session and its controller. It is not a copy."""
        fixed = ("_log", "recent", "_observer")
        return (
            {name: value for name, value in vars(self).items() if name not in fixed},
            {name: value for name, value in vars(self.controller).items() if name not in _CONTROLLER_ANCHORS},
        )

    def restore(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        """Take up a copy of a `state`. The caller puts the front end, a recording, back to the same place."""
        vars(self).update(state[0])
        vars(self.controller).update(state[1], tx_on=self.controller.tx_on)
        self._tap.jumped = True
        if self._began is not None:
            self._began = time.perf_counter() - self._wall_s

    def step(self, timeout_s: float = 0.05, max_blocks: int | None = None) -> Batch:
        """One `Controller.step`, which it waits and raises like."""
        controller = self.controller
        truths: list[Truth | None] = []
        try:
            updates = controller.step(timeout_s, max_blocks)
            if updates and self._truth_source:
                with controller.front_end_lock:
                    given = self._truth_source.read_truth()
                truths = self._truth_filter.clean(given, [update.block for update in updates])
        finally:
            # Blocks on which the controller fails are the ones most worth having.
            known = [truth for truth in truths if truth is not None]
            capture = self._tap.take()
            self._recorder.save(capture, known, controller.settings)
            if capture is not None and self.recent is not None:
                self.recent.add(capture, known, controller.settings)
        notices = (
            controller.take_notices() + self._recorder.take_notices() + self._truth_filter.take_notices()
        )
        if updates and isinstance(self.front_end, Replay):
            commands, time_s = self.front_end.take_commands(), updates[0].block.time_s
            notices = [Notice(time_s, f"Operator: {text}") for text in commands] + notices
        truths = truths or [None] * len(updates)
        residuals_w = [
            self._residual_si.measure_w(update, {} if truth is None else truth.values)
            for update, truth in zip(updates, truths, strict=True)
        ]
        batch = Batch(updates, truths, controller.take_redesigns(), notices, residuals_w)
        if updates:
            self._score(batch)
        for redesign in batch.redesigns:
            self._scorer.add_redesign(redesign)
        if self._observer is not None:
            self._observer(batch)
        return batch

    def report(self, expect: Mapping[str, Bound] | None = None) -> Report:
        """The figures so far, held against a scenario's `expect`."""
        report = self._scorer.report(self.sim_s, self._wall_s)
        loss = (self._log.loss,) if self._log is not None and self._log.loss else ()
        return replace(report, unmet=(*unmet(report, expect or {}), *loss))

    def close(self) -> None:
        try:
            self._resources.close()
        finally:
            if self.recent is not None:
                self.recent.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _score(self, batch: Batch) -> None:
        now = time.perf_counter()
        frame, capabilities = self.controller.frame, self.controller.capabilities
        assert frame is not None
        assert capabilities is not None
        if frame.blocks_per_s != self._blocks_per_s:
            self._earlier_s, self._periods, self._blocks_per_s = self.sim_s, 0, frame.blocks_per_s
        half_block_s = frame.symbols / capabilities.sample_rate_hz / 2
        max_peb_m = self.controller.settings.design.max_peb_m
        people = self.controller.settings.sensing.target_model == "person"
        for update, truth, residual_w in zip(batch.updates, batch.truths, batch.si_residuals_w, strict=True):
            values = {} if truth is None else truth.values
            pairing = pair(update, values, people)
            self._periods += update.lost - update.missed
            self._scorer.add(self.sim_s + half_block_s, update, values, pairing, max_peb_m, residual_w)
            self._periods += 1
            if self._log is not None:
                whole = not self._log.loss
                self._log.add(update, values, pairing)
                if whole and self._log.loss:
                    text = "The log is not written in time, so blocks are left out of it. Use a faster disk."
                    batch.notices.append(Notice(update.block.time_s, text, warning=True))
        if self._began is None:
            # Both clocks start with the first block, and in real time a batch gathers before it arrives.
            gathered_s = self.sim_s if self._clock == "realtime" else 0.0
            self._began = now - max(0.0, batch.updates[-1].latency_s) - gathered_s
        self._wall_s = time.perf_counter() - self._began


def _close_log(log: Log) -> None:
    try:
        log.close(hurried=isinstance(sys.exception(), KeyboardInterrupt))
    finally:
        if log.loss:
            # No batch is left to carry a notice, and nobody need ask for the report.
            logging.getLogger("twin").warning("Warning: %s.", printable(log.loss))
