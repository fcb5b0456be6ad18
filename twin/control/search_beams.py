"""Search beams: wide, different in every slot and chain, and within the power and SI limits.

Under pseudo-random beams each place has its own signature across the virtual array, so a single block
locates an echo anywhere in the region that they light.
"""

from dataclasses import replace

import numpy as np

from hwif import Beams, Panel
from hwif.arrays import Complex, Real
from twin.control.scan_beams import sampled
from twin.design import Uncertainty, WallCoupling
from twin.physics import Aperture, Radio
from twin.physics.codebook import aimed, has_codebook, matched_precoder
from twin.physics.coupling import BandCoupling
from twin.physics.link import power
from twin.physics.steering import phasors
from twin.sensing.estimation.grid import cosines_to_points

# The SI channel between two panels has only a few strong modes.
_MODES = 6
# The random part of a column's phase, in radians at its ends: a constant, then three powers of the height.
_VARIETY = np.array([np.pi, 1.5, 1.0, 1.0])[:, None, None]
# Newton steps that move a null onto the hardware's phases. Each squares the miss.
_NULLING_STEPS = 3
# The waves from the walls that each slot nulls, and the fewest elements of a chain that can spare one null.
_WALL_NULLS, _ELEMENTS_A_NULL = 4, 16
_NO_NULLS = np.zeros((1, 0, 0), complex)


