"""`fdtwin gui`."""

import math
import re
import threading
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from twin.cli.options import (
    DEFAULT_SCENARIO,
    ConnectOption,
    LogOption,
    ReportOption,
    ScenarioArgument,
    SetOption,
)
from twin.errors import InputError

_ANY_PORT = "tcp://127.0.0.1:*"
_RECORDINGS = (
    ".sigmf-meta",
    ".sigmf-data",
    ".fdtwin-journal",
    ".sigmf",
    ".sigmf.gz",
    ".sigmf.xz",
    ".sigmf.zip",
)


class Theme(StrEnum):
    DARK = "dark"
    LIGHT = "light"


def gui(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    overrides: SetOption = None,
    connect: ConnectOption = None,
    attach: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Only open a console, on a running controller.")
    ] = None,
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where the controller listens for consoles and scripts.")
    ] = _ANY_PORT,
    window: Annotated[bool, typer.Option(help="Without one, the status is shown in the terminal.")] = True,
    screenshot: Annotated[
        Path | None, typer.Option(metavar="F.png", help="Save the window, and exit.")
    ] = None,
    after: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Exit this long after the first block.")
    ] = None,
    theme: Annotated[Theme | None, typer.Option(help="Otherwise, the one last used.")] = None,
    size: Annotated[str | None, typer.Option(metavar="WxH", help="The window's, as in 1366x768.")] = None,
    report: ReportOption = None,
    log: LogOption = None,
) -> None:
    """Run the twin and the controller in real time, and open the console on them.

    In place of SCENARIO, a recording's .sigmf-meta file or archive is played with a timeline.
    """
    from hwif.recording import Files
    from twin.scenario import load
    from twin.station import StationError
    from twin.station.launch import operate
    from twin.station.protocol import loopback
    from twin.station.source import Source
    from twin.station.viewer import Viewer
    from twin.support.outputs import check_outputs

    if after is not None and not 0 <= after < math.inf:
        raise InputError(f"--after is {after:g}; give a number of seconds from 0 up.")
    if screenshot and not window:
        raise InputError("--screenshot needs a window; leave out --no-window.")
    after_s = 5.0 if screenshot and after is None else after
    viewer = Viewer(window, after_s, screenshot, theme, _pixels(size) if size is not None else None)
    outputs = {"--screenshot": screenshot, "--report": report, "--log": log}
    with suppress(KeyboardInterrupt):
        if attach is None and scenario.lower().endswith(_RECORDINGS):
            if connect or log:
                raise InputError(
                    f"{scenario} is a recording: leave out --connect and --log. fdtwin replay logs it."
                )
            check_outputs(outputs, [Path(scenario), *Files.of(scenario)])
            source = Source.recording(scenario, overrides or ())
            shown = operate(source, viewer, bind=bind, connect=None, report=report, log=None)
        elif attach is None:
            loaded = load(scenario, overrides or ())
            check_outputs(outputs, loaded.files)
            shown = operate(loaded, viewer, bind=bind, connect=connect, report=report, log=log)
        elif scenario != DEFAULT_SCENARIO or bind != _ANY_PORT or overrides or connect or report or log:
            raise InputError(
                "--attach only opens a console. Give SCENARIO, --set, --connect, --bind, --report and --log "
                "to the command that starts the controller."
            )
        else:
            check_outputs(outputs)
            try:
                shown = viewer.show(str(loopback(attach, bind=False)), threading.Event())
            except StationError as error:
                raise InputError(f"--attach: {error}") from None
        if not shown:
            raise typer.Exit(3)


def _pixels(size: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9][0-9]{2,3})[xX×]([1-9][0-9]{2,3})", size.strip())
    if match is None:
        raise InputError(f"--size is {size!r}; give a width and a height of 100 to 9999, as in 1366x768.")
    return int(match[1]), int(match[2])
