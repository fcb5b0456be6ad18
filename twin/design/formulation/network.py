"""The hardware's own variables, as one real vector, and the weights that they give.

Throughout the refinement, the gradient of a real L in a complex z is the g with dL = Re Σ g·dz.
"""

from dataclasses import dataclass

import numpy as np

from hwif import Panel
from hwif.arrays import Complex, Real
from twin.design.problem import Problem
from twin.physics.link import power

# e⁻⁴⁰ of the largest amplitude, or -347 dB, is as good as off and keeps every logarithm finite.
_LOWEST_LEVEL = -40.0


@dataclass(frozen=True, eq=False)
class Setting:
    """Continuous phases and a precoder for each slot. A side without phases has no links."""

    tx_phases: Real
    """(slot, link, tx_element)."""
    precoder: Complex
    """(slot, tx_chain), of any scale. Without TX links it is f itself, (slot, tx_element)."""
    level: Real
    """(slot,). The logarithm of f's amplitude over the largest allowed."""
    rx_phases: Real
    """(slot, link, rx_element)."""


def is_free(panel: Panel) -> bool:
    """Whether a TX panel can radiate any f. Two ideal shifters on an element sum to any complex value."""
    ideal = panel.phase_range_deg >= 360 and panel.phase_bits is None
    return panel.architecture == "fda" or (ideal and panel.links > 1)


class Side:
    """One panel's analog network, with axes (slot, link or chain, element)."""

    def __init__(self, panel: Panel, links: int) -> None:
        self.panel, self.links = panel, links
        self.edge = np.radians(panel.phase_range_deg) / 2 if panel.phase_range_deg < 360 else np.inf
        feed: Complex = np.ones(panel.elements, complex) if panel.feed is None else panel.feed
        # A very lossy strip underflows to zero at its far end.
        feed = feed + 1e-30
        # A gain is centre + radius·e^{jφ}.
        self.radius: Complex = feed / 2 if panel.architecture == "pcm" else feed
        self.centre: Complex | None = 1j * self.radius if panel.architecture == "pcm" else None
        self._plain = panel.feed is None and self.centre is None
        partial = panel.architecture in ("pcps", "pcm")
        self._wiring = panel.matrix(np.ones((panel.elements, 1), complex)).T.copy() if partial else None

    def weights(self, phases: Real) -> tuple[Complex, Complex]:
        """The gain between each chain and element, and each link's radius·e^{jφ}."""
        arms = np.empty(phases.shape, complex)
        # One vectorised tangent costs a fraction of a sine and a cosine.
        tangent = np.tan(phases / 2)
        factor = 2 / (1 + tangent * tangent)
        np.subtract(factor, 1, out=arms.real)
        np.multiply(factor, tangent, out=arms.imag)
        if not self._plain:
            arms *= self.radius
        gains = arms if self.centre is None else arms + self.centre
        return gains if self._wiring is None else gains * self._wiring, arms

    def per_link(self, values: Complex) -> Complex:
        """Of values for each chain and element, those where there is a link."""
        return values if self._wiring is None else (values * self._wiring).sum(-2, keepdims=True)

    def confine(self, phases: Real) -> Real:
        """The nearest phases within the hardware's range."""
        return np.asarray(np.clip((phases + np.pi) % (2 * np.pi) - np.pi, -self.edge, self.edge))

    def nearest(self, gains: Complex) -> Real:
        """The continuous phases whose links' gains lie nearest to `gains`."""
        return self.confine(np.angle((gains if self.centre is None else gains - self.centre) / self.radius))