class SearchBeams:
    def __init__(
        self,
        radio: Radio,
        coupling: BandCoupling,
        slots: int,
        rng: np.random.Generator,
    ) -> None:
        self._radio, self._coupling, self._slots, self._rng = radio, coupling, slots, rng
        scaled = zip(np.sqrt(coupling.nodes.weights), coupling.couplings, strict=True)
        lefts, rights = zip(*(_leading(each.matrix, share, rng) for share, each in scaled), strict=True)
        # A dispersive feed turns each mode across the band, and so makes two of it.
        count = _MODES * (2 if radio.band.wide and radio.feed_delay_s else 1)
        self._tx_modes, self._rx_modes = (
            np.linalg.svd(np.vstack(rows), full_matrices=False)[2][: min(count, side.panel.elements // 8)]
            for rows, side in ((rights, radio.tx), (lefts, radio.rx))
        )

    def beams(
        self,
        points_m: Real,
        downlink: Complex | None,
        uncertainty: Uncertainty,
        ue_share: float = 0.5,
        nulling: bool = True,
        walls: WallCoupling | None = None,
    ) -> Beams:
        """Beams of 1 W that light the cloud `points_m` and keep the UE served. See `within_limits` next."""
        tx, rx = self._radio.tx.panel, self._radio.rx.panel
        if has_codebook(self._radio):
            return self._looks(points_m, downlink, ue_share)
        wanted = self._chirps(self._radio.tx, points_m, self._slots)[..., None]
        amplitudes = np.ones(tx.chains, complex)
        if downlink is not None:
            serving = np.broadcast_to(downlink.conj()[:, None] / np.sqrt(power(downlink)), wanted.shape)
            balance = np.sqrt(ue_share / (1 - ue_share))
            if tx.links > 1:
                # On chains of their own the two beams add without making spurious ones.
                wanted = np.concatenate([wanted, *[serving] * (tx.links - 1)], axis=-1)
                amplitudes[1:] = balance / (tx.links - 1)
            else:
                wanted = wanted + balance * serving
        # Nulls by the receiver alone cost the least, but only exact hardware can hold them.
        both = bool(uncertainty.si_element_variance) or rx.architecture == "fda" or rx.phase_bits is not None
        both &= nulling
        if tx.architecture == "fda":
            tx_gains = np.ones((self._slots, tx.elements, 1), complex)
            precoder = wanted[..., 0] - nulling * (wanted[..., 0] @ self._tx_modes.T) @ self._tx_modes.conj()
        else:
            nulls = self._tx_modes[None] if both else np.zeros((1, 0, tx.elements), complex)
            tx_gains = realise(tx, wanted, nulls, together=True) * np.ones(tx.links)
            precoder = np.tile(amplitudes, (self._slots, 1))
        precoder /= np.sqrt(power(tx.radiate(tx_gains, precoder)))[:, None]

        if rx.architecture == "fda":
            return Beams(tx_gains, precoder, np.ones((self._slots, rx.elements, 1), complex))
        radiated = tx.radiate(tx_gains, precoder)
        nulls = self._coupling.incident(radiated).swapaxes(0, 1)
        if walls is not None:
            count = min(_WALL_NULLS, rx.elements * rx.links // rx.chains // _ELEMENTS_A_NULL)
            nulls = np.concatenate([nulls, walls.waves(radiated, count).swapaxes(0, 1)], axis=1)
        if both:
            nulls = np.concatenate([nulls, np.repeat(self._rx_modes[None], self._slots, axis=0)], axis=1)
        wanted = self._chirped_links(self._radio.rx, points_m)
        return Beams(
            tx_gains, precoder, realise(rx, wanted, nulls if nulling else nulls[:, :0], together=False)
        )

    def _looks(self, points_m: Real, downlink: Complex | None, ue_share: float) -> Beams:
        """A codebook has neither wide beams nor nulls, so each slot looks at another of the points.

        The UE has slots of its own, in which the RX panel goes on looking.
        """
        radio, rng = self._radio, self._rng
        order = np.argsort(points_m[:, 0] / np.linalg.norm(points_m, axis=1))
        strata = (np.arange(self._slots) + rng.random(self._slots)) / self._slots
        points_m = points_m[order[(strata * len(order)).astype(int)]]
        tx, rx = (
            realise(side.panel, self._chirped_links(side, points_m), _NO_NULLS, together=True)
            if side.panel.codebook is None
            else sampled(side, points_m, rng)
            for side in (radio.tx, radio.rx)
        )
        waves = radio.tx.steering(points_m)
        if downlink is not None:
            serving = rng.choice(self._slots, int(ue_share * self._slots / 2), replace=False)
            waves[serving], tx[serving] = downlink, aimed(radio.tx.panel, downlink)
        return Beams(tx, matched_precoder(radio.tx.panel, tx, waves), rx)

    def _chirped_links(self, aperture: Aperture, points_m: Real) -> Complex:
        """(slot, element, link)."""
        links = aperture.panel.links
        return (
            self._chirps(aperture, points_m, self._slots * links)
            .reshape(self._slots, links, -1)
            .swapaxes(1, 2)
        )

    def _chirps(self, aperture: Aperture, points_m: Real, count: int) -> Complex:
        """`count` beams of unit norm, whose every column sweeps the points' elevations in a way of its own.

        Smooth phases need no amplitude control, so the sidelobes stay low on phase-only hardware.
        """
        rays = points_m - aperture.centre_m
        ranges_m = np.linalg.norm(rays, axis=-1)
        up, across = rays[:, 2] / ranges_m, rays[:, 0] / ranges_m
        middle = cosines_to_points(across.mean(), (up.max() + up.min()) / 2, 1 / (1 / ranges_m).mean())
        x_m, _, z_m = (aperture.panel.positions_m - aperture.centre_m).T
        column = np.round((x_m - x_m.min()) / (aperture.wavelength_m / 2)).astype(int)
        reach_m = np.abs(z_m).max() + 1e-9
        shape = (count, column.max() + 1)
        sweep = np.pi * np.ptp(up) * reach_m / (2 * aperture.wavelength_m)
        sweep = sweep * self._rng.choice([-1, 1], shape) * self._rng.uniform(0.8, 1.3, shape)
        constant, tilt, bend, twist = self._rng.uniform(-1, 1, (4, *shape))[..., column] * _VARIETY
        height = z_m / reach_m
        phases = constant + height * (tilt + height * (bend + sweep[:, column] + height * twist))
        focus = np.angle(aperture.steering(aperture.centre_m + middle))
        return np.asarray(phasors(phases - focus) / np.sqrt(len(z_m)), complex)


def _leading(si_channel: Complex, scale: float, rng: np.random.Generator) -> tuple[Complex, Complex]:
    """Rows (UΣ)ᵀ and ΣVᴴ of the strongest modes, by a randomised range finder with one power step."""
    sketch = si_channel @ rng.normal(size=(si_channel.shape[1], 2 * _MODES))
    basis = np.linalg.qr(si_channel @ (si_channel.T @ sketch.conj()).conj())[0]
    left, values, right = np.linalg.svd(scale * (basis.conj().T @ si_channel), full_matrices=False)
    return (basis @ left * values).T, values[:, None] * right


def realise(panel: Panel, wanted: Complex, nulls: Complex, together: bool) -> Complex:
    """Gains (slot, element, link) with the phases of `wanted`, nudged so that nulls · gains = 0.

    `nulls` is (slot, null, element). It holds for each chain apart, or for all of them `together`. A codebook
    gives its beam that is most like `wanted`, and no nulls.
    """
    if panel.codebook is not None:
        return aimed(panel, wanted[..., 0].conj())
    feed = np.ones(panel.elements) if panel.feed is None else panel.feed
    smooth = replace(panel, phase_bits=None)
    phases = smooth.snap(np.angle(wanted / feed[:, None]))
    if nulls.shape[1]:
        groups = 1 if together or panel.architecture == "fcps" else panel.chains
        edge = np.radians(panel.phase_range_deg) / 2 if panel.phase_range_deg < 360 else np.inf

        def rows(values: Complex) -> Complex:
            """(slot, link, group, null, element of the group)."""
            terms = values.swapaxes(1, 2)[:, :, None] * nulls[:, None]
            return terms.reshape(*terms.shape[:3], groups, -1).swapaxes(2, 3)

        centre = panel.gains(np.zeros((2, panel.elements, 1)) + np.array([0, np.pi])[:, None, None]).mean(0)
        for _ in range(_NULLING_STEPS):
            gains = panel.gains(phases)
            slopes = rows((gains - centre) * 1j * (np.abs(phases) < edge))
            jacobian = np.concatenate([slopes.real, slopes.imag], axis=-2)
            miss = rows(gains).sum(-1)
            normal = jacobian @ jacobian.swapaxes(-1, -2)
            normal += (1e-5 * np.einsum("...ii->...i", normal)[..., None] + 1e-300) * np.eye(normal.shape[-1])
            pull = np.linalg.solve(normal, np.concatenate([miss.real, miss.imag], axis=-1)[..., None])
            step = (jacobian.swapaxes(-1, -2) @ pull).reshape(*jacobian.shape[:2], -1).swapaxes(1, 2)
            phases = smooth.snap(phases - step.clip(-1, 1))
    return panel.gains(panel.snap(phases))
