"""The keys that settle what a trajectory file leaves open, and the units that it may use."""

from decimal import Decimal
from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from twin.section import Count, Section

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
    up_axis: Literal["y", "z"] | None = None
    body: str | None = None
    columns: tuple[_Column, _Column, _Column, _Column] | None = None
    """Of the time, x, y and z, counted from 1."""
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