class Network:
    """Both panels. The power limit is built in: f is scaled to its slot's level."""

    def __init__(self, problem: Problem) -> None:
        tx, rx = problem.radio.tx.panel, problem.radio.rx.panel
        self.tx = Side(tx, 0 if is_free(tx) else tx.links)
        self.rx = Side(rx, 0 if rx.architecture == "fda" else rx.links)
        self.slots = slots = problem.slots
        self.amplitude = np.sqrt(problem.max_power_w)
        self._shapes = [
            (slots, self.tx.links, tx.elements),
            (slots, 2 * (tx.chains if self.tx.links else tx.elements)),
            (slots,),
            (slots, self.rx.links, rx.elements),
        ]
        self._sizes = [int(np.prod(shape)) for shape in self._shapes]
        ends = np.cumsum(self._sizes)
        self.parts = [slice(end - size, end) for size, end in zip(self._sizes, ends, strict=True)]
        """Where each field of a `Setting` lies in the vector."""
        self.lower = np.repeat([-self.tx.edge, -np.inf, _LOWEST_LEVEL, -self.rx.edge], self._sizes)
        self.upper = np.repeat([self.tx.edge, np.inf, 0.0, self.rx.edge], self._sizes)

    def fits(self, setting: Setting) -> bool:
        return [array.shape for array in self._arrays(setting)] == self._shapes

    def pack(self, setting: Setting) -> Real:
        vector = np.concatenate([array.ravel() for array in self._arrays(setting)])
        return np.asarray(np.clip(vector, self.lower, self.upper))

    def unpack(self, vector: Real) -> Setting:
        tx, precoder, level, rx = (
            vector[p].reshape(s) for p, s in zip(self.parts, self._shapes, strict=True)
        )
        return Setting(tx, precoder.view(complex), level, rx)

    def shape(self, setting: Setting) -> Complex:
        """W_TX v before it is scaled to its level."""
        if not self.tx.links:
            return setting.precoder
        return (setting.precoder[:, None] @ self.tx.weights(setting.tx_phases)[0])[:, 0]

    def reach(self, applied: "Applied") -> Real:
        """For each variable, the inverse square of the relative change that it makes to f or to W_RX."""
        reach = np.ones(len(self.lower))
        parts = self.unpack(reach)
        energy = applied.energy[:, None]
        columns: Real | float = 1.0
        if self.tx.links:
            columns = power(applied.tx_weights) + 1e-9
            drive = np.abs(applied.setting.precoder) ** 2
            drive = (drive + 0.1 * drive.mean(-1, keepdims=True) + 1e-200)[..., None]
            moved = self.tx.per_link(drive).real * np.mean(np.abs(self.tx.radius) ** 2)
            parts.tx_phases[:] = energy[..., None] / moved
        parts.precoder[:] = (1 + 1j) * energy / columns
        parts.rx_phases[:] = self.rx.links * self.rx.panel.elements
        return reach

    @staticmethod
    def _arrays(setting: Setting) -> list[Real]:
        precoder = np.ascontiguousarray(setting.precoder, complex).view(float)
        return [setting.tx_phases, precoder, setting.level, setting.rx_phases]


class Applied:
    """The weights that a vector gives, and the way back from their gradients to the vector's."""

    def __init__(self, network: Network, vector: Real) -> None:
        self.network = network
        self.setting = setting = network.unpack(vector)
        self._shape = precoder = setting.precoder
        if network.tx.links:
            self.tx_weights, arms = network.tx.weights(setting.tx_phases)
            self._driven = network.tx.per_link(precoder[..., None]) * arms
            self._shape = (precoder[:, None] @ self.tx_weights)[:, 0]
        self.energy = np.vecdot(self._shape, self._shape).real + 1e-200
        self._scale = (network.amplitude * np.exp(setting.level) / np.sqrt(self.energy))[:, None]
        self.radiated: Complex = self._shape * self._scale
        self.weights: Complex | None = None
        """(slot, rx_chain, rx_element); None if fully digital."""
        if network.rx.links:
            self.weights, self._rx_arms = network.rx.weights(setting.rx_phases)

    def pullback(self, by_radiated: Complex, by_weights: Complex | None, radial: bool = False) -> Real:
        """The gradient in the vector. With `radial`, each phase's entry is the slope in its arm's length."""
        network = self.network
        gradient = np.empty(len(network.lower))
        parts = network.unpack(gradient)
        parts.level[:] = (by_radiated * self.radiated).real.sum(-1)
        by_shape = by_radiated * self._scale - (parts.level / self.energy)[:, None] * self._shape.conj()
        if network.tx.links:
            by_arms = by_shape[:, None] * self._driven
            parts.tx_phases[:] = by_arms.real if radial else -by_arms.imag
            by_shape = (self.tx_weights @ by_shape[..., None])[..., 0]
        np.conjugate(by_shape, out=parts.precoder)
        if by_weights is not None:
            by_arms = network.rx.per_link(by_weights) * self._rx_arms
            parts.rx_phases[:] = by_arms.real if radial else -by_arms.imag
        return gradient

    def tx_slopes(self, rows: Complex) -> Real:
        """The slopes of Re and Im of rows·f in the TX phases, then the precoder: (slot, 2·row, variable)."""
        rows = rows * self._scale[..., None]
        slots, count = rows.shape[:2]
        phases = self._driven[0].size if self.network.tx.links else 0
        by_precoder = rows @ self.tx_weights.swapaxes(1, 2) if phases else rows
        slopes = np.empty((slots, count, 2, phases + 2 * by_precoder.shape[-1]))
        if phases:
            turned = (rows[:, :, None] * self._driven[:, None]).reshape(slots, count, -1)
            np.negative(turned.imag, out=slopes[:, :, 0, :phases])
            slopes[:, :, 1, :phases] = turned.real
        by_parts = slopes[..., phases:].view(complex)
        np.conjugate(by_precoder, out=by_parts[:, :, 0])
        np.multiply(by_parts[:, :, 0], 1j, out=by_parts[:, :, 1])
        return slopes.reshape(slots, 2 * count, -1)

    def rx_slopes(self, incident: Complex) -> Real:
        """The slopes of Re and Im of each chain's output in its own phases: (slot, chain, 2·node, phase)."""
        nodes, slots, chains = *incident.shape[:2], self.network.rx.panel.chains
        turned = (incident[:, :, None] * self._rx_arms).reshape(nodes, slots, chains, 1, -1)
        turned = turned.transpose(1, 2, 0, 3, 4)
        return np.concatenate([-turned.imag, turned.real], 3).reshape(slots, chains, 2 * nodes, -1)
