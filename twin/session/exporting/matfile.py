"""MATLAB's Level 5 MAT-file, as in MathWorks' "MAT-File Format". SciPy's writer needs whole arrays."""

import math
import os
import struct
import tempfile
from collections.abc import Callable, Mapping
from typing import BinaryIO

import numpy as np

from twin.errors import InputError
from twin.session.exporting.arrays import CHUNK_BYTES, DiskArray

# MATLAB takes variables of under 2³¹ bytes. This leaves room for a variable's own header.
MAX_VARIABLE_BYTES = 2**31 - 256

_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_COMPLEX, _LOGICAL = 0x800, 0x200
# The array's class and the data's type, for the type of a real or an imaginary part.
_CODES = {"f4": (7, 7), "f8": (6, 9), "i8": (14, 12), "b1": (9 | _LOGICAL, 2)}


def check_size(name: str, nbytes: int, blocks: int) -> None:
    if nbytes > MAX_VARIABLE_BYTES:
        raise InputError(
            f"{name} would take {nbytes / 2**30:.2f} GiB, and a variable of a .mat file holds under 2. "
            "Export as .h5, which MATLAB's h5read opens, or in parts with --first and "
            f"--count {blocks * MAX_VARIABLE_BYTES // nbytes} or less."
        )


def write_mat(file: BinaryIO, arrays: Mapping[str, DiskArray], wrote: Callable[[int], None]) -> None:
    for name, array in arrays.items():
        check_size(name, array.nbytes, arrays["time_s"].rows)
    file.write(b"MATLAB 5.0 MAT-file, written by fdtwin".ljust(116) + bytes(8) + b"\x00\x01IM")
    for name, array in arrays.items():
        part = np.empty(0, array.dtype).real.dtype
        kind, code = _CODES[part.str[1:]]
        parts, count = array.dtype.itemsize // part.itemsize, math.prod(array.shape)
        shape = (*array.shape, 1, 1)[: max(2, len(array.shape))]
        head = (
            _element(_UINT32, struct.pack("<II", kind | (_COMPLEX if parts == 2 else 0), 0))
            + _element(_INT32, struct.pack(f"<{len(shape)}i", *shape))
            + _element(_INT8, name.encode())
        )
        size = count * part.itemsize
        file.write(struct.pack("<II", _MATRIX, len(head) + parts * (8 + size + -size % 8)) + head)
        with tempfile.TemporaryFile(dir=os.path.dirname(file.name)) as scratch:
            heights = _transpose_chunks(array, scratch)
            for imaginary in range(parts):
                file.write(struct.pack("<II", code, size))
                _write_columns(file, array, scratch, heights, bool(imaginary), wrote)
                file.write(bytes(-size % 8))


def _element(code: int, content: bytes) -> bytes:
    return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)


def _transpose_chunks(array: DiskArray, scratch: BinaryIO) -> list[int]:
    """MATLAB's first axis runs fastest. Store each chunk so, and return how many rows each has."""
    heights = []
    for chunk in array.chunks():
        scratch.write(chunk.tobytes("F"))
        heights.append(len(chunk))
    return heights


def _write_columns(
    file: BinaryIO,
    array: DiskArray,
    scratch: BinaryIO,
    heights: list[int],
    imaginary: bool,
    wrote: Callable[[int], None],
) -> None:
    """A column is one entry of every row. Some at a time are joined from their pieces in each chunk."""
    columns, size = math.prod(array.row_shape), array.dtype.itemsize
    step = max(1, CHUNK_BYTES // (array.rows * size))
    for first in range(0, columns, step):
        joined, row = np.empty((min(step, columns - first), array.rows), array.dtype), 0
        for height in heights:
            scratch.seek((row * columns + first * height) * size)
            piece = np.frombuffer(scratch.read(len(joined) * height * size), array.dtype)
            joined[:, row : row + height] = piece.reshape(-1, height)
            row += height
        wrote(file.write((joined.imag if imaginary else joined.real).tobytes()))
