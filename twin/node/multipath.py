"""All that a room and its people add to free space: bounces, furniture, bodies and shadows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate, pairwise
from operator import iadd

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.node import gait, legs
from twin.node.channel import Channel
from twin.node.cloud import Cloud, Gains, on_tones
from twin.node.legs import Beam, Side
from twin.node.motion import Motion
from twin.node.oscillator import Oscillator
from twin.node.person import Person
from twin.node.room import RoomSection, furniture, surfaces
from twin.node.wall_si import WallSi
from twin.physics import Radio, reflectivity
from twin.physics.delay_grid import DelayGrid
from twin.physics.link import spectral_efficiency
from twin.physics.paths import Mirrors, Paths, shadow
from twin.physics.units import SPEED_OF_LIGHT_M_S

REFRESH_S = 0.1
"""A body's gains and shadows are worked out this often, and change linearly in between."""
# For this long, a swinging foot's path is a parabola to a hundredth of a wavelength at 120 GHz.
_PARABOLA_S = 0.01
# The UE is in sight while its direct path loses under 1 dB.
_IN_SIGHT = 0.89
# More than a block's temporary arrays, and less than the 32 MB up to which glibc adapts.
_HEAP_BYTES = 16_000_000


@dataclass(frozen=True, eq=False)
class Moment:
    """One block's scene. Bodies are the UE, then each target."""

    times_s: Real
    slots: Integer
    motions: Sequence[Motion | None]
    """None stands for a UE that is not there."""
    present: Sequence[bool]
    betas: Sequence[complex]
    """0 for a body that gives no echo."""
    errors: list[Complex]
    """The oscillator's, for this block alone."""


@dataclass(frozen=True, eq=False)
class Heard:
    echoes: list[Complex]
    """Each (rx_chain, sample, tone). They hold every path but a point's direct one, which `Channel` gives."""
    direct: Real
    """(body,). What shadows leave of a point's direct echo."""
    places_m: dict[int, Real]
    """The middle of each present person's torso."""
    leaks: Complex
    """(rx_chain, slot, tone). The SI by the walls."""
    leak: Complex
    """(rx_chain, sample, tone). The same under phase noise."""
    downlink: tuple[Complex, float] | None
    """h_DL at the carrier and the rate, if there is a UE."""
    truth: dict[str, Real]


@dataclass(frozen=True, eq=False)
class _Points:
    """Scatterers' legs under one beam table. Each list has TX's, then RX's."""

    places_m: Real
    paths: list[Paths]
    spectra: list[Complex]
    corners_m: Real
    """(side, point, image, corner, xyz)."""
    downlinks: Complex | None
    """(image, tx_element), for the UE."""


@dataclass(frozen=True, eq=False)
class _Pose:
    """A person during a run of samples."""

    samples: slice
    middle_s: float
    along: Real
    """(sample,). Their times, from -1 to 1."""
    places_m: Real
    """(3, point, xyz), at -1, 0 and 1."""


@dataclass(frozen=True, eq=False)
class _Span:
    """A person between two renewals of the gains."""

    scene: tuple[object, ...]
    step: float
    end: list[Gains]
    cloud: Cloud


@dataclass(eq=False)
class _Table:
    """What lasts as long as a beam table does."""

    channel: Channel
    beams: list[Beam]
    flat_beams: list[Beam]
    """Without squint, for bodies."""
    grid: DelayGrid
    leaks: Complex
    still_betas: Complex
    still: _Points | None = None
    points: dict[int, _Points] = field(default_factory=dict)
    spans: dict[int, _Span] = field(default_factory=dict)


