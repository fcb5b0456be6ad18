"""`fdtwin run`."""

from typing import Annotated

import typer

from twin.cli.options import ConnectOption, LogOption, ReportOption, ScenarioArgument, SetOption


def run(
    scenario: ScenarioArgument,
    overrides: SetOption = None,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Follow the wall clock, not lockstep.")
    ] = False,
    connect: ConnectOption = None,
    report: ReportOption = None,
    log: LogOption = None,
) -> None:
    """Play a scenario without a window, and hold the result against its expectations."""
    from twin.cli.display import Status, report_text
    from twin.scenario import load, play

    loaded = load(scenario, overrides or ())
    for warning in loaded.warnings() if connect is None else ():
        typer.echo(f"Warning: {warning}", err=True)
    with Status() as status:
        result = play(
            loaded,
            realtime=realtime,
            connect=connect,
            log=log,
            report=report,
            observer=status,
            in_process=False,
        )
    typer.echo(report_text(result, loaded))
    for sentence in result.unmet:
        typer.echo(f"Not met: {sentence}.", err=True)
    if not result.passed:
        raise typer.Exit(1)
