"""`fdtwin serve`."""

import logging
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from hwif import DEFAULT_ENDPOINT, Server, load_keys
from hwif.transport.server import check_binding
from twin.cli.drivers import open_front_end, watts
from twin.cli.options import DEFAULT_SCENARIO, ConfigOption, SetOption
from twin.cli.output import LogFormatter, say
from twin.cli.signals import unhurried_exit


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
    handler = logging.StreamHandler()
    handler.setFormatter(LogFormatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("hwif.transport.server").setLevel(logging.INFO)
    with unhurried_exit(), suppress(KeyboardInterrupt), ExitStack() as stack:
        front_end = stack.enter_context(open_front_end(driver, scenario, config, overrides))
        server = Server(front_end, bind, keys=server_keys, insecure=insecure, max_power_w=limit_w)
        stack.pop_all()
        with server:
            say(f"Serving on {server.endpoint}")
            server.serve()
