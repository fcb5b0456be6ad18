"""The `fdtwin` command. Each subcommand has a module, which imports what is heavy only when it runs."""

import os
import sys

from twin.cli.signals import stop_on_signals
from twin.threads import ONE_THREAD

__all__ = ["main"]


def main() -> None:
    os.environ.update(ONE_THREAD)
    stop_on_signals()
    # A Windows code page lacks some of the symbols in messages.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        from twin.cli.app import app

        words = sys.argv[1:]
        if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help", "--version")):
            words = ["gui", *words]
        app(words, prog_name="fdtwin")
    except KeyboardInterrupt:
        sys.exit(130)
