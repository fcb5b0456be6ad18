"""One visit to the channel at the carrier: the chains, then the elements, then fresh beams for the check."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hwif import Beams, Capabilities, FrontEndError
from hwif.arrays import Complex
from twin.calibrate.patterns import ElementPatterns, chain_patterns, check_patterns
from twin.calibrate.sounding import Heard, Sounder
from twin.physics.chains import DEAD_GAIN, groups, relative
from twin.physics.link import power

# A result may miss this share of the fresh soundings' power, which 6° on every chain would.
_WORST_RESIDUAL = 0.01
# Noise and the declared drift are allowed for this many times over, up to half of what was heard.
_ALLOWANCE, _MOST_ALLOWED = 4.0, 0.5


@dataclass(frozen=True, eq=False)
class Survey:
    channel: Complex
    """(rx_element, tx_element). It holds the chains' gains, but for those of a fully connected panel."""
    variance: float
    """Of each entry."""
    tx_gains: Complex
    """(tx_chain,). Those that `channel` leaves out, and otherwise ones."""
    rx_gains: Complex
    fresh_beams: Beams
    fresh: Heard

    def check(self, capabilities: Capabilities, channel: Complex, must_hear: bool) -> float:
        """The share of the fresh soundings' power that `channel` misses. Raises if that is too much.

        Without `must_hear`, soundings that are mostly noise pass.
        """
        beams, rx = self.fresh_beams, capabilities.rx
        radiated = capabilities.tx.radiate(beams.tx, beams.precoder * self.tx_gains)
        heard = self.fresh.channel[..., 0]
        heard_w = float(power(heard).sum()) + 1e-300
        residual = float(power(heard - rx.combine(beams.rx, radiated @ channel.T) * self.rx_gains).sum())
        noise = rx.chains * self.fresh.variance + self.variance * power(radiated) * power(beams.rx).sum(1)
        excused = _ALLOWANCE * (noise.sum() / heard_w + capabilities.tolerances.si_drift_variance)
        if not residual / heard_w <= _WORST_RESIDUAL + (
            min(excused, _MOST_ALLOWED) if must_hear else excused
        ):
            raise FrontEndError(
                f"The calibration is refused: it does not predict fresh soundings, and misses "
                f"{min(residual / heard_w, 1):.0%} of their power. "
                + (
                    "They are mostly noise. Check the cables, raise the power, or use a reflector."
                    if excused > _MOST_ALLOWED
                    else "Keep the room still and the oscillators locked, and try again. If it fails again, "
                    "the panels do not apply the gains that they declare: check them with `fdtwin conform`."
                )
            )
        return min(residual / heard_w, 1.0)


class Surveyor:
    """Uses the same beams at every visit, so that their errors cancel in a difference."""

    def __init__(self, sounder: Sounder) -> None:
        self._sounder, self._declared = sounder, sounder.capabilities
        self._chains, self._fresh = chain_patterns(self._declared), check_patterns(self._declared)
        self._elements: ElementPatterns | None = None
        self._tx_chain = 0

    def survey(self, progress: Callable[[float], None]) -> Survey:
        """All within one stream, since the oscillators may lock anew at every start."""
        with self._sounder as sounder:
            tx_gains, rx_gains = self._fully_connected_gains()
            if self._elements is None:
                # The weakest chain radiates no more than it is asked to.
                self._tx_chain = int(np.abs(tx_gains).argmin())
                self._elements = ElementPatterns(self._declared, self._tx_chain)
            heard = sounder.sound(self._elements.patterns, progress)
            fresh = sounder.sound(self._fresh)
        undone = 1 / (rx_gains * tx_gains[self._tx_chain])
        channel, variance = self._elements.unmix(
            heard.channel[..., 0] * undone, float(heard.variance.mean() * np.mean(np.abs(undone) ** 2))
        )
        return Survey(channel, variance, tx_gains, rx_gains, self._fresh.beams, fresh)

    def _fully_connected_gains(self) -> tuple[Complex, Complex]:
        """Such a panel's chains all hear one thing, times their gains: the leading singular vector."""
        panels = {"TX": self._declared.tx, "RX": self._declared.rx}
        gains = [np.ones(panel.chains, complex) for panel in panels.values()]
        if all(groups(panel) == panel.chains for panel in panels.values()):
            return gains[0], gains[1]
        heard = self._sounder.sound(self._chains)
        shape = -1, len(gains[0]), len(gains[1])
        # Each pattern is weighted by its noisiest slot.
        weights = heard.variance.reshape(shape[:2]).max(1) ** -0.5
        weighted = heard.channel.reshape(shape) * weights[:, None, None]
        for index, (side, panel) in enumerate(panels.items()):
            if groups(panel) < panel.chains:
                rows = np.moveaxis(weighted, index + 1, -1).reshape(-1, panel.chains)
                found = np.linalg.svd(rows, full_matrices=False)[2][0]
                if np.abs(found).min() * panel.chains**0.5 <= DEAD_GAIN:
                    raise FrontEndError(
                        f"{side} chain {np.abs(found).argmin()} is dead, or 10 dB weaker than the others, or "
                        "no SI is heard at all. Check the cables and the gains."
                    )
                gains[index] = relative(found)
        return gains[0], gains[1]
