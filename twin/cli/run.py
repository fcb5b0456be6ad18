"""`fdtwin run`."""

from typing import Annotated

import typer

from twin.cli.options import ConnectOption, LogOption, ReportOption, ScenarioArgument, SetOption
from twin.cli.output import say


def run(
    scenario: ScenarioArgument,
    overrides: SetOption = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Follow the wall clock, not lockstep.")
    ] = False,
    connect: ConnectOption = None,
    report: ReportOption = None,
    log: LogOption = None,
    record: Annotated[
        str | None, typer.Option(metavar="NAME", help="Record the stream, as NAME.sigmf-meta and two more.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a recording of that name.")] = False,
) -> None:
    """Play a scenario without a window, and hold the result against its expectations."""
    from twin.cli.display import Status, report_text
    from twin.scenario import load
    from twin.session import play

    loaded = load(scenario, overrides or ())
    with Status() as status:
        result = play(
            loaded,
            realtime=realtime,
            connect=connect,
            log=log,
            report=report,
            record=record,
            overwrite=overwrite,
            observer=status,
            in_process=False,
        )
    say(report_text(result, loaded))
    for sentence in result.unmet:
        say(f"Not met: {sentence}.", err=True)
    if not result.passed:
        raise typer.Exit(1)
