"""What the controller reports. None of it comes from the truth."""

from dataclasses import dataclass
from enum import StrEnum

from hwif import Block
from hwif.text import printable
from twin.sensing.records import Cancellation, Fix, Track


class State(StrEnum):
    """LINK_DOWN → SEARCHING → TRACKING ⇄ COASTING → SEARCHING. Any may turn to LINK_DOWN or TX_OFF."""

    LINK_DOWN = "link down"
    TX_OFF = "TX off"
    SEARCHING = "searching"
    TRACKING = "tracking"
    COASTING = "coasting"


@dataclass(frozen=True, eq=False)
class Update:
    """What the controller made of one block. A figure that it cannot know is NaN."""

    block: Block
    state: State
    tracks: tuple[Track, ...]
    """The confirmed tracks at the block's time, oldest first."""
    fixes: tuple[Fix, ...]
    """Those that this block gave the confirmed tracks."""
    cancellation: Cancellation | None
    """None while TX is off or the receiver clips."""
    rate_bps_hz: float
    """From the UE's reported channel."""
    rate_bound_bps_hz: float
    """With all the permitted power matched to the UE."""
    si_analog_w: float
    """In the worst slot, before digital cancellation."""
    si_residual_w: float
    """Mean power, over all chains, of what neither the canceller nor an echo explains. Noise is included."""
    noise_w: float
    """Over all chains."""
    lost: int
    """Blocks that went missing just before this one."""
    latency_s: float
    """From the block's arrival to its track update."""
    missed: int = 0
    """Those of `lost` that went by while the link was down."""


@dataclass(frozen=True)
class Redesign:
    """One finished redesign."""

    time_s: float
    """Device time at which it was sent."""
    algorithm: str
    wall_ms: float
    rate_bps_hz: float
    peb_m: float
    peb_met: bool
    binding: tuple[str, ...]
    """The limits that it touches, of "power", "si", "peb" and "rate"."""
    history: tuple[tuple[float, float], ...]
    """Rate and PEB after each iteration."""


@dataclass(frozen=True)
class Notice:
    """A line of the event log. A warning's text gives its cause and what to do."""

    time_s: float
    text: str
    warning: bool = False

    def __post_init__(self) -> None:
        # It quotes names and messages from files and front ends, and ends up on terminals.
        object.__setattr__(self, "text", printable(self.text))
