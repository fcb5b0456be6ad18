"""What happens between the transmit chains' symbols and the receive chains' samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hwif import Beams, UeReport
from hwif.arrays import Complex, Integer, Real
from twin.node import chains
from twin.node.capabilities import declare
from twin.node.echoes import carrier, moving_echo
from twin.node.flaws import Condition, Flaws
from twin.node.hardware import NodeSection
from twin.node.impairments import ImpairmentsSection
from twin.node.modulation import gaussian
from twin.node.motion import Motion
from twin.node.scene import Scene
from twin.physics import reflectivity, self_interference
from twin.physics.beamformed import Beamformed
from twin.physics.fisher import envelope_peb
from twin.physics.link import power, spectral_efficiency
from twin.physics.units import SPEED_OF_LIGHT_M_S


@dataclass(frozen=True, eq=False)
class Reception:
    samples: Complex
    """(rx_chain, sample)."""
    clipped: bool
    ue: UeReport
    truth: dict[str, Real | Complex]


@dataclass(eq=False)
class _Loaded:
    """What stays the same while one beam table is in force on unchanged hardware."""

    beams: Beams
    condition: Condition
    radiated: Complex
    formed: Beamformed
    colouring: Complex
    whitener: Complex
    leaks: Complex
    """(part, slot, rx_chain), for the condition's SI channels."""
    clutter: Complex
    """(2, slot, rx_chain): the echoes' sum, and their sum weighted by delay."""
    resting: dict[int, tuple[bytes, Complex, Complex]] = field(default_factory=dict)


