"""The tables of a scenario that the controller may read. None holds the truth."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, model_validator

from hwif import Capabilities, Frame
from hwif.checks import MAX_BLOCKS_PER_S, MAX_SUBCARRIERS, MAX_SYMBOLS
from twin.design.options import Options
from twin.sensing.calibration import Calibration
from twin.sensing.settings import SensingSection
from twin.support.section import Count, Decibels, NotNegative, Number, Positive, Section

# Ten cycles a block separate Doppler from the slots' own phases, up to ±4.7 m/s at the defaults.
_CYCLES, _CYCLES_PER_S = 10, 7500


class FrameSection(Section):
    """The `[frame]` table: how a block is laid out in time and frequency."""

    symbols: Annotated[Count, Field(ge=1, le=MAX_SYMBOLS)] = 200
    slots: Annotated[Count, Field(ge=1, le=64)] = 4
    dwell: Annotated[Count, Field(ge=1)] | None = None
    """Symbols that a slot lasts at a time. Chosen to suit the front end when left out."""
    blocks_per_s: Annotated[Number, Field(ge=1, le=MAX_BLOCKS_PER_S)] = 100
    subcarriers: Annotated[Count, Field(ge=1, le=MAX_SUBCARRIERS)] = 1
    """The tones of an OFDM frame. One is the paper's single carrier."""
    spacing_hz: Annotated[NotNegative, Field(le=1e11)] = 0
    """Between neighbouring tones."""

    @model_validator(mode="after")
    def _divisible(self) -> Self:
        if self.symbols % (cycle := self.slots * (self.dwell or 1)):
            raise ValueError(
                f"symbols = {self.symbols} does not fill the slots evenly; use a multiple of {cycle}"
            )
        if self.subcarriers > 1 and not self.spacing_hz:
            raise ValueError(
                f"subcarriers = {self.subcarriers} needs the distance between them; add spacing_hz"
            )
        return self

    def fitted(self, capabilities: Capabilities) -> Frame:
        """The frame, with the shortest dwell that the front end can hold and that leaves about ten cycles."""
        per_slot = self.symbols // self.slots
        wanted = min(5, per_slot // _CYCLES)
        if self.subcarriers > 1:
            # OFDM symbols come slowly, so the dwell follows from the cycles' rate.
            wanted = min(wanted, int(capabilities.sample_rate_hz / self.slots / _CYCLES_PER_S))
        shortest = max(capabilities.min_dwell, 2 * capabilities.settle + 1, wanted, 1)
        dwell = self.dwell or next((d for d in range(shortest, per_slot) if per_slot % d == 0), per_slot)
        spacing_hz = self.spacing_hz if self.subcarriers > 1 else 0.0
        return Frame(self.symbols, self.slots, dwell, self.blocks_per_s, self.subcarriers, spacing_hz)


class DesignSection(Options):
    """The `[design]` table: the limits, and how often the beams are redesigned."""

    max_power_dbm: Decibels = 24
    max_si_dbm: Decibels = -30
    max_peb_m: Annotated[Number, Field(ge=1e-7, le=1e6)] = 0.01
    min_rate_bps_hz: NotNegative | None = None
    """Kept even if the PEB limit is then missed. Left out, the live loop takes most of the matched rate."""
    period_s: Positive = 0.1
    """The longest time between redesigns."""
    full_period_s: Positive = 5.0
    """The time between runs of the whole algorithm. The redesigns between them start warm."""
    delay_s: Annotated[NotNegative, Field(le=1e7)] = 0.02
    """In lockstep, the simulated time that a redesign takes."""
    peb_margin: Annotated[Number, Field(ge=0, le=0.9)] = 0.15
    """Live designs aim this share below the PEB limit."""
    back_off: StrictBool = True
    """Whether to lower the power while the receiver clips or the measured SI passes its limit."""
    designer: str = "paper"
    """`paper`, the baselines `snr` and `trace`, an installed plug-in's name, or `module:Class`."""
    plugin_timeout_s: Annotated[Positive, Field(le=1e6)] = 10
    """How long a plug-in's `design` may take before it is taken to hang."""


@dataclass(frozen=True)
class Settings:
    """All that a controller is told. None of it is the truth."""

    frame: FrameSection = field(default_factory=FrameSection)
    design: DesignSection = field(default_factory=DesignSection)
    sensing: SensingSection = field(default_factory=SensingSection)
    calibration: Calibration | None = None
    schedule: tuple[tuple[float, dict[str, Any]], ...] = ()
    """Device times, in order, each with the `[design]` keys that change then."""
