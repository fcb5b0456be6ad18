"""One array of numbers from a file of NumPy's or MATLAB's, or from a table in text."""

import io
import math
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from twin.errors import InputError
from twin.support.text import quoted, read_bytes
from twin.support.text_table import TextTable, read_text_table

MAX_BYTES = 50_000_000
MAX_VALUES = 4_000_000


@dataclass(frozen=True)
class ReadOnce:
    """Keeps what a table's file held, so that a run does not depend on the file staying as it was."""

    _found: dict[tuple[Path, str | None], NDArray[Any] | TextTable] = field(
        default_factory=dict, compare=False
    )

    def read(self, path: Path, variable: str | None) -> NDArray[Any] | TextTable:
        if (path, variable) not in self._found:
            self._found[path, variable] = read_array(path, variable)
        return self._found[path, variable]


def read_array(path: Path, variable: str | None) -> NDArray[Any] | TextTable:
    """`variable` picks among the arrays of an .npz or .mat file. Raises `InputError`."""
    suffix = path.suffix.lower()
    if variable is not None and suffix not in (".npz", ".mat"):
        raise InputError(f"{path} has no named arrays, as .npz and .mat files have. Remove variable.")
    readers: dict[str, Callable[[IO[bytes], str | None], NDArray[Any]]] = {
        ".npy": _npy,
        ".npz": _npz,
        ".mat": _mat,
    }
    if suffix not in readers:
        return read_text_table(path, MAX_BYTES)
    file = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        array = readers[suffix](file, variable)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # The libraries raise many kinds of error on a damaged file.
    except Exception:
        raise InputError(f"{path} is damaged, or is not a {suffix} file. Save it again.") from None
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "iufc" and array.size):
        raise InputError(f"{path} holds no plain array of numbers. Save one.")
    return array


def _npy(file: IO[bytes], variable: str | None = None) -> NDArray[Any]:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)
    if dtype.kind not in "iufc":
        return np.empty(0)
    _check_size(shape)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _npz(file: IO[bytes], variable: str | None) -> NDArray[Any]:
    with zipfile.ZipFile(file) as archive:
        name = _choose((name[:-4] for name in archive.namelist() if name.endswith(".npy")), variable)
        with archive.open(f"{name}.npy") as member:
            return _npy(member)


def _mat(file: IO[bytes], variable: str | None) -> NDArray[Any]:
    from scipy.io import loadmat, whosmat

    if file.read(10) == b"MATLAB 7.3":
        raise InputError("MATLAB's format 7.3 is not read. Save it with the option -v7.")
    file.seek(0)
    shapes = {name: shape for name, shape, _ in whosmat(file)}
    name = _choose(shapes, variable)
    _check_size(shapes[name])
    file.seek(0)
    array: NDArray[Any] = loadmat(file, variable_names=[name])[name]
    return array


def _choose(found: Iterable[str], variable: str | None) -> str:
    names = list(found)
    if variable is None and len(names) == 1:
        return names[0]
    if variable is not None and variable in names:
        return variable
    if not names:
        raise InputError("it holds no array. Save one.")
    cause = "it holds several arrays" if variable is None else f"it has no array {quoted(variable)}"
    raise InputError(f"{cause}. Set variable to one of {', '.join(map(quoted, names[:10]))}.")


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"its array has {math.prod(shape)} values. Use at most {MAX_VALUES}.")
