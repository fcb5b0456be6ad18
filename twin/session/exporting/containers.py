"""NumPy's `.npz` and HDF5, written a chunk at a time."""

import zipfile
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np

from twin.errors import InputError
from twin.session.exporting.arrays import DiskArray


def write_npz(file: BinaryIO, arrays: Mapping[str, DiskArray], wrote: Callable[[int], None]) -> None:
    """`wrote` is told of the arrays' bytes as they are done."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for chunk in array.chunks():
                    member.write(chunk.tobytes())
                    wrote(chunk.nbytes)


def load_h5py() -> Any:
    try:
        return import_module("h5py")
    except ImportError:
        raise InputError(
            'Writing HDF5 needs the hdf5 extra: pip install "fdtwin[hdf5]". Or export as .npz or .mat.'
        ) from None


def write_hdf5(file: BinaryIO, arrays: Mapping[str, DiskArray], wrote: Callable[[int], None]) -> None:
    with load_h5py().File(file, "w") as root:
        for name, array in arrays.items():
            dataset, first = root.create_dataset(name, array.shape, array.dtype), 0
            dataset.attrs["axes"] = array.axes
            for chunk in array.chunks():
                if not array.shape:
                    dataset[()] = chunk[0]
                elif chunk.size:
                    dataset[first : first + len(chunk)] = chunk
                first += len(chunk)
                wrote(chunk.nbytes)
