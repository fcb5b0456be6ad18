"""Processing a recording again."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from hwif import Clock
from hwif.drivers.replay import Replay
from hwif.recording import RecordingError
from twin.control.records import Notice
from twin.control.settings import Settings
from twin.errors import InputError
from twin.scenario.model import FORMAT, Scenario
from twin.scenario.plugins import find_plugins
from twin.scenario.report import Report
from twin.sensing.settings import SensingSection
from twin.session.header import recall
from twin.session.mocap.settings import Alignment
from twin.session.recorded import CaptureRequest, Paths, Progress, Recorded, warner
from twin.session.session import Batch, Session
from twin.support.outputs import check_outputs, write_output
from twin.support.text import quoted
from twin.support.tomlfile import Overrides, parse_overrides, plain, set_key, validate


def open_recording(
    path: str | os.PathLike[str], overrides: Overrides = ()
) -> tuple[Replay, Scenario, Settings]:
    """A front end that plays the recording, which the caller closes, and what it was recorded with.

    The scenario is for information: the files that it names may be gone. `overrides` change
    `sensing.*` keys. Raises `InputError`.
    """
    return open_recorded(path, overrides)


def open_recorded(
    path: str | os.PathLike[str], overrides: Overrides, senses: bool = True
) -> tuple[Recorded, Scenario, Settings]:
    """As `open_recording`. Unless the caller `senses`, the recording's plug-ins need not be at hand."""
    with ExitStack() as stack:
        try:
            front_end = stack.enter_context(Recorded(path))
        except RecordingError as error:
            raise InputError(str(error)) from None
        meta = front_end.reader.files.meta
        scenario, settings = recall(front_end.reader.header, str(meta))
        if pairs := parse_overrides(overrides):
            sensing = _overridden(settings.sensing, pairs, str(meta))
            scenario, settings = (
                scenario.model_copy(update={"sensing": sensing}),
                replace(settings, sensing=sensing),
            )
        # Recordings are passed on as data, so no code is sought in their folder.
        # No beams are designed for a recording, so its designer need not be at hand.
        if senses:
            find_plugins(Settings(sensing=settings.sensing))
        stack.pop_all()
    return front_end, scenario, settings


def _overridden(sensing: SensingSection, pairs: Iterable[tuple[str, Any]], source: str) -> SensingSection:
    data = {"format": FORMAT, "sensing": plain(sensing)}
    for key, value in pairs:
        if not key.startswith("sensing."):
            raise InputError(
                f"{source}: {quoted(key)} cannot be set, as the samples and the beams are already recorded. "
                "Set only sensing.* keys, and truth.* keys with --truth."
            )
        set_key(data, key, value, source)
    return validate(Scenario, data, source).sensing


def replay(
    path: str | os.PathLike[str],
    *,
    realtime: bool = False,
    log: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    observer: Callable[[Batch], None] | None = None,
    overrides: Overrides = (),
    truth: Paths | None = None,
    align: bool = False,
    on_alignment: Callable[[Alignment], None] | None = None,
    progress: Progress | None = None,
) -> Report:
    """Run the sensing on a whole recording, flat out unless `realtime`. The rest is as for `play`.

    overrides: changes to `sensing.*` keys, such as another tracker, and the `truth.*` keys.
    truth: one or more trajectory files, whose bodies take the place of the recording's own true targets.
    align: whether to fit their time offset and rigid transform, for which the sensing runs twice.
    on_alignment: called with that fit. Its warnings go to `observer`, or without one to the log `twin`.
    progress: called during the fit with the stage's name, the blocks done and their total.

    Raises `InputError` for a recording that is foreign or damaged, once the outputs have what was intact.
    """
    capture = CaptureRequest(truth, align, overrides)
    front_end, scenario, settings = open_recorded(path, capture.other_overrides)
    with front_end:
        reader = front_end.reader
        log_path, report_path = (None if output is None else Path(output) for output in (log, report))
        check_outputs({"--log": log_path, "--report": report_path}, [*reader.files, *capture.paths])
        if observer is not None and not reader.finished:
            text = (
                f"{reader.files.meta} was never finished, as after a crash. Its last moment may be missing."
            )
            observer(Batch([], [], [], [Notice(0.0, text, warning=True)]))
        capture.attach(front_end, settings, scenario.seed, warner(observer), on_alignment, progress)
        clock: Clock = "realtime" if realtime else "lockstep"
        session = Session(front_end, settings, clock, scenario.seed, log=log, observer=observer)
        unmet: tuple[str, ...] = ("the replay broke off before the recording's end",)
        try:
            with front_end.faults(), session:
                while True:
                    session.step()
        except EOFError:
            unmet = ()
        finally:
            result = session.report()
            result = replace(result, unmet=(*unmet, *result.unmet))
            if report_path is not None and result.blocks:
                write_output(report_path, result.to_json().encode())
    return result
