"""The SI that comes back from the walls."""

from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Real
from twin.node.channel import Channel
from twin.node.legs import Side, lengths
from twin.physics import Coupling, Radio
from twin.physics.paths import Mirrors
from twin.physics.units import SPEED_OF_LIGHT_M_S


class WallSi:
    """Each path from the TX panel to an image of the RX panel, exact at the carrier for every two elements.

    Across the band, two elements' delay is taken as the sum of each one's towards the other panel's centre.
    """

    def __init__(self, radio: Radio, mirrors: Mirrors) -> None:
        """`radio` is the node without errors."""
        paths = mirrors.trace(radio.tx.centre_m[None], radio.rx.centre_m[None])
        kept = 1 + np.flatnonzero(paths.coefficients[0, 1:])
        self.corners_m: Real = paths.corners_m[0, kept]
        self._towards_m = paths.images_m[0, kept], paths.sources_m[0, kept]
        self._lengths_m = lengths(radio.tx.centre_m, self._towards_m[0])
        self.delays_s = self._lengths_m / SPEED_OF_LIGHT_M_S
        self._factors: list[tuple[Complex | None, Complex]] = []
        isotropic = replace(radio.rx, panel=replace(radio.rx.panel, pattern_exponent=0.0))
        for image, source_m in zip(kept, self._towards_m[1], strict=True):
            mirror = paths.mirrors[image, :3]
            matrix = radio.tx.steering(radio.rx.panel.positions_m @ mirror[:, :3].T + mirror[:, 3])
            pattern = np.abs(radio.rx.steering(source_m)) / (np.abs(isotropic.steering(source_m)) + 1e-300)
            coupling = Coupling(matrix * (paths.coefficients[0, image] * pattern)[:, None])
            self._factors.append((coupling.left, coupling.right))

    def leaks(self, sides: list[Side], channel: Channel) -> Complex:
        """(path, rx_chain, slot, tone)."""
        tuned, (tx, rx) = channel.tuned, sides
        band, nodes, wavelength_m = tuned.band, tuned.nodes, tuned.radio.wavelength_m
        per_m = nodes.offsets_hz[:, None] / SPEED_OF_LIGHT_M_S
        slots, _, chains = channel.combiner.shape
        leaks = np.empty((len(self._factors), chains, slots, band.subcarriers), np.complex64)
        for path, (left, right) in enumerate(self._factors):
            ends = []
            for side, towards_m in zip(sides, self._towards_m, strict=True):
                aperture = side.aperture
                extra_m = lengths(aperture.panel.positions_m, towards_m[path]) - self._lengths_m[path]
                squint = np.exp(-2j * np.pi * per_m * (extra_m + aperture.feed_skew_s * SPEED_OF_LIGHT_M_S))
                ends.append(squint if aperture.element_gains is None else squint * aperture.element_gains)
            sent = ends[0][:, None, None] * channel.radiated
            waves = sent.reshape(-1, sent.shape[-1]) @ right.T
            waves = (waves if left is None else waves @ left.T).reshape(*sent.shape[:3], -1)
            waves *= (ends[1] / (1 + per_m * wavelength_m))[:, None, None]
            heard = (waves[..., None, :] @ channel.combiner)[..., 0, :]
            on_tones = (heard.T @ nodes.interpolation.T * tx.shapes).sum(2)
            leaks[path] = on_tones * (rx.shapes * band.delayed(self.delays_s[path]))[:, None]
        return leaks
