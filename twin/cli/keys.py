"""`fdtwin keys`."""

from pathlib import Path
from typing import Annotated

import typer

from hwif import make_keys
from hwif.transport.keys import KEYS_VARIABLE
from twin.cli.output import say


def keys(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the two files go.")],
) -> None:
    """Make the keys that a front end needs to be served beyond loopback."""
    server, client = make_keys(folder)
    say(f"Wrote {server}. At the front end, give it to fdtwin serve --keys.")
    say(f"Wrote {client}. At the controller, set {KEYS_VARIABLE} to its path.")
