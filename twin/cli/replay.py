"""`fdtwin replay`."""

from typing import Annotated

import typer

from twin.cli.options import LogOption, ReportOption


def replay(
    recording: Annotated[str, typer.Argument(metavar="NAME.sigmf-meta", help="A recording made by fdtwin.")],
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Keep the recorded pace, not go flat out.")
    ] = False,
    report: ReportOption = None,
    log: LogOption = None,
) -> None:
    """Process a recording again."""
    import twin.scenario
    from twin.cli.display import Status, report_text

    with Status() as status:
        result = twin.scenario.replay(recording, realtime=realtime, log=log, report=report, observer=status)
    typer.echo(report_text(result))
