"""Copies of a running loop's state, kept in a nameless temporary file so that they take no memory.

Only what this process has put there is ever unpickled. Nothing of it is stored with a recording.
"""

import hashlib
import io
import os
import pickle
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, BinaryIO, TypeAlias, cast
from weakref import WeakKeyDictionary

from twin.control.regions import Regions
from twin.control.schedule import Schedule
from twin.support.plugins import Guard

# An array of this size is worth looking for in the copy before. Most of them never change.
_SHARED_BYTES = 4096
_Extent: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Stored:
    """Where a value lies in the file."""

    at: int
    size: int


class Shelf:
    """Values are put with their `anchors`: objects that are not copied, such as files and locks.

    When a value is taken again, each anchor is replaced by the one in the same place of the new list.
    """

    def __init__(self) -> None:
        self._file = cast(BinaryIO, tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        self._room = shutil.disk_usage(tempfile.gettempdir()).free // 2
        self._arrays: dict[bytes, _Extent] = {}
        self.size = 0

    def put(self, value: object, anchors: Sequence[object] = ()) -> Stored:
        """Raises `OSError` if there is no room, and whatever `pickle` does for what it cannot copy."""
        large: list[pickle.PickleBuffer] = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if small := (not anchors or buffer.raw().nbytes < _SHARED_BYTES):
                return small
            large.append(buffer)
            return False

        pickled = io.BytesIO()
        pickler = _Pickler(pickled, 5, buffer_callback=in_band)
        pickler.places = {id(anchor): place for place, anchor in enumerate(anchors) if anchor is not None}
        pickler.dump(value)
        extents, arrays = [], dict[bytes, _Extent]()
        for buffer in large:
            digest = hashlib.sha1(buffer.raw(), usedforsecurity=False).digest()
            arrays[digest] = arrays.get(digest) or self._arrays.get(digest) or self._append(buffer.raw())
            extents.append(arrays[digest])
        self._arrays = arrays or self._arrays
        return Stored(*self._append(memoryview(pickle.dumps((pickled.getvalue(), extents)))))

    def take(self, stored: Stored, anchors: Sequence[object] = ()) -> Any:
        """A fresh copy."""
        pickled, extents = pickle.loads(self._read(stored.at, stored.size))
        unpickler = _Unpickler(io.BytesIO(pickled), buffers=[self._read(*extent) for extent in extents])
        unpickler.anchors = anchors
        return unpickler.load()

    def close(self) -> None:
        self._file.close()

    def _append(self, content: memoryview) -> _Extent:
        if self.size + len(content) > self._room:
            raise OSError("half of the temporary folder's free space is used up")
        extent = self._file.seek(0, os.SEEK_END), len(content)
        while content:
            content = content[self._file.write(content) :]
        self.size = sum(extent)
        return extent

    def _read(self, at: int, size: int) -> bytearray:
        content = bytearray(size)
        self._file.seek(at)
        cast(io.FileIO, self._file).readinto(content)
        return content


class _Pickler(pickle.Pickler):
    places: dict[int, int]

    def persistent_id(self, obj: object) -> int | None:
        return self.places.get(id(obj))

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, WeakKeyDictionary):
            return WeakKeyDictionary, (dict(obj),)
        if isinstance(obj, count):
            # Later Pythons do not pickle one. Only its text tells where it stands without moving it on.
            return count, tuple(map(int, repr(obj).removeprefix("count(").removesuffix(")").split(",")))
        if isinstance(obj, Guard):
            # A new one of the same sort, for a thread of its own, and then the old one's name and deadline.
            plain = {key: value for key, value in vars(obj).items() if isinstance(value, str | int | float)}
            return Guard, ("tracker", "imm" if obj.ours else "", 0.0), plain
        if isinstance(obj, Regions | Schedule):
            # Their iterators cannot be copied. They only choose the next beams, and a recording has its own.
            own = {key: iter(()) if isinstance(v, Iterator) else v for key, v in vars(obj).items()}
            return object.__new__, (type(obj),), own
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    anchors: Sequence[object]

    def persistent_load(self, pid: int) -> object:
        return self.anchors[pid]
