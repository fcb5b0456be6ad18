"""Which code computes: no result may outlive a change to it, or come from a worker with other code."""

import hashlib
from pathlib import Path

import hwif
import twin

_NOT_COMPUTING = {"cli", "figures", "station", "_data"}


def _digest() -> str:
    """Of the files as they are now. It is the same on every operating system."""
    digest = hashlib.sha256()
    for package in (hwif, twin):
        root = Path(package.__path__[0])
        for parts in sorted(path.relative_to(root).parts for path in root.rglob("[!.]*.py")):
            if not _NOT_COMPUTING & set(parts):
                content = root.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n")
                digest.update(f"{'/'.join(parts)} {len(content)}\n".encode() + content)
    return digest.hexdigest()


LOADED = _digest()
"""Taken at import, because a process goes on running the old code after its files are replaced."""


def matches(code: str) -> bool:
    """Whether both this process and its files have the digest `code`."""
    return code == LOADED == _digest()
