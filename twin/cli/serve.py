"""`fdtwin serve`."""

from contextlib import closing, suppress
from typing import Annotated

import typer

from twin.cli.options import DEFAULT_SCENARIO, ScenarioArgument, SetOption


def serve(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where to listen. A port of * takes any that is free.")
    ] = "tcp://127.0.0.1:5555",
    overrides: SetOption = None,
) -> None:
    """Serve the twin as a front end, until it is stopped."""
    from twin.scenario import load
    from twin.scenario.serving import listen

    with (
        load(scenario, overrides or ()).twin() as driver,
        closing(listen(driver, bind)) as server,
        suppress(KeyboardInterrupt),
    ):
        typer.echo(f"Serving on {server.endpoint}")
        server.serve(None)
