"""Arrays that grow on disk a row at a time, so that an export needs little memory."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

CHUNK_BYTES = 8 << 20


@dataclass
class _Run:
    """Neighbouring rows of one shape."""

    first: int
    count: int
    shape: tuple[int, ...]


class DiskArray:
    """Rows that were never put, and what a row lacks of the largest, read as NaN, zero or false."""

    def __init__(self, folder: Path, dtype: DTypeLike, axes: str) -> None:
        self.dtype = np.dtype(dtype).newbyteorder("<")
        self.axes, self.rows = axes, 0
        self.row_shape: tuple[int, ...] = ()
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._runs: list[_Run] = []

    @property
    def shape(self) -> tuple[int, ...]:
        """An array without axes is a scalar, which is kept as one row."""
        return (self.rows, *self.row_shape) if self.axes else ()

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def put(self, index: int, value: ArrayLike) -> None:
        """`index` must rise from call to call."""
        row = np.asarray(value, self.dtype)
        self._file.write(row.tobytes())
        last = self._runs[-1] if self._runs else None
        if last and last.shape == row.shape and last.first + last.count == index:
            last.count += 1
        else:
            self._runs.append(_Run(index, 1, row.shape))
            self.row_shape = tuple(map(max, row.shape, self.row_shape or row.shape))
        self.rows = index + 1

    def chunks(self) -> Iterator[NDArray[Any]]:
        """Consecutive rows, about `CHUNK_BYTES` at a time."""
        self._file.seek(0)
        step = max(1, CHUNK_BYTES // max(1, math.prod(self.row_shape) * self.dtype.itemsize))
        blank, place = (math.nan if self.dtype.kind in "fc" else 0), 0
        for first in range(0, self.rows, step):
            end = min(first + step, self.rows)
            chunk = np.full((end - first, *self.row_shape), blank, self.dtype)
            while place < len(self._runs) and (run := self._runs[place]).first < end:
                low, high = max(run.first, first), min(run.first + run.count, end)
                content = self._file.read((high - low) * math.prod(run.shape) * self.dtype.itemsize)
                rows = np.frombuffer(content, self.dtype).reshape(high - low, *run.shape)
                chunk[(slice(low - first, high - first), *map(slice, run.shape))] = rows
                if high < run.first + run.count:
                    break
                place += 1
            yield chunk

    def close(self) -> None:
        self._file.close()
