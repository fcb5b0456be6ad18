"""`fdtwin serve`."""

import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from hwif import DEFAULT_ENDPOINT, FrontEnd, Server, load_keys
from hwif.server import check_binding
from twin.cli.options import DEFAULT_SCENARIO, SetOption
from twin.errors import InputError

# How long switching off may take before another Ctrl-C is let through.
_GRACE_S = 5.0

ConfigOption: TypeAlias = Annotated[
    Path | None, typer.Option(metavar="F.toml", help="The driver's settings.")
]


def serve(
    scenario: Annotated[
        str | None, typer.Argument(metavar="[SCENARIO]", help=f"The twin's. By default, {DEFAULT_SCENARIO}.")
    ] = None,
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where to listen. A port of * takes any that is free.")
    ] = DEFAULT_ENDPOINT,
    overrides: SetOption = None,
    driver: Annotated[
        str, typer.Option(metavar="NAME", help="twin, replay, gnuradio, or one that you have installed.")
    ] = "twin",
    config: ConfigOption = None,
    max_power_dbm: Annotated[
        float | None, typer.Option(metavar="DBM", help="Refuse more, even if the driver allows it.")
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="server.key", help="Encrypt, and admit only known clients.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow binding beyond loopback without keys.")
    ] = False,
) -> None:
    """Serve a front end, until it is stopped."""
    limit_w = None if max_power_dbm is None else watts("--max-power-dbm", max_power_dbm)
    server_keys = None if keys is None else load_keys(keys)
    # Before the driver opens, so that a slip touches no hardware.
    check_binding(bind, server_keys, insecure)
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    with unhurried_exit(), suppress(KeyboardInterrupt), ExitStack() as stack:
        front_end = stack.enter_context(open_front_end(driver, scenario, config, overrides))
        server = Server(front_end, bind, keys=server_keys, insecure=insecure, max_power_w=limit_w)
        stack.pop_all()
        with server:
            typer.echo(f"Serving on {server.endpoint}")
            server.serve()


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
