"""Writing a recording so that it can be opened at every moment."""

import os
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from typing import Any, Self

import numpy as np

from hwif.recording import journal, meta
from hwif.recording.captures import Captures
from hwif.recording.files import Files, RecordingError
from hwif.recording.records import Header, Read, Start
from hwif.records import Beams, Block, Capabilities, Frame
from hwif.transport import wire
from hwif.transport.codec import Codec, Record, codec
from hwif.transport.tables import TRUTH, SentTables


class Writer:
    """Give it `begin`, then starts and reads. A context manager; every failure is a `RecordingError`.

    The name is checked at once, but no file is made or replaced before the first block.
    Nothing is held back: what `add` was given has reached the operating system when it returns.
    """

    def __init__(self, name: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        self.files, self._overwrite = Files.of(name), overwrite
        _check_free(self.files, overwrite)
        self.blocks = 0
        self.header: Header | None = None
        self._id = uuid.uuid4().hex
        self._start: Start | None = None
        self._captures: Captures | None = None
        self._meta: FileIO | None = None
        self._listed = (0, 0)
        """Where the capture segments of the whole entries begin and end in the metadata."""
        self._columns = Record(Block, samples=_Elsewhere(), beams=_Tables())
        self._open: list[FileIO] = []
        self._made: list[Path] = []
        self._sizes = (0, 0)
        """Of the dataset and the journal, up to the last whole entry."""
        self._closed = False

    def begin(self, header: Header, start: Start) -> None:
        self.header, self._start = header, start

    def suits(self, capabilities: Capabilities, frame: Frame) -> bool:
        """Whether a stream like this can follow in the same recording."""
        assert self.header is not None
        return frame == self.header.frame and _encoded(capabilities) == _encoded(self.header.capabilities)

    def add(self, entry: Start | Read) -> None:
        """A failure closes the recording, with all that came before intact."""
        if self._closed or self.header is None:
            raise RecordingError(f"{self.files.meta} is not open. Call begin first, and close last.")
        if isinstance(entry, Start):
            self._start = entry
        elif entry.blocks:
            try:
                for part in _parts(self.header, entry):
                    self._append(self.header, part)
            except BaseException as error:
                # Ctrl-C too: after half an entry, the only safe step is back to the last whole one.
                with suppress(RecordingError):
                    self.close()
                if isinstance(error, OSError | wire.WireError):
                    raise self._failure(error) from None
                raise

    def close(self) -> None:
        """Mark the recording as finished. One without a block leaves no file."""
        if self._closed:
            return
        self._closed = True
        try:
            try:
                for file, size in zip(self._open, self._sizes, strict=False):
                    file.truncate(size)
                    os.fsync(file.fileno())
            finally:
                for file in self._open:
                    file.close()
                if self._meta is not None:
                    with self._meta:
                        _end_list(self._meta, self._listed[1], b"")
            if self.blocks:
                self._finish()
            else:
                for path in self._made:
                    path.unlink()
        except OSError as error:
            raise self._failure(error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _append(self, header: Header, read: Read) -> None:
        samples = _interleaved(header, read.blocks)
        entries = self._entries(header, read, zlib.crc32(samples))
        if not self._open:
            self._create()
        data, side = self._open
        sizes = (self._sizes[0] + len(samples), self._sizes[1] + len(entries))
        # A kill can cut a write anywhere, but not this, so the file always holds whole samples.
        data.truncate(sizes[0])
        _write(data, samples)
        _write(side, entries)
        self._captures = self._captures or Captures(header)
        started = self._start is not None
        listed = self._list(header, self._captures.follow(read.blocks, started, datetime.now(UTC)))
        blocks = self.blocks + len(read.blocks)
        self.blocks, self._sizes, self._listed, self._start = blocks, sizes, listed, None

    def _list(self, header: Header, segments: bytes) -> tuple[int, int]:
        """Add capture segments at once, so that a killed run's gaps are marked too."""
        begin, end = self._listed
        if self._meta is None:
            opening = b"".join(meta.opening(header, self._facts(None)))
            begin = end = len(opening)
            self._describe([opening + segments + meta.CLOSING], durable=False)
            self._made.append(self.files.meta)
            self._meta = FileIO(self.files.meta, "r+")
        elif segments:
            _end_list(self._meta, end, segments)
        return begin, end + len(segments)

    def _entries(self, header: Header, read: Read, checksum: int) -> bytes:
        parts = []
        if not self.blocks:
            parts += [journal.MAGIC, _entry("header", Header, header, recording=self._id)]
        if self._start is not None:
            parts.append(_entry("start", Start, self._start))
        arrays = wire.Writer(wire.REPLY)
        fields = {
            "kind": "read",
            "blocks": self._columns.write_batch(read.blocks, arrays, "blocks"),
            "truth": TRUTH.write_batch(read.truths, arrays, "truth"),
            "samples_crc32": checksum,
            **({"commands": list(read.commands)} if read.commands else {}),
        }
        return b"".join([*parts, journal.pack(arrays.finish(fields))])

    def _create(self) -> None:
        for path in self.files if self._overwrite else ():
            path.unlink(missing_ok=True)
        if os.path.lexists(self.files.meta):
            raise FileExistsError(0, "another recording has taken its name")
        for path in (self.files.data, self.files.journal):
            self._open.append(FileIO(path, "x"))
            self._made.append(path)

    def _facts(self, blocks: int | None) -> meta.Meta:
        assert self.header is not None
        return meta.Meta(self._id, meta.channels(self.header), blocks, self.header.frame.subcarriers)

    def _finish(self) -> None:
        if self._sizes[1] <= meta.MAX_COPIED_JOURNAL_BYTES:
            # A disk that has no room for the copy may still have room for the rest.
            with suppress(OSError):
                return self._describe(self._finished(with_journal=True), durable=True)
        self._describe(self._finished(with_journal=False), durable=True)

    def _finished(self, with_journal: bool) -> Iterator[bytes]:
        assert self.header is not None
        with ExitStack() as stack:
            copied = stack.enter_context(self.files.journal.open("rb")) if with_journal else None
            yield from meta.opening(self.header, self._facts(self.blocks), copied)
            unfinished = stack.enter_context(self.files.meta.open("rb"))
            unfinished.seek(self._listed[0])
            while piece := unfinished.read(meta.PIECE_BYTES):
                yield piece

    def _describe(self, pieces: Iterable[bytes], durable: bool) -> None:
        draft = self.files.meta.with_name(f".fdtwin-{self._id}.part")
        try:
            with FileIO(draft, "x") as file:
                for piece in pieces:
                    _write(file, piece)
                if durable:
                    os.fsync(file.fileno())
            draft.replace(self.files.meta)
        finally:
            draft.unlink(missing_ok=True)

    def _failure(self, error: OSError | wire.WireError) -> RecordingError:
        kept = f"Its first {self.blocks} blocks are kept." if self.blocks else "Nothing was recorded."
        if isinstance(error, wire.WireError):
            return RecordingError(f"{self.files.meta} cannot be written: {error}. {kept} Correct the driver.")
        return RecordingError(
            f"{self.files.meta} cannot be written ({error.strerror}). {kept} "
            "Free some space, or record elsewhere."
        )


class _Elsewhere(Codec):
    """The samples are in the SigMF dataset."""

    def write_column(self, values: Sequence[Any], writer: wire.Writer, where: str) -> Any:
        return None


class _Tables(Codec):
    """A table is written into one of a few numbered places, and blocks name the place."""

    def __init__(self) -> None:
        self._known = SentTables()
        self._keys: dict[int, int] = {}

    def write_column(self, values: Sequence[Any], writer: wire.Writer, where: str) -> Any:
        return [None if beams is None else self.write(beams, writer, where) for beams in values]

    def write(self, value: Any, writer: wire.Writer, where: str) -> Any:
        key = self._known.key(value)
        place = key % journal.TABLE_PLACES
        if self._keys.get(place) == key:
            return place
        self._keys[place] = key
        return {"place": place, "table": codec(Beams).write(value, writer, where)}


def _check_free(files: Files, overwrite: bool) -> None:
    for path in files:
        if os.path.isdir(path):
            raise RecordingError(f"{path} is a folder. Choose another name.")
        if os.path.lexists(path) and not overwrite:
            raise RecordingError(f"{path} exists already. Choose another name, or ask to --overwrite it.")
    folder = files.meta.parent
    if not os.path.isdir(folder):
        raise RecordingError(f"{files.meta}: the folder {folder} does not exist. Create it first.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
        # Fails for a name that the file system cannot hold.
        with suppress(FileNotFoundError):
            files.journal.lstat()
    except OSError as error:
        raise RecordingError(f"{files.meta} cannot be written ({error.strerror}). Choose another.") from None


def _parts(header: Header, read: Read) -> Iterator[Read]:
    """A read that is larger than a reader takes at once is stored as several."""
    most = max(wire.REPLY.array_bytes // (8 * meta.channels(header) * header.frame.symbols), 1)
    if len(read.blocks) <= most:
        yield read
        return
    for at in range(0, len(read.blocks), most):
        blocks = read.blocks[at : at + most]
        sequences = {block.sequence for block in blocks}
        truths = [truth for truth in read.truths if truth.sequence in sequences]
        yield Read(blocks, truths, () if at else read.commands)


def _interleaved(header: Header, blocks: Sequence[Block]) -> bytes:
    chains, frame = header.capabilities.rx.chains, header.frame
    shape = (chains, frame.symbols, *frame.tone_axis)
    samples = np.empty((len(blocks), frame.symbols, chains, *frame.tone_axis), "<c8")
    for row, block in zip(samples, blocks, strict=True):
        if block.samples.shape != shape:
            raise wire.mistyped("a block's samples", f"of the shape {shape}", block.samples.shape)
        row[:] = block.samples.swapaxes(0, 1)
    return samples.tobytes()


def _entry(kind: str, hint: Any, record: object, **more: str) -> bytes:
    arrays = wire.Writer(wire.REPLY)
    fields = {"kind": kind, kind: codec(hint).write(record, arrays, kind), **more}
    return journal.pack(arrays.finish(fields))


def _encoded(capabilities: Capabilities) -> bytes:
    return _entry("capabilities", Capabilities, capabilities)


def _end_list(file: FileIO, at: int, segments: bytes) -> None:
    """Make the metadata end, from `at`, with `segments`. It is whole JSON before and after each write."""
    ending = segments + meta.CLOSING
    # Spaces claim the room first, so that a full disk cannot cut the JSON short.
    while (missing := at + len(ending) - file.seek(0, os.SEEK_END)) > 0:
        file.write(b" " * missing)
    file.seek(at)
    left = memoryview(ending)
    while left:
        left = left[file.write(left) :]
    if missing:
        file.truncate()


def _write(file: FileIO, content: bytes) -> None:
    left = memoryview(content)
    while left:
        left = left[file.write(left) :]
