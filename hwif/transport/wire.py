"""Messages: a msgpack header, then arrays as raw frames. docs/protocol.md is the specification."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import msgpack
import numpy as np
from numpy.typing import NDArray

VERSION = 1
MIB = 1 << 20
# Long arrays are cut into frames, so that heartbeats can pass between the pieces.
MAX_FRAME_BYTES = 4 * MIB
MAX_BLOCKS = 4096
MAX_AXES = 8
MAX_DEPTH = 16
# A header this short cannot reserve more than 32 MiB, whatever lengths it states.
_HARMLESS_BYTES = 4096

Buffer: TypeAlias = bytes | memoryview

_DTYPES = {
    name: np.dtype(name).newbyteorder("<")
    for name in (
        *("bool", "float32", "float64", "complex64", "complex128"),
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    )
}
_NAMES = {dtype.newbyteorder(order): name for name, dtype in _DTYPES.items() for order in ("<", ">")}


class WireError(ValueError):
    """A message breaks the protocol, or a value cannot be put into one."""


@dataclass(frozen=True)
class Limits:
    header_bytes: int
    array_bytes: int
    frames: int


REQUEST = Limits(header_bytes=MIB // 4, array_bytes=64 * MIB, frames=64)
REPLY = Limits(header_bytes=MAX_FRAME_BYTES, array_bytes=384 * MIB, frames=65_536)


class Writer:
    """Collects the arrays of one message."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._frames: list[Buffer] = []
        self._bytes = 0

    def array(self, array: NDArray[Any]) -> dict[str, Any]:
        """Add `array`, and return the reference that stands for it in the header."""
        return self._add([array], array.shape)

    def stack(self, rows: Sequence[NDArray[Any]]) -> dict[str, Any]:
        """Add arrays of one shape and type as a single array, with a new first axis."""
        return self._add(rows, (len(rows), *rows[0].shape))

    def finish(self, header: Mapping[str, Any]) -> list[Buffer]:
        try:
            packed = msgpack.packb({"version": VERSION, **header})
        except (TypeError, ValueError, OverflowError) as error:
            raise WireError(f"a value does not fit msgpack ({error})") from None
        _check_size(self._limits, len(packed), self._bytes, 1 + len(self._frames))
        return [packed, *self._frames]

    def _add(self, rows: Sequence[NDArray[Any]], shape: tuple[int, ...]) -> dict[str, Any]:
        name = _NAMES.get(rows[0].dtype)
        if name is None or len(shape) > MAX_AXES:
            raise WireError(f"an array of {rows[0].dtype} with {len(shape)} axes cannot be sent")
        dtype = _DTYPES[name]
        self._bytes += math.prod(shape) * dtype.itemsize
        _check_size(self._limits, 0, self._bytes, 0)
        reference = {"dtype": name, "shape": shape, "frame": 1 + len(self._frames)}
        if len(rows) == 1:
            data = rows[0].astype(dtype, copy=False).tobytes()
        else:
            data = b"".join([np.ascontiguousarray(row, dtype).data for row in rows])
        if len(data) <= MAX_FRAME_BYTES:
            self._frames.append(data)
        else:
            view = memoryview(data)
            self._frames += [view[at : at + MAX_FRAME_BYTES] for at in range(0, len(data), MAX_FRAME_BYTES)]
        return reference


class Message:
    """A received message. Only its envelope is checked here; `hwif.transport.codec` checks the rest."""

    def __init__(self, frames: Sequence[Buffer], limits: Limits) -> None:
        if not frames:
            raise WireError("it has no header")
        _check_size(limits, len(frames[0]), sum(map(len, frames[1:])), len(frames))
        try:
            _check_complete(frames[0])
            header = msgpack.unpackb(frames[0], max_ext_len=0, ext_hook=_no_extension)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise WireError("its first frame is not one plain msgpack map with text keys") from None
        if type(header) is not dict or type(header.get("version")) is not int:
            raise WireError("its header must be a map with an integer 'version'")
        self.header: dict[str, Any] = header
        self.version: int = header["version"]
        self.id: int | None = header["id"] if type(header.get("id")) is int else None
        self._unused = dict(enumerate(frames[1:], 1))

    def array(self, reference: object, where: str) -> NDArray[Any]:
        """The read-only array that `reference` stands for. A frame serves one array only."""
        if type(reference) is not dict:
            raise mistyped(where, "an array reference", reference)
        name, shape, index = reference.get("dtype"), reference.get("shape"), reference.get("frame")
        if type(name) is not str or name not in _DTYPES:
            raise mistyped(f"{where}.dtype", f"one of {', '.join(_DTYPES)}", name)
        if (
            type(shape) is not list
            or len(shape) > MAX_AXES
            or any(type(n) is not int or n < 0 for n in shape)
        ):
            raise mistyped(f"{where}.shape", f"a list of up to {MAX_AXES} lengths", shape)
        if math.prod(n or 1 for n in shape) > REPLY.array_bytes:
            raise WireError(f"{where} has the shape {shape}, which is too large")
        if type(index) is not int or index not in self._unused:
            raise mistyped(f"{where}.frame", "the number of a frame that no other array uses", index)
        dtype = _DTYPES[name]
        size = math.prod(shape) * dtype.itemsize
        pieces = [self._unused.pop(index)]
        found = len(pieces[0])
        while found < size and index + len(pieces) in self._unused:
            pieces.append(self._unused.pop(index + len(pieces)))
            found += len(pieces[-1])
        if found != size:
            raise WireError(f"{where} needs {size} bytes, which do not end where a frame does")
        array = np.frombuffer(pieces[0] if len(pieces) == 1 else b"".join(pieces), dtype).reshape(shape)
        if not array.flags.aligned:
            array = array.copy()
        array.flags.writeable = False
        return array


def mistyped(where: str, wanted: str, found: object) -> WireError:
    return WireError(f"{where} must be {wanted}, not {reprlib.repr(found)}")


def plain(value: object, where: str, depth: int = 0) -> Any:
    """`value` as nothing but maps with text keys, lists and msgpack's scalars."""
    if depth > MAX_DEPTH:
        raise WireError(f"{where} is nested more than {MAX_DEPTH} deep")
    if isinstance(value, np.ndarray | np.generic) and value.size <= REQUEST.header_bytes:
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return value
    if isinstance(value, list | tuple):
        return [plain(item, where, depth + 1) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: plain(item, where, depth + 1) for key, item in value.items()}
    raise mistyped(where, "plain data (numbers, text, lists, and maps with text keys)", value)


def _check_complete(header: Buffer) -> None:
    """msgpack reserves each list's stated length before reading it, so nested false ones take gigabytes."""
    if len(header) > _HARMLESS_BYTES:
        unpacker = msgpack.Unpacker(max_buffer_size=len(header))
        unpacker.feed(header)
        unpacker.skip()


def _no_extension(code: int, data: bytes) -> None:
    raise ValueError(code)


def _check_size(limits: Limits, header_bytes: int, array_bytes: int, frames: int) -> None:
    if header_bytes > limits.header_bytes:
        raise WireError(f"its header has {header_bytes} bytes, above the limit of {limits.header_bytes}")
    if array_bytes > limits.array_bytes:
        raise WireError(
            f"its arrays take {array_bytes / MIB:.1f} MiB, above the limit of {limits.array_bytes // MIB} MiB"
        )
    if frames > limits.frames:
        raise WireError(f"it has {frames} frames, above the limit of {limits.frames}")
