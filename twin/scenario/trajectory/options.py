"""The keys that settle what a trajectory file leaves open, and the units that it may use."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from twin.errors import InputError
from twin.support.section import Count, Number, Section
from twin.support.text import quoted, undecoded

EPOCH_S = (9 * 10**8, 4 * 10**9)
"""Unix time from 1998 to 2096."""
FRAME_RATE_HZ = (1e-3, 1e6)
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
SECONDS = {
    "s": Decimal(1),
    "ms": Decimal("1e-3"),
    "us": Decimal("1e-6"),
    "ns": Decimal("1e-9"),
    "min": Decimal(60),
}
_SPELLINGS = {
    "m": "metre meter",
    "cm": "centimetre centimeter",
    "mm": "millimetre millimeter",
    "um": "μm micrometre micrometer micron",
    "in": "inch inches",
    "ft": "foot feet",
    "s": "sec second",
    "ms": "msec millisecond milli",
    "us": "μs usec microsecond micro",
    "ns": "nsec nanosecond nano",
    "min": "minute",
}
UNITS = {unit: unit for unit in _SPELLINGS} | {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}
"""Each unit's symbol, by its case-folded spellings."""

_Column: TypeAlias = Annotated[Count, Field(ge=1)]


class TrajectoryOptions(Section):
    length_unit: Literal["m", "cm", "mm", "um", "in", "ft"] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min"] | None = None
    up_axis: Literal["y", "z", "-y", "-z"] | None = None
    body: str | None = None
    columns: Annotated[tuple[_Column, ...], Field(min_length=3, max_length=4)] | None = None
    """Of the time, x, y and z, counted from 1. Without the time, each row is a frame."""
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    frame_rate_hz: Annotated[Number, Field(ge=FRAME_RATE_HZ[0], le=FRAME_RATE_HZ[1])] | None = None


def stated_unit(spelt: str | None, option: str | None, known: Mapping[str, object], key: str) -> str | None:
    """The unit that the header or the scenario gives."""
    if spelt is None:
        return option
    unit = UNITS.get(spelt)
    if unit not in known:
        if option is None:
            encoding = "set encoding, or " if undecoded(spelt) else ""
            raise InputError(
                f"its unit {quoted(spelt)} is unknown; {encoding}set {key} to one of {', '.join(known)}."
            )
        return option
    if option not in (None, unit):
        raise InputError(
            f'its header says {unit}, but {key} is "{option}". Remove {key}, or correct the file.'
        )
    return unit
