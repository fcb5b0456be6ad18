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
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Override a sensing key, as in sensing.tracker=imm. Repeatable.",
        ),
    ] = None,
) -> None:
    """Process a recording again."""
    import twin.session
    from twin.cli.display import Status, report_text

    with Status() as status:
        result = twin.session.replay(
            recording, realtime=realtime, log=log, report=report, observer=status, overrides=overrides or ()
        )
    typer.echo(report_text(result))
