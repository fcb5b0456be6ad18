"""`fdtwin report`."""

from pathlib import Path
from typing import Annotated

import typer

from twin.cli.output import say
from twin.cli.replay import AlignOption, RecordingArgument, RecordingSetOption, TruthOption, show_alignment


def report(
    recording: RecordingArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="F.html", help="The page to write. By default NAME.html, beside the recording."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a page that exists.")] = False,
    overrides: RecordingSetOption = None,
    truth: TruthOption = None,
    align: AlignOption = False,
) -> None:
    """Write a recording's settings, figures, plots and events as one HTML page."""
    from twin.cli.progress import Bars
    from twin.report import write_report

    with Bars() as bars:
        written = write_report(
            recording,
            out,
            overwrite=overwrite,
            overrides=overrides or (),
            truth=truth,
            align=align,
            on_alignment=show_alignment,
            progress=bars,
        )
    say(f"Wrote {written}.")
