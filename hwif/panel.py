"""An antenna panel and the gains that its analog network can apply."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hwif.arrays import Complex, Integer, Real

MAX_ELEMENTS = 8192

Architecture: TypeAlias = Literal["fcps", "pcps", "pcm", "fda"]


@dataclass(frozen=True, eq=False)
class Panel:
    """One side of the node. Element `n` of chain `i` has the index `i * elements // chains + n`.

    | architecture | links per element | gain of a link |
    |---|---|---|
    | `fcps` | one to every chain | feed · e^{jφ} |
    | `pcps` | one | feed · e^{jφ} |
    | `pcm` | one | feed · (j + e^{jφ}) / 2 |
    | `fda` | one, and a chain of its own | 1 |

    Gains have the axes (..., element, link). They are what the hardware applies, never a conjugate.
    """

    positions_m: Real
    """(element, xyz). The panel faces +y."""
    chains: int
    architecture: Architecture = "fcps"
    feed: Complex | None = None
    """(element,). The fixed gain between a chain and each element, such as a microstrip's."""
    phase_range_deg: float = 360.0
    """φ lies within ± half of this."""
    phase_bits: int | None = None
    """None for continuous phases. Otherwise see `levels`."""
    pattern_exponent: float = 0.0
    """q of an element's power pattern 2(q+1)·cos^q about +y; 0 is isotropic."""
    feed_delay_s: Real | None = None
    """(element,). The feed's delay: at f from the carrier, its gain is feed · exp(-j2πf · delay)."""
    codebook: Complex | None = None
    """(beam, element, link). The only gains that the panel can apply, with the feed's included.

    They take the place of the phase shifters' range and levels, and may have any size, as tapered beams do.
    """

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def links(self) -> int:
        return self.chains if self.architecture == "fcps" else 1

    @property
    def levels(self) -> Real | None:
        """The 2^bits phases in radians: from 0 round a whole circle, else from end to end of the range."""
        if self.phase_bits is None:
            return None
        count = 1 << self.phase_bits
        if self.phase_range_deg >= 360:
            return np.linspace(0, 2 * np.pi, count, endpoint=False, dtype=float)
        return np.linspace(-self.phase_range_deg, self.phase_range_deg, count, dtype=float) * (np.pi / 360)

    def gains(self, phases: Real) -> Complex:
        """The gains that the phases φ (..., element, link) give."""
        if self.architecture == "fda":
            return np.ones(phases.shape, complex)
        gains: Complex = np.exp(1j * phases)
        if self.architecture == "pcm":
            gains = (1j + gains) / 2
        return gains if self.feed is None else gains * self.feed[:, None]

    def phases(self, gains: Complex) -> Real:
        """The settable phases whose gains lie nearest to `gains`."""
        if self.architecture == "fda":
            return np.zeros(gains.shape)
        if self.feed is not None:
            gains = gains / self.feed[:, None]
        return self.snap(np.angle(2 * gains - 1j if self.architecture == "pcm" else gains))

    def snap(self, phases: Real) -> Real:
        """The settable phases nearest to `phases`."""
        phases = (phases + np.pi) % (2 * np.pi) - np.pi
        if self.phase_range_deg < 360:
            edge = np.radians(self.phase_range_deg) / 2
            phases = np.clip(phases, -edge, edge)
        levels = self.levels
        if levels is not None:
            step = levels[1] - levels[0]
            phases = levels[0] + step * np.round((phases - levels[0]) / step)
        return phases

    def nearest(self, gains: Complex) -> Complex:
        """The settable gains nearest to `gains`. With a `codebook` they are whole beams of it."""
        if self.codebook is not None:
            return self.codebook[self.beam_indices(gains)].astype(complex)
        if self.architecture in ("fcps", "pcps") and self.phase_bits is None and self.phase_range_deg >= 360:
            # Any phase can be set, so only the size changes. That takes no sine and no arctangent.
            feed = 1.0 if self.feed is None else self.feed[:, None]
            if (sizes := np.abs(gains)).all():
                return np.asarray(gains * (np.abs(feed) / sizes), complex)
        return self.gains(self.phases(gains))

    def beam_indices(self, gains: Complex) -> Integer:
        """For each setting in `gains` (..., element, link), the `codebook`'s nearest beam, (...,).

        It minimises ‖gains - beam‖², so a common phase counts. Of equal beams the first is taken.
        """
        if self.codebook is None:
            raise ValueError("This panel has no codebook, so its beams have no index. Use Panel.phases.")
        beams = self.codebook.reshape(len(self.codebook), -1).astype(complex)
        overlap = gains.reshape(*gains.shape[:-2], beams.shape[1]) @ beams.conj().T
        return np.asarray(np.argmin((np.abs(beams) ** 2).sum(-1) - 2 * overlap.real, axis=-1))

    def radiate(self, gains: Complex, precoder: Complex) -> Complex:
        """What the elements emit, (slot, element), when the chains carry `precoder` (slot, chain)."""
        if self.architecture == "fcps":
            return (gains @ precoder[..., None])[..., 0]
        return gains[..., 0] * np.repeat(precoder, self.elements // self.chains, axis=-1)

    def combine(self, gains: Complex, incident: Complex) -> Complex:
        """What the chains receive, (slot, chain), from the waves `incident` (slot, element)."""
        if self.architecture == "fcps":
            return (incident[..., None, :] @ gains)[..., 0, :]
        weighted = gains[..., 0] * incident
        combined: Complex = weighted.reshape(*weighted.shape[:-1], self.chains, -1).sum(-1)
        return combined

    def matrix(self, gains: Complex) -> Complex:
        """`gains` as (..., element, chain), with zeros where there is no link."""
        if self.architecture == "fcps":
            return gains
        wiring = np.repeat(np.eye(self.chains), self.elements // self.chains, axis=0)
        return gains * wiring