class Air:
    """The node's radio front end and the room before it. It keeps no clock: callers give the times."""

    def __init__(self, node: NodeSection, scene: Scene, impairments: ImpairmentsSection, seed: int) -> None:
        self.radio = impairments.fitted(node).radio()
        """The node as it was meant to be."""
        self._scene, self._faults, self._bandwidth_hz = scene, impairments, node.bandwidth_hz
        self._flaws = Flaws(self.radio, impairments, scene.events, seed)
        self.si_estimate = self._flaws.free_space
        bodies = (scene.ue, *scene.targets)
        self.motions: list[Motion] = [body.motion for body in bodies]
        """The UE's, then each target's."""
        phases = np.exp(2j * np.pi * np.random.default_rng([seed, 0]).random(len(bodies)))
        self._betas = phases * [reflectivity(body.rcs_dbsm, node.wavelength_m) for body in bodies]
        self.capabilities = declare(node, impairments, scene.events, seed)
        self.full_scale_w = self.capabilities.full_scale_w
        self._adc_bits = int(impairments.value("adc_bits") or 0)
        self._time_constant = (impairments.value("switching_s") or 0) * node.bandwidth_hz
        self._loaded: _Loaded | None = None
        self.place_reflector(None, 0)

    def place_reflector(self, position_m: Real | None, rcs_dbsm: float) -> None:
        """One more still reflector beside the clutter, or with None no more."""
        wavelength_m = self.radio.wavelength_m
        betas = self._flaws.clutter_phases * reflectivity(self._faults.clutter_rcs_dbsm, wavelength_m)
        self._still = list(zip(self._flaws.clutter_m, betas, strict=True))
        if position_m is not None:
            self._still.append((position_m, reflectivity(rcs_dbsm, wavelength_m)))
        self._loaded = None

    def receive(
        self,
        beams: Beams,
        times_s: Real,
        slots: Integer,
        symbols: Complex,
        rngs: Sequence[np.random.Generator],
    ) -> list[Reception]:
        """Each block's samples when `symbols` go out at `times_s`, under those `slots` (sample,) of `beams`.

        `times_s` and `symbols` are (block, sample), with a generator for each block. Events count as they
        stand at the first block's middle.
        """
        middles_s = (times_s[:, 0] + times_s[:, -1]) / 2
        loaded = self._load(beams, self._flaws.condition(middles_s[0]))
        leaks = np.tensordot(self._flaws.drift(middles_s)[:, : len(loaded.leaks)], loaded.leaks, 1)
        noise = np.array([gaussian(rng, len(slots), leaks.shape[-1]) for rng in rngs])
        sent = self._send(loaded, slots, symbols)
        jitter = self._jitter(rngs, len(slots))
        gap_m = np.linalg.norm(self.radio.tx.centre_m - self.radio.rx.centre_m)
        leak = leaks.take(slots, axis=1) * (1 + jitter * gap_m / SPEED_OF_LIGHT_M_S)
        channel = leak + (loaded.clutter[0][slots] + jitter * loaded.clutter[1][slots])

        places_m, bounds_m, downlink = [], [], None
        for body in range(len(self.motions)):
            present, visible = self._scene.presence(body - 1, middles_s[0])
            centres_m, envelope, steering, echo = self._echo(loaded, body, times_s, middles_s, slots)
            betas = (
                self._betas[body] * visible * (self._flaws.fading(body, middles_s) if body else np.ones(1))
            )
            delays_s = self.radio.path_m(centres_m)[:, None, None] / SPEED_OF_LIGHT_M_S
            echo = echo * (betas[:, None, None] * (1 + jitter * delays_s))
            channel = channel + echo
            places_m.append(centres_m if present else np.full_like(centres_m, np.nan))
            if body:
                scale = np.abs(betas)[:, None, None, None] * math.sqrt(len(slots) / len(loaded.radiated))
                bounds_m.append(envelope_peb(scale * np.einsum("kqr,bakr->bakq", loaded.whitener, envelope)))
            else:
                downlink = steering
        assert downlink is not None

        leak, channel = (self._switched(part, slots) * sent[..., None] for part in (leak, channel))
        leak, samples = (part.swapaxes(1, 2) for part in (leak, channel + _colour(loaded, slots, noise)))
        samples, leak = (part + self._flaws.dc_offset[:, None] for part in (samples, leak))
        peaks = np.maximum(np.abs(samples.real), np.abs(samples.imag)).max((1, 2))
        if self.full_scale_w < math.inf:
            samples = np.asarray(chains.digitise(samples, self.full_scale_w, self._adc_bits), complex)
        heard = np.ascontiguousarray(samples, np.complex64)

        on = symbols.any(-1).astype(float)
        places = np.stack(places_m, axis=1)
        truths = {
            "targets_m": places[:, 1:],
            "ue_m": places[:, 0],
            "peb_m": np.where(on[:, None], np.reshape(bounds_m, (-1, len(on))).T, np.inf),
            "rate_bps_hz": on * spectral_efficiency(downlink @ loaded.radiated.T, self.radio.ue_noise_w),
            "power_w": on[:, None] * power(loaded.radiated),
            "si_analog_w": on[:, None] * power(leaks),
            "si_samples": leak,
        }
        return [
            Reception(
                heard[block],
                bool(peaks[block] ** 2 >= self.full_scale_w),
                self._report(places[block, 0], downlink[block % len(downlink)], rng),
                {name: values[block, ...] for name, values in truths.items()},
            )
            for block, rng in enumerate(rngs)
        ]

    def _load(self, beams: Beams, condition: Condition) -> _Loaded:
        loaded = self._loaded
        if loaded is None or loaded.beams is not beams or loaded.condition is not condition:
            radiated = self.radio.tx.panel.radiate(beams.tx, beams.precoder)
            combiner = self.radio.rx.panel.matrix(beams.rx)
            colouring = np.linalg.cholesky(self.radio.noise_covariance(combiner))
            leaks = np.array([self_interference(part, radiated, combiner) for part in condition.si_channels])
            clutter = np.zeros((2, *leaks.shape[1:]), complex)
            if self._still:
                points_m, betas = (np.array(part) for part in zip(*self._still, strict=True))
                weights = np.array([betas, betas * self.radio.path_m(points_m) / SPEED_OF_LIGHT_M_S])
                clutter = np.tensordot(weights, condition.radio.echo(radiated, combiner, points_m), 1)
            loaded = self._loaded = _Loaded(
                beams,
                condition,
                radiated,
                Beamformed(condition.radio, radiated, combiner),
                colouring,
                np.linalg.inv(colouring),
                leaks,
                clutter,
            )
        return loaded

    def _send(self, loaded: _Loaded, slots: Integer, symbols: Complex) -> Complex:
        sent = chains.unbalance(symbols.astype(complex), self._flaws.image)
        if saturation_w := self._faults.ratio("saturation_dbm") / 1e3:
            sent = chains.compress(sent, power(loaded.radiated)[slots] / saturation_w)
        return sent

    def _jitter(self, rngs: Sequence[np.random.Generator], count: int) -> Complex:
        """(block, sample, 1). Times a path's delay, this is the relative error that phase noise gives it."""
        level = self._faults.value("phase_noise_dbc_hz")
        if level is None:
            return np.zeros((1, 1, 1), complex)
        deviation = chains.frequency_noise(level, self._bandwidth_hz)
        return np.asarray(-1j * deviation * np.array([rng.normal(size=(count, 1)) for rng in rngs]))

    def _echo(
        self, loaded: _Loaded, body: int, times_s: Real, middles_s: Real, slots: Integer
    ) -> tuple[Real, Complex, Complex | None, Complex]:
        """A body's places, envelope, downlink (the UE's only) and echo."""
        radio, motion = loaded.condition.radio, self.motions[body]
        paths_m = motion.at(np.c_[times_s, middles_s].ravel()).reshape(len(times_s), -1, 3)
        centres_m = paths_m[:, -1]
        if (paths_m == centres_m[0]).all():
            key = centres_m[0].tobytes()
            if loaded.resting.get(body, (None,))[0] != key:
                there = loaded.formed.envelope(centres_m[:1])
                loaded.resting[body] = key, there, radio.tx.steering(centres_m[:1])
            _, envelope, steering = loaded.resting[body]
            echo: Complex = (envelope[:, 0] * carrier(radio, centres_m[0])).take(slots, axis=1)
            return centres_m, np.repeat(envelope, len(times_s), axis=0), steering, echo
        envelope = loaded.formed.envelope(centres_m)
        echo = moving_echo(radio, loaded.formed, paths_m[:, :-1], slots, centres_m, envelope)
        return centres_m, envelope, None if body else radio.tx.steering(centres_m), echo

    def _switched(self, channel: Complex, slots: Integer) -> Complex:
        """The channel (block, sample, rx_chain) as the analog networks glide from each slot to the next."""
        if self._time_constant < 0.02:
            return channel
        share = chains.lingering(slots, self._time_constant)
        before = (
            np.maximum.accumulate(np.where(np.diff(slots, prepend=-1) != 0, np.arange(len(slots)), 0)) - 1
        )
        return np.asarray(channel + share[:, None] * (channel[:, before] - channel))

    def _report(self, position_m: Real, downlink: Complex, rng: np.random.Generator) -> UeReport:
        error_m, channel_error = self._scene.ue_position_error_m, self._faults.ratio("channel_error_db")
        position_m = position_m + rng.normal(scale=error_m, size=3)
        if channel_error:
            downlink = downlink + np.sqrt(channel_error * power(downlink) / len(downlink)) * gaussian(
                rng, len(downlink)
            )
        return UeReport(position_m, error_m, downlink.astype(np.complex64), channel_error)


def _colour(loaded: _Loaded, slots: Integer, noise: Complex) -> Complex:
    """White `noise` (block, sample, chain) with each slot's covariance."""
    if not loaded.condition.radio.antenna_noise_w:
        return np.asarray(noise * loaded.colouring[0, 0, 0].real)
    return np.asarray((noise[:, None] @ loaded.colouring.swapaxes(1, 2))[:, slots, np.arange(len(slots))])