class Multipath:
    """What it gives depends on the time alone, and never on which blocks were asked for before."""

    def __init__(self, radio: Radio, room: RoomSection | None, seed: int) -> None:
        self._radio = radio
        # Once it has freed a block this large, glibc stops handing the heap back after every block. The
        # page faults cost a fifth of the time.
        np.empty(_HEAP_BYTES, np.uint8)
        found = surfaces(room, radio.wavelength_m) if room else []
        self._mirrors = Mirrors(found, room.order if room and found else 0)
        self._wall_si = WallSi(radio, self._mirrors)
        self.furniture: list[tuple[Real, complex]] = []
        """Each piece's place and β."""
        self._drawn: dict[str, Real] = {}
        if room:
            places_m = furniture(room, np.random.default_rng([seed, 4, 0]))
            phases = np.exp(2j * np.pi * np.random.default_rng([seed, 4, 1]).random(len(places_m)))
            betas = phases * reflectivity(room.furniture_rcs_dbsm, radio.wavelength_m)
            self.furniture = list(zip(places_m, betas, strict=True))
            self._drawn = {"room_m": np.array(room.box_m), "furniture_m": places_m}
        self._table: _Table | None = None

    @property
    def images(self) -> int:
        """About how many legs join a panel to a point."""
        return 1 + len(self._wall_si.delays_s)

    def load(self, channel: Channel, still: Sequence[tuple[Real, complex]]) -> None:
        """Take a new beam table, and the place and β of each still reflector."""
        if self._table is not None and self._table.channel.tuned is channel.tuned:
            sides, flat = (
                [beam.side for beam in each] for each in (self._table.beams, self._table.flat_beams)
            )
        else:
            sides, flat = Side.both(channel.tuned, True), Side.both(channel.tuned, False)
        betas = np.array([beta for _, beta in still], np.complex64)
        leaks = self._wall_si.leaks(sides, channel)
        table = self._table = _Table(
            channel,
            Beam.both(sides, channel),
            Beam.both(flat, channel),
            DelayGrid(channel.tuned.band),
            leaks,
            betas,
        )
        if still:
            table.still = self._points(table, np.array([place_m for place_m, _ in still]), False)

    def hear(self, moment: Moment, oscillator: Oscillator) -> Heard:
        table, radio, times_s = self._table, self._radio, moment.times_s
        assert table is not None
        people, points, paths_m = {}, {}, {}
        for body, motion in enumerate(moment.motions):
            if isinstance(motion, Person):
                people[body] = _poses(motion, times_s)
            elif motion is not None and (moment.betas[body] or not body):
                paths_m[body] = motion.at(times_s)
                points[body] = self._point(table, body, motion, float(times_s[0] + times_s[-1]) / 2)
        drawn_m = {body: poses[len(poses) // 2].places_m[1] for body, poses in people.items()}
        torsos_m = {body: gait.middle(each) for body, each in drawn_m.items() if moment.present[body]}
        groups = [*points.values(), *([table.still] if table.still else [])]
        corners_m = [self._wall_si.corners_m, *(group.corners_m for group in groups)]
        si_shadows, *shadows = self._shadows(corners_m, _heads(moment, torsos_m))

        # Each echo, with the place whose direct delay sets the phase noise of all its paths.
        moving: list[tuple[Complex, Real]] = []
        still: list[tuple[Complex, Real]] = []
        direct = np.zeros(len(moment.motions))
        for (body, point), passed in zip(points.items(), shadows, strict=False):
            direct[body] = math.prod(passed[:, 0, 0] * [abs(each.coefficients[0, 0]) for each in point.paths])
            beta, path_m = np.complex64(moment.betas[body]), paths_m[body]
            if (path_m == point.places_m).all():
                still.append((beta * _resting(point, passed)[None], point.places_m))
            else:
                moving.append((beta * self._moving(point, passed, path_m, moment.slots), point.places_m))
        if table.still is not None:
            out, back = map(legs.summed, table.still.spectra, shadows[-1])
            still.append((out * table.still_betas[:, None, None, None] * back, table.still.places_m))
        # Bodies share one transform, unless each needs the phase noise of its own delay.
        lit, sides = [body for body in people if moment.betas[body]], [beam.side for beam in table.flat_beams]
        for group in [[body] for body in lit] if moment.errors or not lit else [lit]:
            profile = reduce(iadd, (self._body(table, body, people[body], moment) for body in group))
            moving.append((on_tones(profile, sides, table.grid), torsos_m[group[0]][None]))

        def in_samples(values: Complex, delays_s: Real) -> Complex:
            """(rx_chain, sample, tone): the sum of still paths (path, rx_chain, slot, tone)."""
            total = values.sum(0).take(moment.slots, axis=1)
            for error, weights in zip(moment.errors, oscillator.weights(delays_s), strict=True):
                total += error[0] * np.tensordot(weights, values, 1).take(moment.slots, axis=1)
            return np.asarray(total)

        echoes = [
            oscillator.disturb(echo[None], radio.path_m(place_m) / SPEED_OF_LIGHT_M_S, moment.errors)[0]
            for echo, place_m in moving
        ]
        if still:
            values, places_m = map(np.concatenate, zip(*still, strict=True))
            echoes.append(in_samples(values.swapaxes(1, 2), radio.path_m(places_m) / SPEED_OF_LIGHT_M_S))
        leaks = table.leaks * si_shadows.astype(np.float32)[:, None, None, None]
        scatterers_m = [each if body in torsos_m else each * np.nan for body, each in drawn_m.items()]
        truth = self._drawn | {
            "bodies": np.array([body in people for body in range(1, len(moment.motions))], bool),
            "scatterers_m": np.array(scatterers_m, np.float32).reshape(-1, 3),
        }
        downlink = None
        if 0 in points:
            channel, rate, in_sight = self._downlink(points[0], shadows[0][0])
            downlink, truth["ue_in_sight"] = (channel, rate), np.array(in_sight)
        leak = in_samples(leaks, self._wall_si.delays_s)
        return Heard(echoes, direct, torsos_m, leaks.sum(0), leak, downlink, truth)

    def _trace(self, places_m: Real) -> list[Paths]:
        """From each panel to each place. One call for both costs little more than one for either."""
        centres_m = np.repeat([self._radio.tx.centre_m, self._radio.rx.centre_m], len(places_m), axis=0)
        both = self._mirrors.trace(centres_m, np.concatenate([places_m, places_m]))
        return [both.rows(slice(len(places_m))), both.rows(slice(len(places_m), None))]

    def _shadows(self, corners_m: list[Real], heads_m: Real) -> list[Real]:
        """`shadow` of several sets of paths, in one call."""
        flat_m = [each.reshape(-1, *each.shape[-2:]) for each in corners_m]
        passed = shadow(np.concatenate(flat_m), heads_m, self._radio.wavelength_m)
        ends = accumulate(map(len, flat_m), initial=0)
        return [
            passed[first:last].reshape(each.shape[:-2])
            for (first, last), each in zip(pairwise(ends), corners_m, strict=True)
        ]

    def _point(self, table: _Table, body: int, motion: Motion, time_s: float) -> _Points:
        place_m = motion.at(np.array([time_s]))
        if body not in table.points or (table.points[body].places_m != place_m).any():
            table.points[body] = self._points(table, place_m, ue=not body)
        return table.points[body]

    def _points(self, table: _Table, places_m: Real, ue: bool) -> _Points:
        paths, downlinks = self._trace(places_m), None
        if ue:
            steering = table.channel.tuned.radio.tx.steering(paths[0].images_m[0])
            downlinks = paths[0].coefficients[0, :, None] * steering
        spectra = [beam.spectra(each) for beam, each in zip(table.beams, paths, strict=True)]
        return _Points(places_m, paths, spectra, np.array([each.corners_m for each in paths]), downlinks)

    def _downlink(self, ue: _Points, passed: Real) -> tuple[Complex, float, bool]:
        """h_DL at the carrier, the rate, and whether the UE is in sight."""
        assert ue.downlinks is not None
        heard = legs.summed(ue.spectra[0], passed).ravel().astype(complex)
        in_sight = bool(passed[0, 0] * abs(ue.paths[0].coefficients[0, 0]) > _IN_SIGHT)
        return passed[0] @ ue.downlinks, float(spectral_efficiency(heard, self._radio.ue_noise_w)), in_sight

    def _moving(self, point: _Points, shadows: Real, path_m: Real, slots: Integer) -> Complex:
        """(rx_chain, sample, tone): a point's bounces, under the gains of the block's middle."""
        sums = []
        for paths, spectra, passed in zip(point.paths, point.spectra, shadows, strict=True):
            sources_m = paths.sources_m[0, :, None]
            longer_m = legs.lengths(sources_m, path_m) - legs.lengths(sources_m, point.places_m)
            turns = legs.travelled(longer_m / self._radio.wavelength_m) * passed.T.astype(np.float32)
            sums.append(legs.in_time(spectra[0], turns, slots))
        return legs.bounced(*sums).swapaxes(0, 1)

    def _body(self, table: _Table, body: int, poses: list[_Pose], moment: Moment) -> Complex:
        """A person's `Cloud.profile` over the whole block."""
        echoes, scene = [], (body, *moment.motions, *moment.present)
        for pose in poses:
            # Bodies take turns to be renewed, which spreads the work over the blocks.
            lag = body / len(moment.motions)
            step, share = divmod(pose.middle_s / REFRESH_S + lag, 1)
            last = table.spans.get(body)
            if last is None or (last.scene, last.step) != (scene, step):
                follows = last is not None and (last.scene, last.step + 1) == (scene, step)
                start = last.end if last and follows else self._gains(table, body, moment, step - lag)
                end = self._gains(table, body, moment, step + 1 - lag)
                sides = [beam.side for beam in table.flat_beams]
                last = table.spans[body] = _Span(scene, step, end, Cloud(sides, table.grid, start, end))
            slots = moment.slots[pose.samples]
            echoes.append(last.cloud.profile(pose.places_m, pose.along, slots, share, moment.betas[body]))
        return echoes[0] if len(echoes) == 1 else np.concatenate(echoes, axis=-1)

    def _gains(self, table: _Table, body: int, moment: Moment, steps: float) -> list[Gains]:
        """Of a person's legs out and back, after that many times `REFRESH_S`."""
        times_s, person = np.array([steps * REFRESH_S]), moment.motions[body]
        assert isinstance(person, Person)
        paths = self._trace(person.scatterers(times_s)[0])
        others_m = {
            other: motion.at(times_s)[0]
            for other, motion in enumerate(moment.motions)
            if isinstance(motion, Person) and moment.present[other] and other != body
        }
        out, back = self._shadows([each.corners_m for each in paths], _heads(moment, others_m))
        return [
            Gains(
                each.names,
                each.sources_m[0],
                beam.gains(each.images_m, each.coefficients * weights)[:, :, 0],
            )
            for beam, each, weights in zip(
                table.flat_beams, paths, (out * person.amplitudes[:, None], back), strict=True
            )
        ]


def _poses(person: Person, times_s: Real) -> list[_Pose]:
    """A block, in as few pieces as a parabola can follow."""
    count, poses = min(int((times_s[-1] - times_s[0]) / _PARABOLA_S) + 1, len(times_s)), []
    for piece in range(count):
        samples = slice(len(times_s) * piece // count, len(times_s) * (piece + 1) // count)
        first_s, last_s = float(times_s[samples][0]), float(times_s[samples][-1])
        middle_s = (first_s + last_s) / 2
        along = (times_s[samples] - middle_s) / ((last_s - middle_s) or 1)
        poses.append(
            _Pose(samples, middle_s, along, person.scatterers(np.array([first_s, middle_s, last_s])))
        )
    return poses


def _heads(moment: Moment, torsos_m: dict[int, Real]) -> Real:
    """(person, xyz). The top of each head."""
    heads_m = [
        torsos_m[body] + [0, 0, motion.head_m]
        for body, motion in enumerate(moment.motions)
        if isinstance(motion, Person) and body in torsos_m
    ]
    return np.array(heads_m).reshape(-1, 3)


def _resting(point: _Points, shadows: Real) -> Complex:
    """(slot, rx_chain, tone): a still point's bounces."""
    sums = []
    for spectra, passed in zip(point.spectra, shadows, strict=True):
        direct = np.arange(passed.shape[1]) == 0
        sums.append(np.concatenate([legs.summed(spectra, passed * own) for own in (direct, ~direct)]))
    return legs.bounced(*sums)
