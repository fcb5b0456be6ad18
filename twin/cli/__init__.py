"""The `fdtwin` command. Each subcommand has a module, which imports what is heavy only when it runs."""

import os
import signal
import sys

from twin.threads import ONE_THREAD

__all__ = ["main"]


def main() -> None:
    os.environ.update(ONE_THREAD)
    # Every way of being told to stop unwinds like Ctrl-C, so that TX goes off and the children end.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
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
