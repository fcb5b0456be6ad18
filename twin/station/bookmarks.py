"""A recording's bookmarks, in a file of their own beside it."""

import json
import math
import os
import uuid
from contextlib import suppress
from pathlib import Path

from twin.errors import InputError
from twin.station.output import one_line
from twin.station.records import Bookmark

FORMAT = 1
SUFFIX = ".fdtwin-bookmarks"
_MOST, _LONGEST_NOTE = 500, 500
# Every character of every note may take a pair of escapes.
_MAX_BYTES = 16 * _MOST * _LONGEST_NOTE
# Times are shown to the millisecond, so nearer ones cannot be told apart.
_SAME_S = 5e-4


class Bookmarks:
    """A file that cannot be understood is never written over. A change that fails raises `InputError`."""

    def __init__(self, recording: Path, recording_id: str) -> None:
        self.path = recording.with_name(recording.name.removesuffix(".sigmf-meta") + SUFFIX)
        self._id = recording_id
        self.all: tuple[Bookmark, ...] = ()
        self.problem = ""
        try:
            self.all = self._read()
        except InputError as error:
            self.problem = str(error)

    def add(self, elapsed_s: float, note: str) -> None:
        """One that is already at that time gets the new note."""
        if len(note) > _LONGEST_NOTE:
            raise InputError(f"The note has {len(note)} characters. Shorten it to {_LONGEST_NOTE}.")
        # Read again, since another console may have the same recording open.
        others = [each for each in self._read() if abs(each.elapsed_s - elapsed_s) > _SAME_S]
        if len(others) >= _MOST:
            raise InputError(f"The recording has {_MOST} bookmarks. Remove one first.")
        self._write([*others, Bookmark(elapsed_s, one_line(note))])

    def remove(self, elapsed_s: float) -> None:
        present = self._read()
        others = [each for each in present if not abs(each.elapsed_s - elapsed_s) <= _SAME_S]
        if len(others) == len(present):
            raise InputError(f"There is no bookmark at {elapsed_s:.3f} s. Give the time of one.")
        self._write(others)

    def _read(self) -> tuple[Bookmark, ...]:
        if not os.path.lexists(self.path):
            return ()
        try:
            if not self.path.is_file() or self.path.stat().st_size > _MAX_BYTES:
                raise ValueError("it is not a small ordinary file")
            data = json.loads(self.path.read_bytes())
            if (version := data["format"]) != FORMAT:
                raise InputError(f"{self.path} is of version {version!r:.20}, not {FORMAT}. Upgrade fdtwin.")
            if data["recording"] != self._id:
                # They are of an earlier recording, which this one has replaced.
                return ()
            found = [Bookmark(float(each["elapsed_s"]), one_line(each["note"])) for each in data["bookmarks"]]
            if len(found) > _MOST or not all(math.isfinite(each.elapsed_s) for each in found):
                raise ValueError("it has too many bookmarks, or one without a time")
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            TypeError,
            KeyError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            raise InputError(
                f"The bookmarks in {self.path} cannot be read ({error!s:.100}). Mend that file, or remove it."
            ) from None
        return tuple(sorted(found, key=lambda each: each.elapsed_s))

    def _write(self, bookmarks: list[Bookmark]) -> None:
        bookmarks.sort(key=lambda each: each.elapsed_s)
        data = {"format": FORMAT, "recording": self._id, "bookmarks": [vars(each) for each in bookmarks]}
        draft = self.path.with_name(f".fdtwin-{uuid.uuid4().hex}.part")
        try:
            draft.write_text(json.dumps(data, indent=2) + "\n", encoding="utf-8")
            draft.replace(self.path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise InputError(
                f"The bookmarks cannot be kept in {self.path.parent} ({error.strerror}). "
                "Copy the recording to a folder that you can write to."
            ) from None
        self.all = tuple(bookmarks)
