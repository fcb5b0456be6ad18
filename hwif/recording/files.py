"""The three files of a recording."""

import os
from pathlib import Path
from typing import NamedTuple, Self

from hwif.errors import FrontEndError

_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".fdtwin-journal")


class RecordingError(FrontEndError, ValueError):
    """A recording cannot be read or written. The message names the file, the cause and the remedy."""


class Files(NamedTuple):
    meta: Path
    data: Path
    journal: Path

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> Self:
        """`name` is a path without a suffix, or that of any of the three files."""
        text = os.fspath(name)
        stem = next((text.removesuffix(suffix) for suffix in _SUFFIXES if text.endswith(suffix)), text)
        if os.path.basename(stem).strip() in ("", ".", "..") or "\0" in stem:
            raise RecordingError(f"{text!r} does not name a recording. Give a name such as runs/monday.")
        return cls(*(Path(stem + suffix) for suffix in _SUFFIXES))
