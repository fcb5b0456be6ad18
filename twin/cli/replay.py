"""`fdtwin replay`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from twin.cli.options import LogOption, ReportOption

RecordingArgument: TypeAlias = Annotated[
    str, typer.Argument(metavar="NAME.sigmf-meta", help="A recording made by fdtwin.")
]
RecordingSetOption: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help=(
            "Override a sensing key, as in sensing.tracker=imm, or set truth.time_offset_s, "
            "truth.rotation_deg, truth.offset_m or a trajectory's key such as truth.body. Repeatable."
        ),
    ),
]
TruthOption: TypeAlias = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Take the targets' true paths from a motion capture. Repeatable."),
]
AlignOption: TypeAlias = Annotated[
    bool, typer.Option("--align", help="Fit and print the capture's time offset and rigid transform.")
]


def show_alignment(alignment: object) -> None:
    typer.echo(
        "Fitted the time offset and the rigid transform, which hide any constant error. To reuse them:"
    )
    typer.echo(str(alignment))


def replay(
    recording: RecordingArgument,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Keep the recorded pace, not go flat out.")
    ] = False,
    report: ReportOption = None,
    log: LogOption = None,
    overrides: RecordingSetOption = None,
    truth: TruthOption = None,
    align: AlignOption = False,
) -> None:
    """Process a recording again, and score it against its own truth or a motion capture."""
    import twin.session
    from twin.cli.display import Status, report_text
    from twin.cli.progress import Bars

    with ExitStack() as stack:
        bars, status = stack.enter_context(Bars()), Status()

        def aligned(alignment: twin.session.Alignment) -> None:
            # A terminal has room for one live display, and the fit's bar comes first.
            bars.close()
            show_alignment(alignment)
            stack.enter_context(status)

        if not align:
            stack.enter_context(status)
        result = twin.session.replay(
            recording,
            realtime=realtime,
            log=log,
            report=report,
            observer=status,
            overrides=overrides or (),
            truth=truth,
            align=align,
            on_alignment=aligned,
            progress=bars,
        )
    typer.echo(report_text(result))
