"""Standard output and error for every command: they never block or raise, and obey no foreign text."""

import atexit
import errno
import io
import logging
import math
import os
import re
import sys
from contextlib import suppress
from typing import TextIO

import typer

from hwif.text import printable
from twin.cli.signals import was_interrupted
from twin.support.spool import Spool

_LIMIT_BYTES = 1 << 20
# How long a command that was told to stop waits for a reader that takes nothing.
_PATIENCE_S = 1.0
# What a progress display needs: colours, erasing a line, moving up, hiding the cursor, and returning.
_DRAWING = re.compile(r"(\x1b\[(?:[0-9;]*m|2K|1A|\?25[hl])|\r)")
# The reader has gone, as `head` or a closed terminal does. Windows says EINVAL.
_GONE = (errno.EPIPE, errno.EIO, errno.EBADF, errno.ECONNRESET, errno.EINVAL)


def say(text: str, *, err: bool = False) -> None:
    """Print a line that may hold names or messages from anywhere."""
    typer.echo(printable(text), err=err)


class LogFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class _Stream(io.TextIOBase):
    """A last defence too: of escape sequences, only those of `_DRAWING` pass, whoever prints them."""

    encoding = "utf-8"
    errors = "replace"

    def __init__(self, descriptor: int, encoding: str, spool: Spool) -> None:
        self._descriptor, self.encoding, self.spool = descriptor, encoding, spool
        self._terminal = os.isatty(descriptor)
        self._dropped_lines = 0

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return self._terminal

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        parts = _DRAWING.split(text)
        parts[::2] = map(printable, parts[::2])
        if self._dropped_lines:
            parts.insert(0, f"\n{self._dropped_lines} lines were dropped here, because nothing read them.\n")
        if self.spool.put("".join(parts).replace("\n", os.linesep).encode(self.encoding, "replace")):
            self._dropped_lines = 0
        else:
            self._dropped_lines += text.count("\n")
        return len(text)

    def drain(self) -> None:
        patience_s = _PATIENCE_S if was_interrupted() else math.inf
        if self.spool.drain(patience_s) and self._dropped_lines:
            self.write("")
            self.spool.drain(patience_s)


def is_behind(stream: object) -> bool:
    """Whether what was written to `stream` still waits, as after Ctrl-S."""
    return isinstance(stream, _Stream) and stream.spool.backlog_bytes > 0


def protect_streams() -> None:
    """Put spools in place of this process's standard output and error, until it ends."""
    for descriptor in (0, 1, 2):
        try:
            os.fstat(descriptor)
        except OSError:
            # Or the next file or socket to be opened would take its number, and get what is printed.
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    out = _spool(1)
    # One queue for one destination keeps the order of the lines.
    err = out if os.path.sameopenfile(1, 2) else _spool(2)
    sys.stdout, sys.stderr = _stream(1, sys.stdout, out), _stream(2, sys.stderr, err)
    atexit.register(_drain, sys.stdout, sys.stderr)


def output_fault() -> str:
    """Wait for standard output, and say why it could not be written. A reader that has left is no fault."""
    stream: object = sys.stdout
    if isinstance(stream, _Stream):
        stream.drain()
        if (error := stream.spool.error) is not None and error.errno not in _GONE:
            return f"Standard output cannot be written ({error.strerror}). Send it to another place."
    return ""


def _spool(descriptor: int) -> Spool:
    return Spool(lambda: io.FileIO(descriptor, "w", closefd=False), _LIMIT_BYTES)


def _stream(descriptor: int, original: TextIO | None, spool: Spool) -> _Stream:
    return _Stream(descriptor, "utf-8" if original is None else original.encoding, spool)


def _drain(*streams: object) -> None:
    with suppress(KeyboardInterrupt):
        for stream in streams:
            if isinstance(stream, _Stream):
                stream.drain()
