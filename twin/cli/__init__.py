"""The `fdtwin` command. Each subcommand has a module, which imports what is heavy only when it runs."""

import os
import sys

from twin.cli.signals import stop_on_signals
from twin.support.threads import ONE_THREAD

__all__ = ["main"]


def main() -> None:
    os.environ.update(ONE_THREAD)
    stop_on_signals()
    try:
        from twin.cli.output import output_fault, protect_streams, say

        protect_streams()
        from twin.cli.app import app

        words = sys.argv[1:]
        if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help", "--version")):
            words = ["gui", *words]
        try:
            app(words, prog_name="fdtwin")
        except SystemExit as ending:
            if fault := output_fault():
                say(f"Error: {fault}", err=True)
                sys.exit(ending.code or 2)
            raise
    except KeyboardInterrupt:
        sys.exit(130)
