"""Opening a driver and closing it safely, for the commands that host one."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hwif import FrontEnd
from twin.cli.options import DEFAULT_SCENARIO
from twin.errors import InputError

# How long switching off may take before another Ctrl-C is let through.
_GRACE_S = 5.0


def open_front_end(
    driver: str, scenario: str | None, config: Path | None, overrides: list[str] | None
) -> FrontEnd:
    from twin.scenario import load
    from twin.scenario.drivers import find_driver, open_driver

    if driver != "twin":
        find_driver(driver)
        if scenario is not None:
            raise InputError(f"{scenario}: only the twin takes a SCENARIO. Give {driver} --config F.toml.")
        return open_driver(driver, config, overrides or ())
    if scenario is not None and config is not None:
        raise InputError("The twin's --config is its scenario. Give SCENARIO or --config, not both.")
    return load(config or scenario or DEFAULT_SCENARIO, overrides or ()).twin()


def watts(option: str, dbm: float) -> float:
    from twin.physics import from_dbm

    if not -200 <= dbm <= 100:
        raise InputError(f"{option} is {dbm:g}; give a power from -200 to 100 dBm.")
    return from_dbm(dbm)


@contextmanager
def unhurried_exit() -> Iterator[None]:
    """A closed terminal unwinds like Ctrl-C, and a second signal does not cut switching TX off short."""
    heard = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal heard
        if time.monotonic() - heard > _GRACE_S:
            heard = time.monotonic()
            raise KeyboardInterrupt

    with ExitStack() as stack:
        for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP", "SIGQUIT"):
            number = getattr(signal, name, None)
            # nohup asks for a hang-up to be ignored.
            wanted = number is not None and signal.getsignal(number) != signal.SIG_IGN
            if number and wanted and threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield
