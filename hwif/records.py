"""The frozen records that cross the interface. Samples are in √W, powers in watts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hwif.arrays import Complex, Integer, Real
from hwif.panel import Panel

Clock: TypeAlias = Literal["lockstep", "realtime"]


@dataclass(frozen=True)
class Tolerances:
    """How far the hardware may be from its model, as a data sheet would say. Zero is exact."""

    element_variance: float = 0.0
    """Mean of |error|² of an element's complex gain, dead elements included."""
    si_variance: float = 0.0
    """Mean of |error|² of the SI estimate's entries, over the mean of their |value|²."""
    si_drift_variance: float = 0.0
    """The part of `si_variance` that wanders, and so outlives a calibration."""
    si_drift_per_s: float = 0.0
    """How fast that part changes, in radians a second."""
    nonlinear: bool = False
    """Whether there is amplifier compression, IQ imbalance or a DC offset."""
    clutter: bool = False
    """Whether the room has still reflectors that are not targets."""
    chain_delay_s: float = 0.0
    """RMS of the unknown delay between sending and receiving, as of cables. Only a wide frame sees it."""
    ripple_variance: float = 0.0
    """Mean of |error|² of one chain's gain over a wide frame's tones, apart from its panel's common delay."""
    chain_variance: float = 0.0
    """Mean of |error|² of one RF chain's complex gain, on TX and on RX. 2 means any phase.

    The error changes at every lock of the oscillators.
    """


@dataclass(frozen=True, eq=False)
class Capabilities:
    """All that a controller may assume of a front end."""

    name: str
    carrier_hz: float
    sample_rate_hz: float
    """The symbols handed over each second."""
    tx: Panel
    rx: Panel
    max_power_w: float
    chain_noise_w: float
    """Of one sample. In a wide frame that is the whole band's noise."""
    antenna_noise_w: float = 0.0
    full_scale_w: float = math.inf
    """A chain clips when its I or Q, squared, reaches this."""
    max_slots: int = 64
    min_dwell: int = 1
    """The fewest samples for which a slot's beams can be held."""
    settle: int = 0
    """Samples at the start of each dwell that switching spoils."""
    load_s: float = 0.0
    """How long new beams take to load: the notice that `set_beams` needs, and the least time between two."""
    clocks: tuple[Clock, ...] = ("realtime",)
    radiates: bool = True
    """False where no antenna is driven, as in a simulation or a recording."""
    steerable: bool = True
    """False where `set_beams` and `set_tx` have no effect, as in a recording."""
    tolerances: Tolerances = Tolerances()
    controls: tuple[str, ...] = ()
    """The names that `FrontEnd.control` takes."""
    serial: str = ""
    """Tells one specimen of the hardware from another, so that no calibration is used on the wrong one."""
    max_subcarriers: int = 1
    """The most tones that a frame may have."""
    max_bandwidth_hz: float = 0.0
    """The widest that a frame of several tones may be, as `subcarriers` × `spacing_hz`."""


@dataclass(frozen=True)
class Frame:
    """A block is `symbols` long. The slots take turns, each for `dwell` symbols at a time."""

    symbols: int = 200
    slots: int = 4
    dwell: int = 5
    blocks_per_s: float = 100.0
    subcarriers: int = 1
    """Tone m of M lies at carrier_hz + (m - (M - 1)/2) · spacing_hz. With several, the frame is wide."""
    spacing_hz: float = 0.0

    @property
    def tone_axis(self) -> tuple[int, ...]:
        """What follows the symbols' axis in a block's arrays: (subcarriers,) if wide, else nothing."""
        return (self.subcarriers,) if self.subcarriers > 1 else ()

    @property
    def cycles(self) -> int:
        return self.symbols // (self.slots * self.dwell)

    @property
    def slot_of_symbol(self) -> Integer:
        return np.arange(self.symbols) // self.dwell % self.slots


@dataclass(frozen=True, eq=False)
class Beams:
    """A beam table: one setting of the analog networks and the precoder for each slot."""

    tx: Complex
    """(slot, tx_element, link). See `Panel`."""
    precoder: Complex
    """(slot, tx_chain), in √W. The paper's v."""
    rx: Complex
    """(slot, rx_element, link). The conjugate of the paper's W_RX."""
    id: int = 0
    """Chosen by the controller. Within one `start`, one id always means the same table."""
    label: str = ""
    """The controller's own note, which comes back with the blocks."""


@dataclass(frozen=True, eq=False)
class UeReport:
    """What the user's equipment last said about itself."""

    position_m: Real
    """(xyz,)."""
    position_error_m: float
    """Standard deviation on each axis."""
    channel: Complex | None = None
    """(tx_element,). The downlink h_DL as measured, where the UE reports it."""
    channel_error: float = 0.0
    """Mean of |error|² of the channel's entries, over the mean of their |value|²."""


@dataclass(frozen=True, eq=False)
class Block:
    """One block of the receive chains' samples, before any digital cancellation."""

    sequence: int
    """Block n starts n / blocks_per_s into the stream. A gap in the count means lost blocks."""
    time_s: float
    """Device time at the block's middle."""
    samples: Complex
    """(rx_chain, symbol), or (rx_chain, symbol, tone) in a wide frame, complex64. The paper's Y."""
    symbols: Complex
    """(symbol,) or (symbol, tone), complex64, of unit mean power on each tone. All zero while TX is off."""
    beams: Beams | None
    """The table really in force; None before the first."""
    ue: UeReport | None = None
    clipped: bool = False
    """A converter reached full scale: lower the power or the SI limit."""
    late: bool = False
    """The table in force took effect later than promised: raise `Capabilities.load_s`."""


@dataclass(frozen=True, eq=False)
class Truth:
    """Reference values for one block, from a simulation or motion capture. Never given to a controller."""

    sequence: int
    values: Mapping[str, NDArray[Any]] = field(default_factory=dict)


def run_key(index: int, block: Block) -> tuple[int | None, ...]:
    """Equal for neighbours in a list that follow without a gap, under one table and one state of TX."""
    table = block.beams.id if block.beams else None
    return block.sequence - index, table, bool(block.symbols.any()), block.clipped
