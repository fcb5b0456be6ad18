"""A calibration in steps, while the station's loop stands aside."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hwif import Block, Capabilities, FrontEnd, FrontEndError
from twin.calibrate import Calibration, calibrate
from twin.calibrate.benefit import benefit
from twin.calibrate.procedure import SOUNDING_DBM, check_place
from twin.control.records import State
from twin.errors import InputError
from twin.session import Session
from twin.session.tap import as_stored
from twin.station.output import one_line
from twin.station.protocol import HARMLESS
from twin.station.records import CalibrationRun
from twin.station.source import Source
from twin.station.tx_gate import TxGate
from twin.support.outputs import write_output

_UNSAVED = "measured just now, and not saved"


class _CancelledError(Exception):
    """The operator has stopped the sounding."""


class Calibrator:
    """Makes, loads and clears the calibration of one session. All its methods are for the loop's thread."""

    def __init__(self, source: Source, session: Session) -> None:
        self._source, self._session, self._controller = source, session, session.controller
        self.run: CalibrationRun | None = None
        """The latest measurement, as far as it has come."""
        file = source.scenario.calibration
        self.name = "" if source.settings.calibration is None else Path(file).name if file else "recorded"
        """Of the calibration in force. Empty if there is none."""
        self._job: Future[tuple[Calibration, CalibrationRun]] | None = None
        self._result: Calibration | None = None
        self._saved: Path | None = None
        self._cancelled, self._answered = threading.Event(), threading.Event()

    @property
    def busy(self) -> bool:
        """Whether it has the front end, so that the session must not step."""
        return self._job is not None

    @property
    def terms(self) -> str:
        """What a sounding would do. Empty unless the front end radiates."""
        capabilities = self._controller.capabilities
        if not (capabilities and capabilities.radiates):
            return ""
        name, power_dbm = one_line(capabilities.name), self._power_dbm
        return f"{name} at {self._source.endpoint} radiate up to {power_dbm:g} dBm in every direction"

    def begin(self, reflector_m: Sequence[float] | None, seen: str) -> None:
        """`seen` are the `terms` that were agreed to. Raises `InputError`, having changed nothing."""
        capabilities = self._changeable()
        if self.terms and seen != self.terms:
            again = "Look, and start again." if seen and seen != HARMLESS else "Pass Status.sounding as seen."
            raise InputError(f"Calibrating makes {self.terms}, which was not agreed to. {again}")
        if reflector_m is not None:
            check_place(reflector_m)
        self._controller.close()
        self._cancelled.clear()
        self._result = self._saved = None
        self.run = CalibrationRun("sounding")
        pool = ThreadPoolExecutor(1, "calibration")
        self._job = pool.submit(self._measure, capabilities, reflector_m)
        pool.shutdown(wait=False)

    def proceed(self) -> None:
        """The reflector is in its place."""
        if not (self.run and self.run.stage == "waiting"):
            raise InputError("No calibration is waiting for a reflector.")
        self._answered.set()

    def cancel(self) -> None:
        """Returns once the front end has been told to stop, which switches TX off."""
        self._cancelled.set()
        self._answered.set()
        if self._job is not None:
            self._job.exception()

    def conclude(self) -> tuple[str, bool]:
        """Once a measurement has ended: its line for the event log, and whether that is a warning."""
        if self._job is None or not self._job.done():
            return "", False
        job, self._job = self._job, None
        if (error := job.exception()) is None:
            self._result, self.run = job.result()
            return "The calibration is measured and checked. It is not in force until you use it.", False
        if isinstance(error, _CancelledError):
            self.run = CalibrationRun("cancelled")
            return "The calibration was cancelled.", False
        self.run = CalibrationRun("failed", error=one_line(str(error) or type(error).__name__))
        return f"The calibration failed. {self.run.error}", True

    def use(self, path: str | None) -> str:
        """Put a file in force, or with None the latest measurement."""
        capabilities = self._changeable()
        calibration = self._measured() if path is None else Calibration.load(Path(path))
        calibration.check(capabilities)
        self._put(calibration, self._saved if path is None else Path(path))
        return f"A calibration is in force: {self.name}."

    def clear(self) -> str:
        self._changeable()
        self._put(None, None)
        return "No calibration is in force."

    def save(self, path: str) -> str:
        write_output(Path(path), self._measured().to_bytes())
        self._saved = Path(path)
        if self.name == _UNSAVED:
            self.name = self._saved.name
            self._source.note("calibration", {"path": path})
        return f"Saved {path}."

    @property
    def _power_dbm(self) -> float:
        return min(self._controller.settings.design.max_power_dbm, SOUNDING_DBM)

    def _measured(self) -> Calibration:
        if self._result is None:
            raise InputError("No calibration has been measured. Calibrate first, or load a file.")
        return self._result

    def _changeable(self) -> Capabilities:
        capabilities = self._controller.capabilities
        if capabilities is None or self._controller.state == State.LINK_DOWN:
            raise InputError("The front end does not answer. Calibrate once it does.")
        if not capabilities.steerable:
            raise InputError("A recording keeps the calibration that it was made with.")
        if self._session.recording:
            raise InputError("A recording holds one calibration only. Stop recording first.")
        return capabilities

    def _put(self, calibration: Calibration | None, file: Path | None) -> None:
        # The next step starts the front end again, with a new estimate of the hardware.
        self._controller.close()
        stored = None if calibration is None else as_stored(calibration)
        self._controller.settings = replace(self._controller.settings, calibration=stored)
        self._source.note("calibration", {"path": None if file is None else str(file)})
        self.name = "" if calibration is None else _UNSAVED if file is None else file.name

    def _measure(
        self, capabilities: Capabilities, reflector_m: Sequence[float] | None
    ) -> tuple[Calibration, CalibrationRun]:
        settings, front_end = self._controller.settings, _Cancellable(self._source.front_end, self._check)
        try:
            result = calibrate(
                front_end,
                reflector_m,
                None if "reflector" in capabilities.controls else self._wait,
                power_dbm=self._power_dbm,
                max_si_dbm=settings.design.max_si_dbm,
                progress=lambda share: setattr(self, "run", CalibrationRun("sounding", share)),
                frame=self._controller.frame,
            )
        finally:
            with suppress(FrontEndError):
                front_end.stop()
        assert self._controller.frame
        before, after = benefit(
            capabilities, front_end.si_estimate(), result, settings, self._controller.frame
        )
        return result, CalibrationRun(
            "done",
            1.0,
            "",
            result.tx_gains,
            result.rx_gains,
            result.tx_chain_gains,
            result.rx_chain_gains,
            result.rx_chain_delays_s,
            np.nan if result.check_residual is None else result.check_residual,
            (before.power_w, after.power_w),
            (before.peb_m, after.peb_m),
        )

    def _wait(self, there: bool) -> None:
        if there and self.run:
            self._answered.clear()
            self._check()
            self.run = replace(self.run, stage="waiting")
            self._answered.wait()
            self._check()
            self.run = replace(self.run, stage="sounding")

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise _CancelledError


class _Cancellable(TxGate):
    """Once cancelled, it neither reads nor switches TX on. `stop` always passes."""

    def __init__(self, front_end: FrontEnd, check: Callable[[], None]) -> None:
        super().__init__(front_end, lambda: False)
        self._check = check

    def set_tx(self, on: bool) -> None:
        if on:
            self._check()
        super().set_tx(on)

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._check()
        return super().read(max_blocks, timeout_s)
