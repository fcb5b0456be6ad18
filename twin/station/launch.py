"""The three processes of `fdtwin gui`. The controller is this one, and the other two end when it does."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from hwif import Client, EndpointError
from twin.errors import InputError
from twin.scenario import Scenario
from twin.scenario.outputs import write_output
from twin.scenario.serving import serve_twin
from twin.scenario.session import Session
from twin.station.service import Station
from twin.station.viewer import Viewer


def operate(
    scenario: Scenario,
    viewer: Viewer,
    *,
    bind: str,
    connect: str | None,
    report: Path | None,
    log: Path | None,
) -> bool:
    """Run in real time until the viewer ends. False if that was because it failed."""
    stop = threading.Event()
    with ExitStack() as stack:
        # What the user can get wrong is tried before a window opens.
        try:
            front_end = None if connect is None else stack.enter_context(Client(connect))
        except EndpointError as error:
            raise InputError(f"--connect: {error}") from None
        if front_end is None:
            scenario.check_trackable()
        try:
            station = stack.enter_context(Station(bind))
        except InputError as error:
            raise InputError(f"--bind: {error}") from None
        print(f"Controller at {station.endpoint}", flush=True)

        # The console loads while the twin does, and not while the controller is acquiring.
        pool = stack.enter_context(ThreadPoolExecutor(1, "viewer"))
        stack.callback(stop.set)
        shown = pool.submit(viewer.show, station.endpoint, stop)
        shown.add_done_callback(lambda _: stop.set())
        if front_end is None:
            front_end = stack.enter_context(Client(stack.enter_context(serve_twin(scenario))))

        session = Session(front_end, scenario.settings, "realtime", scenario.seed, log=log)
        try:
            with session:
                station.run(session, stop, scenario=Path(scenario.source).stem, front_end=front_end.endpoint)
        except InputError as error:
            raise InputError(f"{scenario.source}: {error}") from None
        finally:
            stop.set()
            if report is not None and session.sim_s > 0:
                write_output(report, session.report().to_json().encode())
    return shown.result()
