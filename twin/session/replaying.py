"""Processing a recording again."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hwif import Clock, FrontEndError
from hwif.drivers.replay import Replay
from hwif.recording import RecordingError
from twin.control.records import Notice
from twin.control.settings import Settings
from twin.errors import InputError
from twin.scenario.model import Scenario
from twin.scenario.report import Report
from twin.session.header import recall
from twin.session.session import Batch, Session
from twin.support.outputs import check_outputs, write_output


def open_recording(path: str | os.PathLike[str]) -> tuple[Replay, Scenario, Settings]:
    """A front end that plays the recording, which the caller closes, and what it was recorded with.

    The scenario is for information: the files that it names may be gone. Raises `InputError`.
    """
    with ExitStack() as stack:
        try:
            front_end = stack.enter_context(Replay(path, same_reads=True))
        except RecordingError as error:
            raise InputError(str(error)) from None
        scenario, settings = recall(front_end.reader.header, str(front_end.reader.files.meta))
        stack.pop_all()
    return front_end, scenario, settings


def replay(
    path: str | os.PathLike[str],
    *,
    realtime: bool = False,
    log: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    observer: Callable[[Batch], None] | None = None,
) -> Report:
    """Run the sensing on a whole recording, flat out unless `realtime`. The rest is as for `play`.

    Raises `InputError` for a recording that is foreign or damaged, once the outputs have what was intact.
    """
    front_end, scenario, settings = open_recording(path)
    with front_end:
        reader = front_end.reader
        log_path, report_path = (None if output is None else Path(output) for output in (log, report))
        check_outputs({"--log": log_path, "--report": report_path}, reader.files)
        if observer is not None and not reader.finished:
            text = (
                f"{reader.files.meta} was never finished, as after a crash. Its last moment may be missing."
            )
            observer(Batch([], [], [], [Notice(0.0, text, warning=True)]))
        clock: Clock = "realtime" if realtime else "lockstep"
        session = Session(front_end, settings, clock, scenario.seed, log=log, observer=observer)
        unmet: tuple[str, ...] = ("the replay broke off before the recording's end",)
        try:
            with session:
                while True:
                    session.step()
        except EOFError:
            unmet = ()
        except RecordingError as error:
            raise InputError(str(error)) from None
        except FrontEndError as error:
            raise InputError(f"{reader.files.meta} holds what cannot be replayed. {error}") from None
        finally:
            result = session.report()
            result = replace(result, unmet=(*unmet, *result.unmet))
            if report_path is not None and result.blocks:
                write_output(report_path, result.to_json().encode())
    return result
