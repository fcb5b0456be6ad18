"""Checks on the files that a client names."""

import os
import stat
from pathlib import Path

from hwif.recording import Files
from twin.errors import InputError


def check_free(path: str, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")


def check_path(path: str | Path, *, folder: bool = False) -> None:
    """Refuse what no file can be called, and pipes and devices, which could hold the loop for good."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it holds a NUL or the like"
        raise InputError(f"{str(path)!r:.200} cannot name a file ({cause}). Choose another name.") from None
    if not (stat.S_ISREG(mode) or (folder and stat.S_ISDIR(mode))):
        raise InputError(f"{path} is a folder, a pipe or a device. Name an ordinary file.")


def check_recording(name: str) -> None:
    for path in Files.of(name):
        check_path(path)


def same_recording(name: str, meta: Path | None) -> bool:
    return meta is not None and os.path.realpath(Files.of(name).meta) == os.path.realpath(meta)
