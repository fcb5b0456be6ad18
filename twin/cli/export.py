"""`fdtwin export`."""

from pathlib import Path
from typing import Annotated

import typer

from twin.cli.output import say
from twin.cli.replay import AlignOption, RecordingArgument, RecordingSetOption, TruthOption, show_alignment


def export(
    recording: RecordingArgument,
    out: Annotated[
        Path, typer.Option(metavar="F.npz", help="The file to write: .npz, .mat, .h5 or .sigmf-collection.")
    ],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")] = False,
    no_tracks: Annotated[
        bool, typer.Option("--no-tracks", help="Leave out the tracks, which take most of the time.")
    ] = False,
    first: Annotated[int, typer.Option(metavar="N", help="Start at this block, counted from 0.")] = 0,
    count: Annotated[int | None, typer.Option(metavar="N", help="Write only this many blocks.")] = None,
    overrides: RecordingSetOption = None,
    truth: TruthOption = None,
    align: AlignOption = False,
) -> None:
    """Write a recording for NumPy, MATLAB, HDF5 tools or a SigMF viewer."""
    import twin.session
    from twin.cli.progress import Bars

    def warn(batch: twin.session.Batch) -> None:
        bars.close()
        for notice in batch.notices:
            say(f"Warning: {notice.text}", err=True)

    with Bars() as bars:
        written = twin.session.export(
            recording,
            out,
            overwrite=overwrite,
            tracks=not no_tracks,
            first=first,
            count=count,
            overrides=overrides or (),
            truth=truth,
            align=align,
            on_alignment=show_alignment,
            progress=bars,
            observer=warn,
        )
    others = f" and its {len(written) // 2} recordings" if len(written) > 1 else ""
    say(f"Wrote {written[-1]}{others}.")
