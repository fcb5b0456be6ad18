"""A whole scenario played in one call."""

import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hwif import Client, Clock, EndpointError, FrontEnd, FrontEndError, LinkError, client_keys
from hwif.recording import Files, RecordingError, Writer
from twin.control.records import Notice, State
from twin.errors import InputError
from twin.scenario.model import Scenario, load
from twin.scenario.report import Report
from twin.session.serving import serve_twin
from twin.session.session import Batch, Session
from twin.support.outputs import check_outputs, write_output
from twin.support.tomlfile import Overrides

RETRY_S = 15.0
_IDLE_S = 0.005


def play(
    scenario: Scenario | str | os.PathLike[str],
    *,
    overrides: Overrides = (),
    realtime: bool = False,
    connect: str | FrontEnd | None = None,
    log: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    record: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    observer: Callable[[Batch], None] | None = None,
    in_process: bool | None = None,
    retry_s: float = RETRY_S,
) -> Report:
    """Run the loop for the scenario's `duration_s` of device time, or to the end of a recording.

    connect: an endpoint, or a front end, which is left stopped but open. By default the scenario's twin.
    log, report: CSV and JSON files to write. A run that breaks off still writes what it has.
    record: the name of a recording to make. One that exists is an error, unless `overwrite`.
    observer: called after every step.
    in_process: whether the twin shares this process, which is faster. By default it does in lockstep.
    retry_s: how long to wait for a front end that has gone silent.

    Raises `InputError` for bad input, and `FrontEndError` when the link or the device fails.
    An unmet expectation raises nothing, nor does a recording that ends early: see `Report.unmet`.
    """
    scenario = load(scenario, overrides)
    log_path, report_path = (None if path is None else Path(path) for path in (log, report))
    outputs = {"--log": log_path, "--report": report_path}
    if record is not None:
        files = _recording_files(record, overwrite)
        outputs |= {f"--record's {part} file": path for part, path in files._asdict().items()}
    check_outputs(outputs, scenario.files)
    if observer is not None and connect is None and (warnings := scenario.warnings()):
        observer(Batch([], [], [], [Notice(0.0, text, warning=True) for text in warnings]))
    clock: Clock = "realtime" if realtime else "lockstep"
    with ExitStack() as stack:
        front_end = _open(stack, scenario, connect, not realtime if in_process is None else in_process)
        session = Session(front_end, scenario.settings, clock, scenario.seed, log=log, observer=observer)
        try:
            with session:
                if record is not None:
                    session.record(record, scenario=scenario, overwrite=overwrite)
                _run(session, scenario, retry_s)
        except BaseException:
            if report_path is not None and session.sim_s > 0:
                write_output(report_path, _cut_short(session, scenario).to_json().encode())
            raise
        result = session.report(scenario.expect)
        if session.recording_error:
            note = f"the recording ended early. {session.recording_error.removesuffix('.')}"
            result = replace(result, unmet=(*result.unmet, note))
        if report_path is not None:
            write_output(report_path, result.to_json().encode())
    return result


def _recording_files(name: str | os.PathLike[str], overwrite: bool) -> Files:
    """Refuses a name that is taken before anything has started."""
    try:
        return Writer(name, overwrite=overwrite).files
    except RecordingError as error:
        raise InputError(f"--record: {error}") from None


def _open(stack: ExitStack, scenario: Scenario, connect: str | FrontEnd | None, in_process: bool) -> FrontEnd:
    if isinstance(connect, FrontEnd):
        return connect
    if connect is None and in_process:
        scenario.check_trackable()
        return stack.enter_context(scenario.twin())
    endpoint = stack.enter_context(serve_twin(scenario)) if connect is None else connect
    try:
        return stack.enter_context(Client(endpoint, keys=None if connect is None else client_keys()))
    except EndpointError as error:
        raise InputError(f"--connect: {error}") from None


def _run(session: Session, scenario: Scenario, retry_s: float) -> None:
    controller = session.controller
    silent_since: float | None = None
    while True:
        blocks_per_s = (controller.frame or scenario.frame).blocks_per_s
        left = math.ceil((scenario.duration_s - session.sim_s) * blocks_per_s - 1e-6)
        if left <= 0 and session.sim_s > 0:
            return
        try:
            batch = session.step(max_blocks=max(left, 1))
        except EOFError:
            return
        except InputError as error:
            if session.sim_s > 0:
                raise
            raise type(error)(f"{scenario.source}: {error}") from None
        if batch.updates:
            silent_since = None
            continue
        silent_since = silent_since or time.monotonic()
        silent_s = time.monotonic() - silent_since
        if controller.state == State.LINK_DOWN and silent_s >= retry_s:
            raise LinkError(f"The link stayed down for {retry_s:g} s. {controller.link_error}")
        if silent_s >= max(retry_s, 2 / blocks_per_s, 1.0):
            raise FrontEndError(f"The front end answers, but sent no block for {silent_s:.0f} s. Restart it.")
        # A front end that fails at once would otherwise have this loop spin.
        time.sleep(_IDLE_S)


def _cut_short(session: Session, scenario: Scenario) -> Report:
    """The report so far, marked so that nobody takes it for a pass."""
    report = session.report(scenario.expect)
    note = f"the run broke off after {report.sim_s:g} s of {scenario.duration_s:g} s"
    return replace(report, unmet=(note, *report.unmet))
