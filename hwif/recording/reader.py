"""Reading a recording, an entry at a time."""

import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hwif.recording import checks, journal, meta, storage
from hwif.recording.files import RecordingError
from hwif.recording.records import Header, Read, Start
from hwif.records import Beams, Block
from hwif.transport.codec import Codec, Record, codec, get
from hwif.transport.tables import TRUTH
from hwif.transport.wire import REPLY, Message, WireError, mistyped


class Position(NamedTuple):
    """Between two entries of one recording."""

    journal: int
    blocks: int
    started: bool
    tables: dict[int, Beams]
    ending: RecordingError | StopIteration | None


class Reader:
    """An iterator over a recording's entries, of which the first is a `Start`. A context manager.

    `name` is that of its files, or of a SigMF archive.
    Every fault is a `RecordingError`. Damage is raised when it is reached, so all before it can be used.
    """

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.blocks = 0
        """How many have been read."""
        self._ending: RecordingError | StopIteration | None = None
        with ExitStack() as stack:
            parts = storage.open_parts(name, stack)
            self.files = files = parts.files
            self._meta, self._data, self._journal = parts.meta, parts.data, parts.journal
            # The journal first: of a recording that still grows, it then never runs ahead of the samples.
            self._journal_bytes = self._journal.seek(0, os.SEEK_END)
            self._data_bytes = self._data.seek(0, os.SEEK_END)
            self._journal.seek(0)
            with self._reading(files.journal):
                self.header = self._read_header()
            self._first = self._journal.tell()
            self._block_bytes = 8 * self._meta.channels * self.header.frame.symbols
            self.rewind()
            self._files = stack.pop_all()

    @property
    def finished(self) -> bool:
        """False after a crash, and while it is still being written."""
        return self._meta.blocks is not None

    @property
    def id(self) -> str:
        """Unique to the recording, whatever its files are called."""
        return self._meta.id

    @property
    def length(self) -> int:
        """In blocks, going by the size of the dataset."""
        return self._data_bytes // self._block_bytes

    def tell(self) -> Position:
        tables = dict(self._tables.places)
        return Position(self._journal.tell(), self.blocks, self._started, tables, self._ending)

    def seek(self, position: Position) -> None:
        """Go on from where `tell` was called."""
        self._journal.seek(position.journal)
        self._data.seek(position.blocks * self._block_bytes)
        self.blocks, self._started, self._ending = position.blocks, position.started, position.ending
        self._tables.places = dict(position.tables)

    def rewind(self) -> None:
        self._journal.seek(self._first)
        self._data.seek(0)
        self.blocks, self._started = 0, False
        self._ending = None
        self._samples, self._tables = _Samples(), _Tables(self.header)
        self._columns = Record(Block, samples=self._samples, beams=self._tables)

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Start | Read:
        if self._ending is None:
            try:
                with self._reading(self.files.journal):
                    entry = self._entry()
                if entry is not None:
                    return entry
                self._check_complete()
                self._ending = StopIteration()
            except RecordingError as error:
                self._ending = error
        raise self._ending.with_traceback(None)

    @contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        try:
            with storage.reading(path):
                yield
        except WireError as error:
            raise self._damage(path, f"is damaged: {error}") from None

    def _damage(self, path: Path, problem: str) -> RecordingError:
        of = f" of {self._meta.blocks}" if self.finished else ""
        left = f"Only the first {self.blocks}{of} blocks are" if self.blocks else "No block is"
        return RecordingError(f"{path} {problem}. {left} usable. Copy the recording again.")

    def _read_header(self) -> Header:
        if not journal.MAGIC.startswith(self._journal.read(len(journal.MAGIC))):
            raise WireError("it does not start as a journal does")
        message = journal.unpack(self._journal, self._journal_bytes)
        if message is None:
            raise self._damage(self.files.journal, "is cut short: the node's description is missing")
        if get(message, "recording", str) != self._meta.id:
            raise self._damage(self.files.journal, f"belongs to another recording than {self.files.meta}")
        header: Header = get(message, "header", Header)
        checks.check_header(header)
        if (tones := header.frame.subcarriers) != self._meta.subcarriers:
            problem = f"is damaged: it states {self._meta.subcarriers} subcarriers, but there are {tones}"
            raise self._damage(self.files.meta, problem)
        if meta.channels(header) != self._meta.channels:
            problem = (
                f"is damaged: core:num_channels is {self._meta.channels}, but there are "
                f"{header.capabilities.rx.chains} chains{f' of {tones} tones' if tones > 1 else ''}"
            )
            raise self._damage(self.files.meta, problem)
        return header

    def _entry(self) -> Start | Read | None:
        while message := journal.unpack(self._journal, self._journal_bytes):
            # Other kinds are a later release's additions.
            kind = get(message, "kind", str)
            if kind == "start":
                start: Start = get(message, "start", Start)
                checks.check_start(self.header, start)
                self._started = True
                return start
            if kind == "read":
                return self._read(message)
        return None

    def _read(self, message: Message) -> Read:
        batch = message.header.get("blocks")
        count = batch.get("count") if type(batch) is dict else None
        most = max(REPLY.array_bytes // self._block_bytes, 1)
        if type(count) is not int or not 1 <= count <= most:
            raise mistyped("blocks.count", f"1 to {most}", count)
        if not self._started:
            raise WireError("blocks come before any start")
        if (self.blocks + count) * self._block_bytes > self._data_bytes:
            raise self._damage(self.files.data, "is cut short: samples are missing")
        with self._reading(self.files.data):
            content = self._data.read(count * self._block_bytes)
            if zlib.crc32(content) != message.header.get("samples_crc32"):
                raise WireError("its samples fail their checksum")
        frame = self.header.frame
        rows = np.frombuffer(content, "<c8").reshape(count, frame.symbols, -1, *frame.tone_axis)
        self._samples.rows = list(np.ascontiguousarray(rows.swapaxes(1, 2)))
        blocks = self._columns.read_batch(batch, message, "blocks")
        for block in blocks:
            checks.check_block(self.header, block)
        truths = TRUTH.read_batch(message.header.get("truth"), message, "truth")
        commands = message.header.get("commands", [])
        if type(commands) is not list or not all(type(command) is str for command in commands):
            raise mistyped("commands", "a list of texts", commands)
        self.blocks += count
        return Read(blocks, truths, tuple(commands))

    def _check_complete(self) -> None:
        # A crash leaves the journal at most one read behind the samples.
        expected = self._data_bytes // self._block_bytes - max(self.header.frame.blocks_per_s, 2)
        if self.blocks < max(expected if self._meta.blocks is None else self._meta.blocks, 1):
            raise self._damage(self.files.journal, "is cut short: symbols, beams and UE reports are missing")


class _Samples(Codec):
    """Hands over those that were read from the SigMF dataset."""

    def __init__(self) -> None:
        self.rows: list[Any] = []

    def read_column(self, data: Any, count: int, message: Message, where: str) -> list[Any]:
        return self.rows


class _Tables(Codec):
    def __init__(self, header: Header) -> None:
        self._header = header
        self.places: dict[int, Beams] = {}

    def read(self, data: Any, message: Message, where: str) -> Beams | None:
        if data is None:
            return None
        place = data.get("place") if type(data) is dict else data
        if type(place) is not int or not 0 <= place < journal.TABLE_PLACES:
            raise mistyped(where, f"a place below {journal.TABLE_PLACES}", place)
        if type(data) is dict:
            self.places[place] = codec(Beams).read(data.get("table"), message, where)
            checks.check_table(self._header, self.places[place])
        elif place not in self.places:
            raise WireError("a block's beam table is missing")
        return self.places[place]
