"""`fdtwin serve`."""

from contextlib import suppress
from typing import Annotated

import typer

from hwif import DEFAULT_ENDPOINT, Server
from twin.cli.options import DEFAULT_SCENARIO, ScenarioArgument, SetOption


def serve(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where to listen. A port of * takes any that is free.")
    ] = DEFAULT_ENDPOINT,
    overrides: SetOption = None,
) -> None:
    """Serve the twin as a front end, until it is stopped."""
    from twin.scenario import load

    driver = load(scenario, overrides or ()).twin()
    with Server(driver, bind) as server, suppress(KeyboardInterrupt):
        typer.echo(f"Serving on {server.endpoint}")
        server.serve()
