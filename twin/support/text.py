"""Scenarios, settings and trajectories as text, in whatever encoding they were saved."""

import codecs
import os
import re
from pathlib import Path

from twin.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python has codecs for escapes and host names too. No file is saved in them, and some are very slow.
_NOT_FOR_FILES = ("idna", "punycode", "raw-unicode-escape", "unicode-escape", "undefined")
_MAX_RETURNS = 4
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with plain newlines.

    No code page is guessed. Bytes that are not UTF-8 stay as placeholders, which do no harm in a comment
    or a title; `undecoded` finds them in text that matters.
    """
    data = read_bytes(path, max_bytes)
    encoding = _marked_encoding(bytes(data[:4096])) or encoding
    try:
        if encoding and codecs.lookup(encoding).name in _NOT_FOR_FILES:
            raise LookupError
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is not valid {quoted(encoding or '')[1:-1]} text; save it as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(f'{path}: the encoding {encoding!r} is unknown; use one such as "cp1252".') from None
    del data
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export or save it as plain UTF-8 text.")
    # Each pass through Windows' text mode adds a carriage return to every line end.
    for _ in range(_MAX_RETURNS):
        text = text.replace("\r\n", "\n")
    return text.replace("\r", "\n")


def read_bytes(path: Path, max_bytes: int) -> bytearray:
    """The file's content. Raises `InputError` if it cannot be read or is too large."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name a file in it.")
    try:
        data, large = bytearray(), path.stat().st_size > max_bytes
        with path.open("rb") as file:
            # In pieces, since a pipe has no size and one read would reserve the whole limit.
            while not large and (piece := file.read(1 << 16)):
                data += piece
                large = len(data) > max_bytes
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the name and the folder.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}); check its name and permissions."
        ) from None
    except ValueError:
        raise InputError(
            f"{quoted(str(path))} cannot be a file's name; remove its special characters."
        ) from None
    if large:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB; shorten it.")
    return data


def undecoded(text: str) -> bool:
    """Whether `text` holds bytes of an unknown code page."""
    return _UNDECODED.search(text) is not None


def quoted(text: str, width: int = 60) -> str:
    """A user's text as a message may show it: short, and with nothing that a terminal would obey."""
    shown = "".join(char if char.isprintable() else " " if char == "\t" else "?" for char in text[:width])
    return f'"{shown}{"..." if len(text) > width else ""}"'


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[::2], data[1::2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None
