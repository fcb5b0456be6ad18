"""One specimen of the hardware, and its room: the values that a seed gives each error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from hwif.arrays import Complex, Real
from twin.node.events import Event
from twin.node.impairments import ImpairmentsSection
from twin.node.modulation import gaussian
from twin.physics import Band, Radio
from twin.physics.coupling import Coupling, prepared
from twin.physics.geometry import to_cartesian

_FADING_TONES = 24
# A chain's ripple is a tilt, a bow and a cubic across the band, as a filter's passband has.
_RIPPLE_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Condition:
    """The hardware between two events."""

    radio: Radio
    """With each element's true gain."""
    si_channels: Sequence[Complex | Coupling]
    """The steady part, then any that the cosine and the sine of the drift multiply."""
    chain_gains: tuple[Complex, Complex]
    """(chain,), of TX and of RX. They lie outside the analog networks, so neither of the above holds them."""


class Flaws:
    """Each error has its own random stream, so switching one off leaves the others as they were."""

    def __init__(self, radio: Radio, faults: ImpairmentsSection, events: Sequence[Event], seed: int) -> None:
        self._radio, self._faults, self._seed = radio, faults, seed
        self._changes = sorted((e for e in events if e.kind in ("fail", "si_jump")), key=lambda e: e.time_s)
        self._relocks = [event for event in events if event.kind == "relock"]
        self._free_space = prepared(radio.si_channel())
        self.free_space = self._free_space.matrix
        self._condition: tuple[int, int, Condition] | None = None
        self.image = math.sqrt(faults.ratio("image_db")) * self._turn(1, 1)[0]
        self.dc_offset = math.sqrt(faults.ratio("dc_offset_dbm") / 1e3) * self._turn(2, radio.rx.panel.chains)
        rng, count = self._rng(3), int(faults.value("clutter_points") or 0)
        scattered = to_cartesian(
            rng.uniform(1.5, 6, count), *np.radians(rng.uniform([40, 30], [90, 150], (count, 2))).T
        )
        self.clutter_m: Real = np.vstack([scattered, np.reshape(faults.clutter_m, (-1, 3))])
        self.clutter_phases = self._turn(4, len(self.clutter_m))

    def condition(self, time_s: float) -> Condition:
        passed, locks = (sum(e.begun(time_s) for e in events) for events in (self._changes, self._relocks))
        if self._condition is None or self._condition[:2] != (passed, locks):
            chain_gains = self._chain_gains(0, locks), self._chain_gains(1, locks)
            self._condition = passed, locks, Condition(*self._after(self._changes[:passed]), chain_gains)
        return self._condition[2]

    def drift(self, times_s: Real) -> Real:
        """The weights (time, part) of a condition's SI channels."""
        angle = times_s * (math.tau / self._faults.si_drift_period_s)
        return np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], -1)

    def fading(self, target: int, times_s: Real) -> Complex:
        """A target's Rayleigh fading, whose correlation is exp(-(Δt / fluctuation_s)²)."""
        coherence_s = self._faults.value("fluctuation_s")
        if coherence_s is None:
            return np.ones(times_s.shape, complex)
        rng = self._rng(5, target)
        rates, phases = rng.normal(0, math.sqrt(2) / coherence_s, _FADING_TONES), rng.random(_FADING_TONES)
        return np.asarray(
            np.exp(1j * (times_s[..., None] * rates + math.tau * phases)).sum(-1) / _FADING_TONES**0.5
        )

    def chain_responses(self, side: int, band: Band) -> Complex:
        """(chain or 1, tone): the TX (0) or RX (1) chains' delay, from the carrier's phase, and ripple."""
        faults, chains = self._faults, (self._radio.tx, self._radio.rx)[side].panel.chains
        if not band.wide:
            return np.ones((1, 1), complex)
        delays_s = (faults.value("panel_delay_s") or 0) * self._rng(10, side).normal(size=1)
        if skew_s := faults.value("chain_skew_s"):
            delays_s = delays_s + skew_s * self._rng(11, side).normal(size=chains)
        responses = band.delayed(delays_s)
        if faults.ripple_deviation:
            degree = min(_RIPPLE_DEGREE, band.subcarriers - 1)
            # Orthogonal over the tones, and to the constant, which is left out.
            shapes, triangle = np.linalg.qr(legvander(2 * band.offsets_hz / band.width_hz, degree))
            shapes = (shapes * np.sign(np.diag(triangle)))[:, 1:] * math.sqrt(band.subcarriers / degree)
            sizes = gaussian(self._rng(12, side), chains, _RIPPLE_DEGREE)[:, :degree]
            responses = responses * np.exp(math.sqrt(2) * faults.ripple_deviation * sizes @ shapes.T)
        return responses

    def _after(self, changes: Sequence[Event]) -> tuple[Radio, Sequence[Complex | Coupling]]:
        gains = {"tx": self._element_gains(0), "rx": self._element_gains(1)}
        steady = self.free_space
        if error := self._faults.ratio("si_error_db"):
            steady = steady + self._si_error(error, 0)
        for index, event in enumerate(changes):
            if event.size_db is not None:
                steady = steady + self._si_error(10 ** (event.size_db / 10), 3 + index)
            for side, (name, panel) in enumerate(gains.items()):
                if event.share is not None and event.panel in (None, name):
                    _kill(panel, event.share, self._rng(8, side, index))
        parts = [steady]
        if drift := self._faults.ratio("si_drift_db"):
            parts += [self._si_error(drift, 1), self._si_error(drift, 2)]
        if all((panel == 1).all() for panel in gains.values()):
            return self._radio, [self._free_space if p is self.free_space else p for p in parts]
        tx, rx = gains.values()
        return self._radio.with_element_gains(tx, rx), [rx[:, None] * part * tx for part in parts]

    def _chain_gains(self, side: int, relocks: int) -> Complex:
        count = (self._radio.tx, self._radio.rx)[side].panel.chains
        (size, phase), rng = self._faults.chain_deviations, self._rng(14, side, relocks)
        phases = phase * rng.normal(size=count) if phase < math.inf else math.tau * rng.random(count)
        return np.asarray(np.exp(size * self._rng(13, side).normal(size=count) + 1j * phases))

    def _element_gains(self, side: int) -> Complex:
        count = self.free_space.shape[1 - side]
        errors = self._rng(6, side).normal(size=(count, 2)) * self._faults.element_deviations
        gains: Complex = np.exp(errors.view(complex)[:, 0])
        _kill(gains, self._faults.value("dead_share") or 0, self._rng(7, side))
        return gains

    def _si_error(self, ratio: float, part: int) -> Complex:
        deviation = math.sqrt(ratio * np.mean(np.abs(self.free_space) ** 2))
        return np.asarray(deviation * gaussian(self._rng(9, part), *self.free_space.shape))

    def _turn(self, stream: int, count: int) -> Complex:
        return np.asarray(np.exp(1j * math.tau * self._rng(stream).random(count)))

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 3, *stream])


def _kill(gains: Complex, share: float, rng: np.random.Generator) -> None:
    gains[rng.choice(len(gains), round(share * len(gains)), replace=False)] = 0
