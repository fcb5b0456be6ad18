"""The journal's framing: each entry is a message of the wire protocol, with its length and checksums."""

import struct
import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import BinaryIO

from hwif.transport.wire import REPLY, Buffer, Message, WireError

MAGIC = b"fdtwin journal\r\n"
TABLE_PLACES = 16
"""How many beam tables a reader must keep."""

_PREFIX = struct.Struct("<III")
_CHECK = struct.Struct("<I")
_HEAD_BYTES = _PREFIX.size + _CHECK.size
_MAX_BYTES = REPLY.header_bytes + REPLY.array_bytes + 4 * REPLY.frames


def pack(frames: Sequence[Buffer]) -> bytes:
    body = b"".join([struct.pack(f"<{len(frames)}I", *map(len, frames)), *frames])
    prefix = _PREFIX.pack(len(body), len(frames), zlib.crc32(body))
    # With a checksum of its own, a damaged length cannot pass for an entry that a crash cut short.
    return b"".join([prefix, _CHECK.pack(zlib.crc32(prefix)), body])


def unpack(file: BinaryIO, file_bytes: int) -> Message | None:
    """The next entry, or None where the file ends before the entry does. Raises `WireError`."""
    head = file.read(_HEAD_BYTES)
    if len(head) < _HEAD_BYTES:
        return None
    size, count, checksum = _PREFIX.unpack_from(head)
    if _CHECK.pack(zlib.crc32(head[: _PREFIX.size])) != head[_PREFIX.size :]:
        raise WireError("an entry's length fails its checksum")
    if size > _MAX_BYTES or count > min(REPLY.frames, size // 4):
        raise WireError(f"an entry claims {size} bytes in {count} frames, which is beyond the limits")
    if size > file_bytes - file.tell():
        return None
    body = file.read(size)
    if len(body) < size or zlib.crc32(body) != checksum:
        raise WireError("an entry fails its checksum")
    edges = list(accumulate(struct.unpack_from(f"<{count}I", body), initial=4 * count))
    if edges[-1] != size:
        raise WireError("an entry's frames do not add up to its length")
    # Copies, so that a beam table which lives on does not hold a whole entry in memory.
    return Message([body[begin:end] for begin, end in pairwise(edges)], REPLY)
