"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

DEFAULT_SCENARIO = "lab"

ScenarioArgument: TypeAlias = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or the name of a bundled one.")
]
SetOption: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a key, as in node.architecture=pcm. Repeatable."
    ),
]
ConnectOption: TypeAlias = Annotated[
    str | None,
    typer.Option(metavar="ENDPOINT", help="Use a running front end, such as tcp://127.0.0.1:5555."),
]
ReportOption: TypeAlias = Annotated[Path | None, typer.Option(metavar="F.json", help="Write the report.")]
LogOption: TypeAlias = Annotated[
    Path | None, typer.Option(metavar="F.csv", help="Write a row for each block and track.")
]
ConfigOption: TypeAlias = Annotated[
    Path | None, typer.Option(metavar="F.toml", help="The driver's settings.")
]
