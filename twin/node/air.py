"""What happens between the transmit chains and the receive chains."""

from dataclasses import dataclass, field

import numpy as np

from hwif import Beams, UeReport
from hwif.arrays import Complex, Integer, Real
from twin.node.hardware import NodeSection
from twin.node.impairments import ImpairmentsSection
from twin.node.modulation import gaussian
from twin.node.motion import Motion
from twin.node.scene import Scene
from twin.physics import downlink_rate, reflectivity, self_interference
from twin.physics.fisher import envelope_peb
from twin.physics.link import power

# Over this distance an echo's envelope is linear in the position, in wavelengths.
_LINEAR_REACH = 1.0


@dataclass(frozen=True, eq=False)
class Reception:
    samples: Complex
    """(rx_chain, sample)."""
    clipped: bool
    ue: UeReport
    truth: dict[str, Real | Complex]


@dataclass(eq=False)
class _Loaded:
    """What stays the same while one beam table is in force."""

    beams: Beams
    radiated: Complex
    combiner: Complex
    whitener: Complex
    colouring: Complex
    leak: Complex
    envelopes: dict[int, tuple[bytes, Complex]] = field(default_factory=dict)


class Air:
    """The node's radio front end and the room before it. It keeps no clock: callers give the times."""

    def __init__(self, node: NodeSection, scene: Scene, impairments: ImpairmentsSection, seed: int) -> None:
        self.radio = node.radio()
        self.si_estimate = self.radio.si_channel()
        self._scene = scene
        bodies = (scene.ue, *scene.targets)
        self.motions: list[Motion] = [body.motion for body in bodies]
        """The UE's, then each target's."""
        phases = np.exp(2j * np.pi * np.random.default_rng([seed, 0]).random(len(bodies)))
        self._betas = phases * [reflectivity(body.rcs_dbsm, node.wavelength_m) for body in bodies]
        self._loaded: _Loaded | None = None

    def receive(
        self, beams: Beams, times_s: Real, slots: Integer, symbols: Complex, rng: np.random.Generator
    ) -> Reception:
        """The chains' samples when `symbols` go out at `times_s`, under those `slots` of `beams`."""
        loaded = self._load(beams)
        middle_s = (times_s[0] + times_s[-1]) / 2
        paths = [motion.at(np.append(times_s, middle_s)) for motion in self.motions]
        centres = np.array([path[-1] for path in paths])
        envelopes = np.array([self._envelope(loaded, body, centre) for body, centre in enumerate(centres)])
        channel = leak = loaded.leak[slots]
        for beta, path, envelope in zip(self._betas, paths, envelopes, strict=True):
            channel = channel + beta * self._echo(loaded, path[:-1], slots, path[-1], envelope)
        noise = _per_slot(loaded.colouring, slots, gaussian(rng, *channel.shape))

        on = float(symbols.any())
        downlink = self.radio.tx.steering(centres[0])
        scale = np.abs(self._betas[1:, None, None, None]) * on * np.sqrt(len(slots) / len(loaded.leak))
        truth: dict[str, Real | Complex] = {
            "targets_m": centres[1:],
            "ue_m": centres[0],
            "peb_m": envelope_peb(scale * (loaded.whitener @ envelopes[1:, ..., None])[..., 0]),
            "rate_bps_hz": np.array(on * downlink_rate(downlink, loaded.radiated, self.radio.ue_noise_w)),
            "power_w": on * power(loaded.radiated),
            "si_analog_w": on * power(loaded.leak),
            "si_samples": leak.T * symbols,
        }
        error_m = self._scene.ue_position_error_m
        report = UeReport(
            centres[0] + rng.normal(scale=error_m, size=3), error_m, downlink.astype(np.complex64)
        )
        return Reception(
            np.ascontiguousarray(channel.T * symbols + noise.T, np.complex64), False, report, truth
        )

    def _load(self, beams: Beams) -> _Loaded:
        if self._loaded is None or self._loaded.beams is not beams:
            radiated = self.radio.tx.panel.radiate(beams.tx, beams.precoder)
            combiner = self.radio.rx.panel.matrix(beams.rx)
            colouring = np.linalg.cholesky(self.radio.noise_covariance(combiner))
            leak = self_interference(self.si_estimate, radiated, combiner)
            self._loaded = _Loaded(beams, radiated, combiner, np.linalg.inv(colouring), colouring, leak)
        return self._loaded

    def _envelope(self, loaded: _Loaded, body: int, point_m: Real) -> Complex:
        key, envelope = loaded.envelopes.get(body, (b"", None))
        if envelope is None or key != point_m.tobytes():
            envelope = self.radio.echo_envelope(loaded.radiated, loaded.combiner, point_m)
            loaded.envelopes[body] = point_m.tobytes(), envelope
        return envelope

    def _echo(
        self, loaded: _Loaded, path_m: Real, slots: Integer, about_m: Real, envelope: Complex
    ) -> Complex:
        """(sample, rx_chain). The carrier's phase is exact at each sample, which is what makes Doppler."""
        shift_m = path_m - about_m
        reach_m = np.abs(shift_m).max()
        wavenumber = 2 * np.pi / self.radio.wavelength_m
        if reach_m == 0:
            return np.asarray(envelope[0][slots] * np.exp(-1j * wavenumber * self.radio.path_m(about_m)))
        if reach_m > _LINEAR_REACH * self.radio.wavelength_m:
            halves = []
            for part in np.array_split(np.arange(len(slots)), min(2, len(slots))):
                about_m = path_m[part[len(part) // 2]]
                envelope = self.radio.echo_envelope(loaded.radiated, loaded.combiner, about_m)
                halves.append(self._echo(loaded, path_m[part], slots[part], about_m, envelope))
            return np.concatenate(halves)
        value = envelope[0][slots] + np.einsum("ta,atr->tr", shift_m, envelope[1:, slots])
        return np.asarray(value * np.exp(-1j * wavenumber * self.radio.path_m(path_m))[:, None])


def _per_slot(matrices: Complex, slots: Integer, values: Complex) -> Complex:
    """Each row of `values` (sample, chain) times its slot's matrix."""
    return np.asarray((values @ matrices.swapaxes(1, 2))[slots, np.arange(len(slots))])
