"""What a station tells of the signal and of the run in numbers. Each is worked out only when asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from hwif.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class TrackReading:
    """One confirmed track in numbers."""

    id: int
    position_m: Real
    """(xyz,)."""
    range_m: float
    """Half the path between the panels' centres."""
    speed_m_s: float
    snr_db: float
    """The energy of its echo in one block, over the noise power. NaN while it coasts or is not lit."""
    sigma_m: float
    """The root of the position covariance's trace. For a person it is taken on the floor plan."""
    age_s: float
    """Device time since it was confirmed."""
    state: Literal["tracking", "coasting"]


@dataclass(frozen=True, eq=False)
class Readings:
    """The tracks, and the run so far, as numbers."""

    elapsed_s: float
    figures: Mapping[str, float] = field(default_factory=dict)
    """The run so far, under the names of `twin.scenario.report.FIGURES`."""
    tracks: tuple[TrackReading, ...] = ()
    """Oldest first."""


@dataclass(frozen=True, eq=False)
class Signal:
    """One block, as an analyser would show it. With many chains, each has fewer samples and wider bins."""

    elapsed_s: float
    time_s: float
    """The block's device time."""
    samples: Complex
    """(rx_chain, sample), in √W, as the converters gave them. In a wide frame, of one OFDM symbol."""
    sample_period_s: float
    offsets_hz: Real
    """(bin,), rising, from the carrier."""
    resolution_hz: float
    """The noise bandwidth of a bin. The bins' sum, times their spacing over this, is the whole power."""
    before_dbm: Real
    """(rx_chain, bin), before digital cancellation. A tone at a bin's middle reads its own power."""
    after_dbm: Real | None
    """(rx_chain, bin), after it. None where nothing was cancelled, as while TX is off or a chain clips."""
    noise_dbm: Real
    """(rx_chain,). What the declared noise alone gives in a bin."""
    peak_dbm: Real
    """(rx_chain,). The greatest I² or Q² in the last quarter of a second."""
    full_scale_dbm: float
    """The I² or Q² at which a chain clips. NaN where the front end declares none."""
    clipping: bool
    """Whether the front end reported clipping in that quarter of a second."""
    clipped_blocks: int
    """Since the run began."""
