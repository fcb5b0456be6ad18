"""What happens between the transmit chains' symbols and the receive chains' samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hwif import Beams, RefusedError, UeReport
from hwif.arrays import Complex, Integer, Real
from twin.node import chains
from twin.node.capabilities import declare
from twin.node.channel import SI_TOLERANCE, Channel, Tuned
from twin.node.flaws import Condition, Flaws
from twin.node.hardware import NodeSection
from twin.node.impairments import ImpairmentsSection
from twin.node.modulation import gaussian, gaussians
from twin.node.motion import Motion
from twin.node.multipath import Heard, Moment, Multipath
from twin.node.oscillator import Oscillator
from twin.node.person import Person
from twin.node.scene import Scene
from twin.physics import Band, reflectivity
from twin.physics.link import power
from twin.physics.units import SPEED_OF_LIGHT_M_S

# What a wide frame may take for the SI channels at their nodes, and again for the work on one block.
_MAX_BYTES = 2e9
# That work holds about eight arrays of the block's size.
_BYTES_PER_SAMPLE = 64


@dataclass(frozen=True, eq=False)
class Reception:
    samples: Complex
    """(rx_chain, sample), with a last axis of tones in a wide band."""
    clipped: bool
    ue: UeReport | None
    truth: dict[str, Real | Complex]


@dataclass(frozen=True, eq=False)
class _Echo:
    """A body in a run of blocks. One that rests has a single block here, which stands for all."""

    centres_m: Real
    """(block, xyz)."""
    values: Complex
    """(block, rx_chain, sample, tone), for β = 1. For a body at rest, slots take the samples' place."""
    figure: Real
    """(block,). The UE's rate, or a target's `Channel.unit_peb_m`."""
    downlink: Complex | None
    """(block, tx_element), for the UE."""


@dataclass(eq=False)
class _Loaded:
    """A beam table's channel, and the echoes that do not change under it."""

    channel: Channel
    clutter: list[Complex]
    """Each (rx_chain, slot, tone): the echoes' sum, then their sums under the oscillator's weights."""
    resting: dict[int, _Echo] = field(default_factory=dict)


