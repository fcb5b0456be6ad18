"""Where a recording's three parts are found: in loose files, or in a SigMF archive."""

import errno
import lzma
import mmap
import os
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO, TypeAlias, cast

from hwif.recording import meta
from hwif.recording.files import Files, RecordingError

_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_CONTENTS = (
    "the recording's description",
    "the RX chains' samples",
    "the symbols, beams, UE reports, calibration and scenario",
)
# zipfile raises RuntimeError for a password or an unknown compression, and tarfile for nested headers.
_ARCHIVE_FAULTS = (
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(OSError, EOFError, ValueError, IndexError, OverflowError, RuntimeError, MemoryError),
)
_Members: TypeAlias = dict[str, Callable[[], BinaryIO]]


@dataclass(frozen=True)
class Parts:
    files: Files
    """The file that holds each part. In an archive that is the same one."""
    meta: meta.Meta
    data: BinaryIO
    journal: BinaryIO


def open_parts(name: str | os.PathLike[str], stack: ExitStack) -> Parts:
    """`stack` closes what is opened. Raises `RecordingError`."""
    files, text = Files.of(name), os.fspath(name)
    if not os.path.exists(files.meta):
        for path in [text] if text.lower().endswith(_ARCHIVES) else [text + suffix for suffix in _ARCHIVES]:
            if os.path.isfile(path):
                return _archived(Path(path), stack)
    if not any(map(os.path.exists, files)):
        raise RecordingError(
            f"{text if text.lower().endswith(_ARCHIVES) else files.meta}: there is no such recording. "
            "Give its .sigmf-meta file or its .sigmf archive."
        )
    loose = os.path.isfile(files.journal)
    with _open(files, files.meta) as file:
        facts, copy = _describe(file, files.meta, stack, want_journal=not loose)
    data = stack.enter_context(_open(files, files.data))
    if copy is not None:
        return Parts(files._replace(journal=files.meta), facts, data, copy)
    return Parts(files, facts, data, stack.enter_context(_open(files, files.journal)))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RecordingError(f"{path} cannot be read ({error.strerror}). Check its drive.") from None


def _open(files: Files, path: Path) -> BinaryIO:
    if not os.path.isfile(path):
        raise RecordingError(
            f"{path} is missing, and with it {_CONTENTS[files.index(path)]}. "
            "Keep a recording's three files together, under one name."
        )
    with reading(path):
        return path.open("rb")


def _describe(
    file: BinaryIO, path: Path, stack: ExitStack, want_journal: bool
) -> tuple[meta.Meta, BinaryIO | None]:
    """The metadata, and its copy of the journal if that is wanted and there."""
    with reading(path):
        if not os.fstat(file.fileno()).st_size:
            return meta.decode(b"", path), None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            facts, copy = meta.decode(content, path), None
            for piece in meta.journal_copy(content, path) if want_journal else ():
                copy = copy or _scratch(stack)
                copy.write(piece)
    return facts, copy


def _scratch(stack: ExitStack) -> BinaryIO:
    return cast(BinaryIO, stack.enter_context(tempfile.TemporaryFile()))


def _archived(path: Path, stack: ExitStack) -> Parts:
    try:
        members = _members(path, stack)
        found = [name for name in members if name.endswith(".sigmf-meta") and not _hidden(name)]
        if len(found) != 1:
            raise RecordingError(f"{path} holds {len(found)} recordings. Archive each one by itself.")
        inner = Files.of(found[0])
        if (data := members.get(found[0].removesuffix("meta") + "data")) is None:
            raise RecordingError(f"{path} lacks {_CONTENTS[1]}. Archive the recording again.")
        # The sigmf package renames a recording after its archive, so a journal added later keeps its name.
        journals = [name for name in members if name.endswith(".fdtwin-journal") and not _hidden(name)]
        with members[found[0]]() as file:
            facts, journal = _describe(file, path, stack, want_journal=not journals)
        files = Files(path, path, path)
        if journals:
            journal = members[journals[0]]()
        elif journal is None:
            files = files._replace(journal=_journal_beside(path, inner))
            journal = stack.enter_context(_open(files, files.journal))
        return Parts(files, facts, data(), journal)
    except RecordingError:
        raise
    except _ARCHIVE_FAULTS as error:
        raise RecordingError(
            f"{path} cannot be read as a SigMF archive ({str(error)!r:.100}). Copy it again, or unpack it."
        ) from None


def _hidden(name: str) -> bool:
    """macOS adds such a file for each one that it archives."""
    return PurePosixPath(name).name.startswith("._")


def _journal_beside(archive: Path, inner: Files) -> Path:
    own = archive.with_name(archive.name[: archive.name.lower().rindex(".sigmf")] + ".fdtwin-journal")
    for path in (own, archive.parent / inner.journal.name):
        if os.path.isfile(path):
            return path
    raise RecordingError(
        f"{archive} lacks the journal, and with it {_CONTENTS[2]}. The sigmf package leaves that file out. "
        f"Put the recording's .fdtwin-journal file beside the archive, as {own.name}."
    )


def _members(path: Path, stack: ExitStack) -> _Members:
    """How to unpack each regular file. It goes to a nameless file, never to the path that it states."""

    def unpack(source: IO[bytes], size: int) -> BinaryIO:
        # Half, so that a small archive which unpacks to an absurd size cannot fill the disk.
        if size > shutil.disk_usage(tempfile.gettempdir()).free // 2:
            raise OSError(errno.ENOSPC, f"{size} bytes do not fit in the temporary folder")
        copy = _scratch(stack)
        with source:
            shutil.copyfileobj(source, copy)
        copy.seek(0)
        return copy

    if path.name.lower().endswith(".zip"):
        zipped = stack.enter_context(zipfile.ZipFile(path))

        def unzip(info: zipfile.ZipInfo) -> BinaryIO:
            return unpack(zipped.open(info), info.file_size)

        return {info.filename: partial(unzip, info) for info in zipped.infolist()}
    tar = stack.enter_context(tarfile.TarFile.open(path))

    def untar(info: tarfile.TarInfo) -> BinaryIO:
        return unpack(cast(BinaryIO, tar.extractfile(info)), info.size)

    return {info.name: partial(untar, info) for info in tar if info.isfile()}
