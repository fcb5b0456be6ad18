"""What every study of the paper can be given. The defaults are the paper's, where it states one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from twin.control.settings import FrameSection
from twin.design import Options
from twin.node import NodeSection
from twin.physics import from_dbm, reflectivity, to_dbm
from twin.physics.fisher import least_slots
from twin.support.section import Count, Decibels, NotNegative, Number, Positive, Section

# The chains keep this share of the fair model's noise, so that its covariance is never singular.
_CHAIN_SHARE = 1e-3
_Item = TypeVar("_Item")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: tuple[_Item, ...]) -> tuple[_Item, ...]:
    if not values:
        raise ValueError("the list is empty; give at least one value")
    if any(value in values[:index] for index, value in enumerate(values)):
        raise ValueError("a value is repeated; give each once")
    return values


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError(f"it is [{ends[0]:g}, {ends[1]:g}]; give the lower end first")
    return ends


Several: TypeAlias = Annotated[tuple[_Item, ...], BeforeValidator(_listed), AfterValidator(_distinct)]
"""A list of distinct values, or one alone."""
Range: TypeAlias = Annotated[Number, Field(ge=0.3, le=1000)]
Angle: TypeAlias = Annotated[Number, Field(ge=1, le=179)]
Place: TypeAlias = tuple[Range, Angle, Angle]
"""Range in metres, θ and φ in degrees."""
Ranges: TypeAlias = Annotated[tuple[Range, Range], AfterValidator(_rising)]
_Azimuth: TypeAlias = Annotated[Number, Field(ge=0, le=180)]
_Azimuths: TypeAlias = Annotated[tuple[_Azimuth, _Azimuth], AfterValidator(_rising)]
_Limit: TypeAlias = Annotated[Number, Field(ge=1e-7, le=1e6)]
Method: TypeAlias = Literal["proposed", "snr", "trace"]


class Limits(Options):
    max_power_dbm: Decibels = 24
    max_si_dbm: Decibels = -30
    max_peb_m: _Limit | None = None
    """Left out, it is each variant's own."""
    min_rate_bps_hz: NotNegative = 0


class PaperSection(Section):
    reflectivity: Annotated[Positive, Field(le=1e9)] = 1
    max_peb_m: _Limit = 1e-3
    range_m: Ranges = (2.0, 50.0)
    phi_deg: _Azimuths = (0.0, 180.0)


class RealSection(Section):
    """A scenario's default target and limit, in a room."""

    rcs_dbsm: Decibels = -20
    max_peb_m: _Limit = 0.01
    range_m: Ranges = (2.0, 6.0)
    phi_deg: _Azimuths = (30.0, 150.0)


@dataclass(frozen=True)
class Variant:
    name: str
    node: NodeSection
    reflectivity: float
    """|β|, of the target and of the UE."""
    max_peb_m: float
    range_m: tuple[float, float]
    phi_deg: tuple[float, float]


class Parameters(Section):
    """Each study adds its own `study` table."""

    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    variants: Several[Literal["paper", "real", "fair", "paper-fair"]] = ("paper", "real", "fair")
    node: NodeSection = NodeSection()
    frame: FrameSection = FrameSection()
    design: Limits = Limits()
    paper: PaperSection = PaperSection()
    real: RealSection = RealSection()

    @model_validator(mode="after")
    def _identifiable(self) -> Self:
        if self.frame.slots < least_slots(self.node.rx_chains):
            raise ValueError(
                "frame.slots: no position can be identified from fewer than three measurements a cycle; "
                "raise frame.slots or node.rx_chains"
            )
        return self

    @model_validator(mode="after")
    def _one_carrier(self) -> Self:
        if self.frame.subcarriers > 1 or self.frame.spacing_hz:
            raise ValueError(
                "frame.subcarriers, frame.spacing_hz: the paper's studies have a single carrier; "
                "for a wide frame, run the study bandwidth, or sweep a scenario"
            )
        return self

    def each_variant(self) -> Iterator[Variant]:
        for name in self.variants:
            room = self.paper if name.startswith("paper") else self.real
            strength = self.paper.reflectivity
            if room is self.real:
                strength = reflectivity(self.real.rcs_dbsm, self.node.wavelength_m)
            node = _noise_at_antennas(self.node) if name.endswith("fair") else self.node
            limit_m = self.design.max_peb_m or room.max_peb_m
            yield Variant(name, node, strength, limit_m, room.range_m, room.phi_deg)


def _noise_at_antennas(node: NodeSection) -> NodeSection:
    """The same noise in all, ahead of the combiner, which then gains nothing over a digital array."""
    antenna_dbm = -math.inf if node.antenna_noise_dbm is None else node.antenna_noise_dbm
    total_w = from_dbm(node.chain_noise_dbm) + from_dbm(antenna_dbm)
    shares = {"chain_noise_dbm": _CHAIN_SHARE, "antenna_noise_dbm": 1 - _CHAIN_SHARE}
    return node.model_copy(update={key: to_dbm(share * total_w) for key, share in shares.items()})