class Air:
    """The node's radio front end and the room before it. It keeps no clock: callers give the times."""

    def __init__(self, node: NodeSection, scene: Scene, impairments: ImpairmentsSection, seed: int) -> None:
        self.radio = impairments.fitted(node).radio()
        """The node as it was meant to be."""
        self._scene, self._faults, self._bandwidth_hz = scene, impairments, node.bandwidth_hz
        self._flaws = Flaws(self.radio, impairments, scene.events, seed)
        self.si_estimate = self._flaws.free_space
        bodies = (scene.ue, *scene.targets)
        self.motions: list[Motion | None] = [body.motion if body else None for body in bodies]
        """The UE's, if there is one, then each target's."""
        phases = np.exp(2j * np.pi * np.random.default_rng([seed, 0]).random(len(bodies)))
        self._betas = phases * [reflectivity(b.rcs_dbsm, node.wavelength_m) if b else 0 for b in bodies]
        self.capabilities = declare(node, impairments, scene.events, seed, scene.room is not None)
        self._multipath = None
        if scene.room is not None or any(isinstance(motion, Person) for motion in self.motions):
            self._multipath = Multipath(self.radio, scene.room, seed)
        self.full_scale_w = self.capabilities.full_scale_w
        self._adc_bits = int(impairments.value("adc_bits") or 0)
        self._time_constant = (impairments.value("switching_s") or 0) * node.bandwidth_hz
        self._loaded: _Loaded | None = None
        self._gap_s = (
            np.linalg.norm([self.radio.tx.centre_m - self.radio.rx.centre_m], axis=1) / SPEED_OF_LIGHT_M_S
        )
        self._tuned: Tuned | None = None
        self._set_band(Band())
        self.place_reflector(None, 0)

    def tune(self, band: Band, symbols: int, time_s: float, slots: int = 1) -> None:
        """Get ready for blocks of that many symbols on those tones, from `time_s`. Raises `RefusedError`."""
        if band.wide:
            self._check_memory(band, symbols, slots, len(self._flaws.condition(time_s).si_channels))
        if band != self._band:
            self._set_band(band)
        if band.wide:
            self._tuned_to(self._flaws.condition(time_s))

    def _set_band(self, band: Band) -> None:
        self._band, self._tuned, self._loaded = band, None, None
        self._oscillator = Oscillator(self._faults.value("phase_noise_dbc_hz"), self._bandwidth_hz, band)
        # A unitary FFT gathers a constant into the tone at the carrier, if there is one.
        on_tones = math.sqrt(band.subcarriers) * (band.offsets_hz == 0)
        self._dc_offset = self._flaws.dc_offset[:, None, None] * on_tones

    def _check_memory(self, band: Band, symbols: int, slots: int, si_parts: int) -> None:
        if (
            block := _BYTES_PER_SAMPLE * self.radio.rx.panel.chains * symbols * band.subcarriers
        ) > _MAX_BYTES:
            raise RefusedError(
                f"The twin would need {block / 1e9:.3g} GB for one block. Lower frame.subcarriers or "
                "frame.symbols."
            )
        if self._multipath is not None:
            legs = self._multipath.images * (len(self._still) + len(self.motions))
            size = _BYTES_PER_SAMPLE * legs * self.radio.rx.panel.chains * slots * band.subcarriers
            if size > _MAX_BYTES:
                raise RefusedError(
                    f"The twin would need {size / 1e9:.3g} GB for the paths of this room. Lower room.order, "
                    "room.furniture_points or frame.subcarriers."
                )
        nodes = len(band.nodes(self.radio.echo_spread_s, SI_TOLERANCE).weights)
        if (si := nodes * si_parts * self.si_estimate.nbytes) > _MAX_BYTES:
            raise RefusedError(
                f"The twin would need {si / 1e9:.3g} GB for the SI across this band. Lower frame.spacing_hz "
                "or node.elements_per_chain."
            )

    def place_reflector(self, position_m: Real | None, rcs_dbsm: float) -> None:
        """One more still reflector beside the clutter, or with None no more."""
        wavelength_m = self.radio.wavelength_m
        betas = self._flaws.clutter_phases * reflectivity(self._faults.clutter_rcs_dbsm, wavelength_m)
        self._still = list(zip(self._flaws.clutter_m, betas, strict=True))
        self._still += self._multipath.furniture if self._multipath else []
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

        `times_s` is (block, sample), with a generator for each block. So are `symbols`, with a last axis of
        tones in a wide band. Events count as they stand at the first block's middle.
        """
        middles_s = (times_s[:, 0] + times_s[:, -1]) / 2
        loaded, band = self._load(beams, self._flaws.condition(middles_s[0])), self._band
        parts, dtype, count = loaded.channel.leaks, loaded.channel.tuned.dtype, len(rngs)
        leaks = np.tensordot(self._flaws.drift(middles_s)[:, : len(parts)].astype(dtype), parts, 1)
        shape = (len(slots), parts.shape[1], band.subcarriers)
        noise = gaussians(rngs, *shape, single=band.wide)
        errors = self._oscillator.errors(rngs, len(slots))
        sent = self._send(loaded.channel, slots, symbols.reshape(count, 1, len(slots), -1), rngs)

        leak = self._oscillator.disturb(leaks.take(slots, axis=2), self._gap_s, errors)
        betas = [self._reflectivity(body, middles_s) for body in range(len(self.motions))]
        rooms = self._hear(times_s, middles_s, slots, betas, errors)
        if rooms:
            leaks = leaks + np.array([room.leaks for room in rooms])
        for block, room in enumerate(rooms):
            leak[block] += room.leak
        channel = leak + loaded.clutter[0].take(slots, axis=1) if loaded.clutter else leak.copy()
        for error, weighted in zip(errors, loaded.clutter[1:], strict=False):
            channel += error * weighted.take(slots, axis=1)
        for block, room in enumerate(rooms):
            for values in room.echoes:
                channel[block] += values

        echoes, places = [], np.full((count, len(self.motions), 3), np.nan)
        bounds_m = np.full((count, len(self.motions) - 1), np.inf)
        for body, (motion, beta) in enumerate(zip(self.motions, betas, strict=True)):
            if motion is None:
                continue
            present, visible = self._scene.presence(body - 1, middles_s[0])
            if isinstance(motion, Person):
                if present:
                    places[:, body] = [room.places_m[body] for room in rooms]
                if visible:
                    # The bound is a point's, and says nothing of a body.
                    bounds_m[:, body - 1] = np.nan
                continue
            echoes.append(echo := self._echo(loaded, body, motion, times_s, middles_s, slots))
            if present:
                places[:, body] = echo.centres_m
            if not visible:
                continue
            if rooms:
                beta = beta * [room.direct[body] for room in rooms]
            values = echo.values * beta.astype(dtype)[:, None, None, None]
            if echo is loaded.resting.get(body):
                values = values.take(slots, axis=2)
            if errors:
                delays_s = self.radio.path_m(echo.centres_m) / SPEED_OF_LIGHT_M_S
                values = self._oscillator.disturb(values, delays_s, errors)
            channel += values
            if body:
                sizes = np.abs(beta) * math.sqrt(len(slots) / parts.shape[2])
                np.divide(echo.figure, sizes, out=bounds_m[:, body - 1], where=sizes > 0)

        leak, samples = (self._switched(part, slots) for part in (leak, channel))
        leak *= sent
        samples *= sent
        samples += loaded.channel.coloured(noise, slots).swapaxes(1, 2)
        if self._dc_offset.any():
            samples += self._dc_offset.astype(dtype)
            leak += self._dc_offset.astype(dtype)
        peaks: Real = np.zeros(count)
        if self.full_scale_w < math.inf:
            samples, peaks = chains.convert(samples, self.full_scale_w, self._adc_bits)
        if not band.wide:
            samples, leak = samples[..., 0], leak[..., 0]
        heard = np.ascontiguousarray(samples, np.complex64)

        on = symbols.reshape(count, -1).any(-1).astype(float)
        truths = {
            "targets_m": places[:, 1:],
            "peb_m": np.where(on[:, None], bounds_m, np.inf),
            "power_w": on[:, None] * loaded.channel.power_w,
            "si_analog_w": on[:, None] * power(leaks).sum(1) / band.subcarriers,
            "si_samples": leak,
        }
        reports: list[UeReport | None] = [None] * count
        if self.motions[0] is not None:
            downlink, rates = echoes[0].downlink, echoes[0].figure
            if links := [room.downlink for room in rooms if room.downlink is not None]:
                downlink, rates = (np.array(part) for part in zip(*links, strict=True))
            assert downlink is not None
            truths |= {"ue_m": places[:, 0], "rate_bps_hz": on * rates}
            reports = [
                self._report(places[block, 0], downlink[block % len(downlink)], rng)
                for block, rng in enumerate(rngs)
            ]
        return [
            Reception(
                heard[block],
                bool(peaks[block] ** 2 >= self.full_scale_w),
                report,
                {name: values[block, ...] for name, values in truths.items()}
                | (rooms[block].truth if rooms else {}),
            )
            for block, report in enumerate(reports)
        ]

    def _reflectivity(self, body: int, middles_s: Real) -> Complex:
        """β in each block, which is 0 while the body gives no echo."""
        if not self._scene.presence(body - 1, middles_s[0])[1]:
            return np.zeros(len(middles_s), complex)
        fading = self._flaws.fading(body, middles_s) if body else np.ones(1)
        return np.asarray(self._betas[body] * fading)

    def _hear(
        self, times_s: Real, middles_s: Real, slots: Integer, betas: list[Complex], errors: list[Complex]
    ) -> list[Heard]:
        """What the room and the people add to each block. The list is empty in free space."""
        if self._multipath is None:
            return []
        present = [self._scene.presence(body - 1, middles_s[0])[0] for body in range(len(self.motions))]
        heard = []
        for block, own_s in enumerate(times_s):
            own = [complex(beta[block % len(beta)]) for beta in betas]
            noise = [error[block : block + 1] for error in errors]
            moment = Moment(own_s, slots, self.motions, present, own, noise)
            heard.append(self._multipath.hear(moment, self._oscillator))
        return heard

    def _tuned_to(self, condition: Condition) -> Tuned:
        if self._tuned is None or self._tuned.condition is not condition:
            tx, rx = (self._flaws.chain_responses(side, self._band) for side in (0, 1))
            self._tuned = Tuned(condition, self._band, tx, rx)
        return self._tuned

    def _load(self, beams: Beams, condition: Condition) -> _Loaded:
        loaded, tuned = self._loaded, self._tuned_to(condition)
        if loaded is None or loaded.channel.beams is not beams or loaded.channel.tuned is not tuned:
            channel, clutter = Channel(tuned, beams), []
            if self._multipath is not None:
                self._multipath.load(channel, self._still)
            elif self._still:
                points_m, betas = (np.array(part) for part in zip(*self._still, strict=True))
                delays_s = self.radio.path_m(points_m) / SPEED_OF_LIGHT_M_S
                weights = np.array([np.ones(len(betas)), *self._oscillator.weights(delays_s)]) * betas
                clutter = list(np.tensordot(weights, channel.still(points_m), 1).astype(tuned.dtype))
            loaded = self._loaded = _Loaded(channel, clutter)
        return loaded

    def _send(
        self, channel: Channel, slots: Integer, symbols: Complex, rngs: Sequence[np.random.Generator]
    ) -> Complex:
        """Symbols (block, 1, sample, tone) after the modulator and the amplifier."""
        sent = symbols.astype(channel.tuned.dtype, copy=False)
        if self._flaws.image:
            sent = chains.unbalance(sent, self._flaws.image)
        if not (saturation_w := self._faults.ratio("saturation_dbm") / 1e3):
            return sent
        drive = channel.power_w / saturation_w
        if not self._band.wide:
            return chains.compress(sent, drive[slots, None])
        gain, spread = (part.astype(np.float32)[slots, None] for part in chains.bussgang(drive))
        distortion = gaussians(rngs, *sent.shape[1:], single=True)
        return np.asarray(gain * sent + spread * sent.any(-1, keepdims=True) * distortion)

    def _echo(
        self, loaded: _Loaded, body: int, motion: Motion, times_s: Real, middles_s: Real, slots: Integer
    ) -> _Echo:
        channel = loaded.channel
        paths_m = motion.at(np.c_[times_s, middles_s].ravel()).reshape(len(times_s), -1, 3)
        rests = bool((paths_m == paths_m[0, -1]).all())
        centres_m = paths_m[: 1 if rests else None, -1]
        if rests and (known := loaded.resting.get(body)) and (known.centres_m == centres_m).all():
            return known
        envelope = channel.envelope(centres_m)
        downlink, figure = (
            (None, channel.unit_peb_m(centres_m, envelope)) if body else channel.downlink(centres_m)
        )
        if not rests:
            return _Echo(
                centres_m, channel.moving(paths_m[:, :-1], slots, centres_m, envelope), figure, downlink
            )
        loaded.resting[body] = _Echo(centres_m, channel.resting(centres_m, envelope), figure, downlink)
        return loaded.resting[body]

    def _switched(self, channel: Complex, slots: Integer) -> Complex:
        """The channel (block, rx_chain, sample, tone) as the analog networks glide from slot to slot."""
        if self._time_constant < 0.02:
            return channel
        share = chains.lingering(slots, self._time_constant).astype(channel.real.dtype)
        before = (
            np.maximum.accumulate(np.where(np.diff(slots, prepend=-1) != 0, np.arange(len(slots)), 0)) - 1
        )
        return np.asarray(channel + share[:, None] * (channel[:, :, before] - channel))

    def _report(self, position_m: Real, downlink: Complex, rng: np.random.Generator) -> UeReport:
        error_m, channel_error = self._scene.ue_position_error_m, self._faults.ratio("channel_error_db")
        position_m = position_m + rng.normal(scale=error_m, size=3)
        if channel_error:
            downlink = downlink + np.sqrt(channel_error * power(downlink) / len(downlink)) * gaussian(
                rng, len(downlink)
            )
        return UeReport(position_m, error_m, downlink.astype(np.complex64), channel_error)
