"""A front end's truth, cleaned once, so that whatever scores, logs or draws it can trust its form."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from hwif import Block, Truth
from twin.control.records import Notice

# Beyond any real rate or power, and small enough for a whole run's sum to stay finite.
_LARGEST = 1e30
_MAX_WARNINGS = 20
# None stands for any length.
_SHAPES: dict[str, tuple[int | None, ...]] = {
    "targets_m": (None, 3),
    "ue_m": (3,),
    "peb_m": (None,),
    "rate_bps_hz": (),
    "power_w": (None,),
    "si_analog_w": (None,),
    "bodies": (None,),
    "ue_in_sight": (),
    "room_m": (3, 2),
    "furniture_m": (None, 3),
    "scatterers_m": (None, 3),
}
_FLAGS = ("bodies", "ue_in_sight")


class TruthFilter:
    """Leaves out each value that is malformed, with one warning for each name. The rest still counts."""

    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._notices: list[Notice] = []

    def clean(self, truths: object, blocks: list[Block]) -> list[Truth | None]:
        """The truth of each block, from what `read_truth` returned."""
        rows = truths if isinstance(truths, list | tuple) else [truths]
        known = {row.sequence: row for row in rows if _is_truth(row)}
        if len(known) < len(rows) and not all(map(_is_truth, rows)):
            self._warn(blocks[0], "", "is not a list of hwif.Truth, each with a sequence and a map of values")
        return [self._clean(known[b.sequence], b) if b.sequence in known else None for b in blocks]

    def take_notices(self) -> list[Notice]:
        taken, self._notices = self._notices, []
        return taken

    def _clean(self, truth: Truth, block: Block) -> Truth:
        values: dict[str, NDArray[Any]] = {}
        for name, value in truth.values.items():
            try:
                values[name] = _array(name, value, block)
            except ValueError as error:
                self._warn(block, str(name)[:40], str(error))
        for name in ("peb_m", "bodies"):
            if name in values and "targets_m" in values and len(values[name]) != len(values["targets_m"]):
                count = len(values.pop(name))
                self._warn(block, name, f"has {count} values for {len(values['targets_m'])} targets")
        return Truth(truth.sequence, values)

    def _warn(self, block: Block, name: str, fault: str) -> None:
        if name not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(name)
            text = (
                f"The front end's truth {f'{name} {fault}'.strip()}. It is left out of the report and the "
                "log. Correct the driver's read_truth."
            )
            self._notices.append(Notice(block.time_s, text, warning=True))


def _is_truth(row: object) -> TypeGuard[Truth]:
    return isinstance(row, Truth) and isinstance(row.sequence, Integral) and isinstance(row.values, Mapping)


def _array(name: object, value: object, block: Block) -> NDArray[Any]:
    """Raises `ValueError` with what is wrong."""
    if not isinstance(name, str):
        raise ValueError("has a name that is not text")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise ValueError("is not an array of numbers") from None
    if name in _FLAGS:
        if array.dtype.kind != "b" and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
            raise ValueError("holds something other than true and false")
    elif array.dtype.kind not in ("iuf" if name in _SHAPES else "biufc"):
        raise ValueError(f"holds {array.dtype.name}, not {'real ' if name in _SHAPES else ''}numbers")
    shape = block.samples.shape if name == "si_samples" else _SHAPES.get(name)
    if shape is None:
        return array
    if shape == (None, 3) and array.shape == (0,):
        array = array.reshape(0, 3)
    elif shape == () and array.shape == (1,):
        array = array.reshape(())
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        raise ValueError(f"has the shape {array.shape}, not {str(shape).replace('None', 'n')}")
    if name in _FLAGS:
        return array.astype(bool, copy=False)
    if array.dtype.kind in "biu":
        array = array.astype(float)
    if name == "rate_bps_hz" and abs(float(array)) > _LARGEST:
        raise ValueError("is infinite or absurdly large")
    if name == "si_samples" and not abs(complex(np.vdot(array, array))) < _LARGEST:
        raise ValueError("holds NaN, infinity or an absurd value")
    return array
