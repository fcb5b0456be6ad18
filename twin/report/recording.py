"""The report of a whole recording, which is processed again for it."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from hwif.recording import Files
from twin.control.checks import fitted_sensing
from twin.errors import InputError
from twin.report.history import History
from twin.report.page import Run, check_page, local_time, recording_name, write_page
from twin.scenario.report import figures_of
from twin.session import Alignment, Session
from twin.session.recorded import CaptureRequest, Paths, Progress, Recorded
from twin.session.replaying import open_recorded
from twin.station.aggregator import Aggregator, setup_of
from twin.station.bookmarks import Bookmarks
from twin.station.records import Setup
from twin.station.traces import COLUMNS, TRUTH_COLUMNS
from twin.support.tomlfile import Overrides, parse_overrides, parse_toml

_DATETIME = re.compile(rb'"core:datetime"\s*:\s*"([\w:.+-]{1,40})"')
_PIECE_BYTES = 1 << 20


def write_report(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    overrides: Overrides = (),
    truth: Paths | None = None,
    align: bool = False,
    on_alignment: Callable[[Alignment], None] | None = None,
    progress: Progress | None = None,
) -> Path:
    """Write a recording's settings, figures, plots and events as one HTML page, and return its path.

    out: by default the recording's name with `.html`. One that exists is an error, unless `overwrite`.
    overrides, truth, align, on_alignment: as for `twin.session.replay`.
    progress: called with a stage's name, how much of it is done, and how much there is.

    Raises `InputError`. For a damaged recording it does so once the page has what was intact.
    """
    changes = dict(parse_overrides(overrides))
    capture = CaptureRequest(truth, align, changes)
    recorded, scenario, settings = open_recorded(path, capture.other_overrides)
    warnings: list[str] = []

    def aligned(alignment: Alignment) -> None:
        changes.update(alignment.overrides)
        warnings.append(
            "The capture was fitted to the tracks in time and place, which hides any constant error."
        )
        if on_alignment is not None:
            on_alignment(alignment)

    with recorded:
        reader = recorded.reader
        file_name = reader.files.meta.name
        name = recording_name(file_name)
        out = reader.files.meta.with_name(f"{name}.html") if out is None else Path(out)
        check_page(out, overwrite, [*reader.files, *capture.paths])
        if not reader.finished:
            warnings.append(
                "The recording was never finished, as after a crash. Its last moment may be missing."
            )
        capture.attach(recorded, settings, scenario.seed, warnings.append, aligned, progress)
        node, frame = reader.header.capabilities, reader.header.frame
        volume, _ = fitted_sensing(settings.sensing, node, frame)
        setup, bookmarks = setup_of(node, frame, settings), Bookmarks(reader.files.meta, reader.id)
        warnings += filter(None, [bookmarks.problem])
        with recorded.faults(), Session(recorded, settings, "lockstep", scenario.seed) as session:
            history, damage = _play(recorded, session, setup, progress)
        report, made = session.report(), _made(reader.files)
    if not report.blocks:
        raise InputError(damage or f"{path} holds no block, so there is nothing to report. Record it again.")
    if damage:
        warnings.append(f"This page ends where the recording breaks off. {damage}")
    facts = {
        "Source": f"Recording {file_name}, of {node.name}",
        "Recorded": made,
        "Run": f"{report.sim_s:.2f} s in {report.blocks:,} blocks, processed again for this page",
        "Motion capture": ", ".join(file.name for file in capture.paths),
        "Calibration": "None" if settings.calibration is None else "The one that was recorded",
    }
    tables: dict[str, dict[str, Any]] = {
        "Changed for this page": changes,
        "Design, at the start": settings.design.model_dump(mode="json"),
        "Sensing": volume.model_dump(mode="json"),
        "Scenario, as it was recorded": parse_toml(reader.header.texts.get("scenario", "")),
    }
    # These tell of this computer now, or of designs, which a replay does not make.
    replays = ("wall_s", "latency_ms_p99", "designs", "design_ms_median")
    figures = {key: value for key, value in figures_of(report).items() if key not in replays}
    run = Run(
        name,
        facts,
        setup,
        figures,
        history,
        tables,
        warnings=warnings,
        bookmarks=bookmarks.all,
    )
    write_page(run, out)
    if damage:
        raise InputError(f"{damage} {out} has what came before the damage.")
    return out


def _play(
    recorded: Recorded, session: Session, setup: Setup, progress: Progress | None
) -> tuple[History, str]:
    """The whole recording as a console would have been told it, and the damage that ended it, if any."""
    history, aggregator, blocks = History(), Aggregator(), recorded.reader.length
    aggregator.begin(setup)
    while True:
        try:
            with recorded.faults():
                batch = session.step()
        except EOFError:
            return history, ""
        except InputError as error:
            return history, str(error)
        aggregator.add(batch, session.controller.settings.design, 1 / setup.frame.blocks_per_s, setup.people)
        for topic, value in aggregator.take():
            if topic == "traces":
                history.traces.add(dict(zip(COLUMNS, value.T, strict=True)))
            elif topic == "truth_traces":
                history.truth_traces.add(dict(zip(TRUTH_COLUMNS, value.T, strict=True)))
            elif topic == "events":
                history.add_events([value])
            elif topic == "estimate":
                history.add_estimate(value)
            elif topic == "truth" and value:
                history.add_truth(value)
        if progress is not None and batch.updates and blocks:
            progress("Processing", min(aggregator.blocks, blocks), blocks)


def _made(files: Files) -> str:
    """When the first block was recorded; empty if the metadata does not say, or lies in an archive."""
    with suppress(OSError, ValueError, OverflowError), files.meta.open("rb") as file:
        # In pieces, since a copy of the whole journal may come first.
        text = b""
        while piece := file.read(_PIECE_BYTES):
            text = text[-100:] + piece
            if found := _DATETIME.search(text):
                return local_time(datetime.fromisoformat(found[1].decode()))
    return ""
