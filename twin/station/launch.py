"""The three processes of `fdtwin gui`. The controller is this one, and the other two end when it does."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from twin.errors import InputError
from twin.scenario import Scenario
from twin.station.output import say
from twin.station.service import Station
from twin.station.source import Source
from twin.station.viewer import Viewer


def operate(
    scenario: Scenario | Source,
    viewer: Viewer,
    *,
    bind: str,
    connect: str | None,
    report: Path | None,
    log: Path | None,
) -> bool:
    """Run in real time until the viewer ends. False if that was because it failed. A `Source` is closed."""
    stop = threading.Event()
    with ExitStack() as stack:
        # What the user can get wrong is tried before a window opens.
        source: Source | None = None
        if isinstance(scenario, Source):
            source, scenario = stack.enter_context(closing(scenario)), scenario.scenario
        elif connect is None:
            scenario.check_trackable()
        else:
            try:
                source = stack.enter_context(closing(Source.remote(scenario, connect)))
            except InputError as error:
                raise InputError(f"--connect: {error}") from None
            source.needs_arming, source.warnings = viewer.attended, tuple(scenario.warnings())
        try:
            station = stack.enter_context(Station(bind))
        except InputError as error:
            raise InputError(f"--bind: {error}") from None
        say(f"Controller at {station.endpoint}", sys.stdout)

        # The console loads while the twin does, and not while the controller is acquiring.
        pool = stack.enter_context(ThreadPoolExecutor(1, "viewer"))
        stack.callback(stop.set)
        shown = pool.submit(viewer.show, station.endpoint, stop)
        shown.add_done_callback(lambda _: stop.set())
        source = source or Source.twin(scenario)
        source.log, source.report = log, report
        try:
            station.run(source, stop)
        except InputError as error:
            raise type(error)(f"{source.playing or source.scenario.source}: {error}") from None
    return shown.result()
