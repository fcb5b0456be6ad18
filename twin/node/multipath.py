"""All that a room and its people add to free space: bounces, furniture, bodies and shadows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.node import gait, legs
from twin.node.channel import Channel
from twin.node.legs import Beam, Cloud, Side
from twin.node.motion import Motion
from twin.node.oscillator import Oscillator
from twin.node.person import Person
from twin.node.room import RoomSection, furniture, surfaces
from twin.node.wall_si import WallSi
from twin.physics import Radio, reflectivity
from twin.physics.link import spectral_efficiency
from twin.physics.paths import Mirrors, Paths, shadow
from twin.physics.units import SPEED_OF_LIGHT_M_S

REFRESH_S = 0.04
"""A body's gains and shadows are renewed this often, in which time a torso moves by a tenth of its width."""
# For this long, a swinging foot's path is a parabola to a hundredth of a wavelength at 120 GHz.
_PARABOLA_S = 0.01
# The UE is in sight while its direct path loses under 1 dB.
_IN_SIGHT = 0.89


@dataclass(frozen=True, eq=False)
class Moment:
    """One block's scene. Bodies are the UE, then each target."""

    times_s: Real
    slots: Integer
    motions: Sequence[Motion]
    present: Sequence[bool]
    betas: Sequence[complex]
    """0 for a body that gives no echo."""
    errors: list[Complex]
    """The oscillator's, for this block alone."""


@dataclass(frozen=True, eq=False)
class Heard:
    echoes: Complex
    """(rx_chain, sample, tone): every path but a point's direct one, which `Channel` gives."""
    direct: Real
    """(body,). What shadows leave of a point's direct echo."""
    places_m: dict[int, Real]
    """The middle of each present person's torso."""
    leaks: Complex
    """(rx_chain, slot, tone). The SI by the walls."""
    leak: Complex
    """(rx_chain, sample, tone). The same under phase noise."""
    downlink: Complex
    rate_bps_hz: float
    truth: dict[str, Real]


@dataclass(frozen=True, eq=False)
class _Points:
    """Scatterers' legs under one beam table. Each list has TX's, then RX's."""

    places_m: Real
    paths: list[Paths]
    spectra: list[Complex]
    corners_m: Real
    """(leg, corner, xyz), of both sides."""
    downlinks: Complex | None
    """(image, tx_element), for the UE."""


@dataclass(eq=False)
class _Table:
    """What lasts as long as a beam table does."""

    channel: Channel
    beams: list[Beam]
    flat_beams: list[Beam]
    leaks: Complex
    still_betas: Complex
    still: _Points | None = None
    points: dict[int, _Points] = field(default_factory=dict)
    clouds: dict[int, tuple[object, Cloud]] = field(default_factory=dict)


class Multipath:
    """What it gives depends on the time alone, and never on which blocks were asked for before."""

    def __init__(self, radio: Radio, room: RoomSection | None, seed: int) -> None:
        self._radio, self._seed = radio, seed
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
            channel, Beam.both(sides, channel), Beam.both(flat, channel), leaks, betas
        )
        if still:
            table.still = self._points(table, np.array([place_m for place_m, _ in still]), False)

    def hear(self, moment: Moment, oscillator: Oscillator) -> Heard:
        table, radio, slots = self._table, self._radio, moment.slots
        assert table is not None
        middle_s = float(moment.times_s[0] + moment.times_s[-1]) / 2
        places_m = _torsos(moment, middle_s)
        heads_m = _heads(moment, places_m)

        def in_samples(values: Complex, delays_s: Real) -> Complex:
            """(rx_chain, sample, tone): the sum of still paths (path, rx_chain, slot, tone)."""
            total = values.sum(0).take(slots, axis=1)
            for error, weights in zip(moment.errors, oscillator.weights(delays_s), strict=True):
                total += error[0] * np.tensordot(weights, values, 1).take(slots, axis=1)
            return np.asarray(total)

        moving, still, still_m = [], [], []
        if table.still is not None:
            out, back = map(legs.summed, table.still.spectra, self._shadows(table.still, heads_m))
            still.append(out * table.still_betas[:, None, None, None] * back)
            still_m.append(table.still.places_m)
        direct, scatterers_m = np.zeros(len(moment.motions)), [np.zeros((0, 3))]
        for body, (motion, beta) in enumerate(zip(moment.motions, moment.betas, strict=True)):
            if isinstance(motion, Person):
                drawn_m, echo = self._person(table, body, motion, moment)
                scatterers_m.append(drawn_m if moment.present[body] else np.full_like(drawn_m, np.nan))
                moving += [] if echo is None else [(echo, drawn_m[0])]
            elif beta or not body:
                ends_m = motion.at(np.array([moment.times_s[0], middle_s, moment.times_s[-1]]))
                known = table.points.get(body)
                if known is None or (known.places_m != ends_m[1]).any():
                    known = table.points[body] = self._points(table, ends_m[1:2], not body)
                shadows = self._shadows(known, heads_m)
                direct[body] = math.prod(
                    shade[0, 0] * abs(paths.coefficients[0, 0])
                    for shade, paths in zip(shadows, known.paths, strict=True)
                )
                if not body:
                    downlink, rate, in_sight = self._downlink(known, shadows[0])
                if (ends_m == ends_m[1]).all():
                    still.append(np.complex64(beta) * _resting(known, shadows)[None])
                    still_m.append(known.places_m)
                else:
                    moving.append(
                        (np.complex64(beta) * self._moving(known, shadows, motion, moment), ends_m[1])
                    )

        # Phase noise is that of a scatterer's direct path on its bounces too.
        echoes = np.zeros((table.leaks.shape[1], len(slots), table.leaks.shape[3]), np.complex64)
        if still:
            delays_s = radio.path_m(np.concatenate(still_m)) / SPEED_OF_LIGHT_M_S
            echoes = in_samples(np.concatenate(still).swapaxes(1, 2), delays_s)
        for echo, place_m in moving:
            delays_s = radio.path_m(place_m[None]) / SPEED_OF_LIGHT_M_S
            echoes += oscillator.disturb(echo[None], delays_s, moment.errors)[0]
        passed = shadow(self._wall_si.corners_m, heads_m, radio.wavelength_m)
        leaks = table.leaks * passed.astype(np.float32)[:, None, None, None]
        truth = self._drawn | {
            "bodies": np.array([isinstance(motion, Person) for motion in moment.motions[1:]], bool),
            "ue_in_sight": np.array(in_sight),
            "scatterers_m": np.concatenate(scatterers_m, dtype=np.float32),
        }
        leak = in_samples(leaks, self._wall_si.delays_s)
        return Heard(echoes, direct, places_m, leaks.sum(0), leak, downlink, rate, truth)

    def _trace(self, places_m: Real) -> list[Paths]:
        """From each panel to each place. One call for both costs little more than one for either."""
        centres_m = np.repeat([self._radio.tx.centre_m, self._radio.rx.centre_m], len(places_m), axis=0)
        both = self._mirrors.trace(centres_m, np.concatenate([places_m, places_m]))
        fields = both.images_m, both.sources_m, both.coefficients, both.corners_m
        return [
            Paths(fields[0][rows], fields[1][rows], fields[2][rows], fields[3][rows], both.mirrors)
            for rows in (slice(len(places_m)), slice(len(places_m), None))
        ]

    def _points(self, table: _Table, places_m: Real, ue: bool) -> _Points:
        paths, downlinks = self._trace(places_m), None
        if ue:
            steering = table.channel.tuned.radio.tx.steering(paths[0].images_m[0])
            downlinks = paths[0].coefficients[0, :, None] * steering
        spectra = [beam.spectra(each) for beam, each in zip(table.beams, paths, strict=True)]
        return _Points(places_m, paths, spectra, np.array([each.corners_m for each in paths]), downlinks)

    def _shadows(self, points: _Points, heads_m: Real) -> Real:
        """(side, point, image)."""
        return shadow(points.corners_m, heads_m, self._radio.wavelength_m)

    def _downlink(self, ue: _Points, passed: Real) -> tuple[Complex, float, bool]:
        """h_DL at the carrier, the rate, and whether the UE is in sight."""
        assert ue.downlinks is not None
        heard = legs.summed(ue.spectra[0], passed).ravel().astype(complex)
        in_sight = bool(passed[0, 0] * abs(ue.paths[0].coefficients[0, 0]) > _IN_SIGHT)
        return passed[0] @ ue.downlinks, float(spectral_efficiency(heard, self._radio.ue_noise_w)), in_sight

    def _moving(self, point: _Points, shadows: Real, motion: Motion, moment: Moment) -> Complex:
        """(rx_chain, sample, tone): a point's bounces, under the gains of the block's middle."""
        places_m, sums = motion.at(moment.times_s), []
        for paths, spectra, passed in zip(point.paths, point.spectra, shadows, strict=True):
            sources_m = paths.sources_m[0, :, None]
            longer_m = legs.lengths(sources_m, places_m) - legs.lengths(sources_m, point.places_m)
            turns = legs.travelled(longer_m / self._radio.wavelength_m) * passed.T.astype(np.float32)
            sums.append(legs.in_time(spectra[0], turns, moment.slots))
        return legs.bounced(*sums).swapaxes(0, 1)

    def _person(
        self, table: _Table, body: int, person: Person, moment: Moment
    ) -> tuple[Real, Complex | None]:
        """The scatterers (point, xyz) in the middle of the block, and their echo (rx_chain, sample, tone)."""
        times_s = moment.times_s
        count = min(int((times_s[-1] - times_s[0]) / _PARABOLA_S) + 1, len(times_s))
        drawn_m, echoes = [], []
        for piece in range(count):
            part = slice(len(times_s) * piece // count, len(times_s) * (piece + 1) // count)
            first_s, last_s = times_s[part][[0, -1]]
            middle_s = (first_s + last_s) / 2
            places_m = person.scatterers(np.array([first_s, middle_s, last_s]))
            drawn_m.append(places_m[1])
            if moment.betas[body]:
                along = (times_s[part] - middle_s) / ((last_s - middle_s) or 1)
                cloud = self._cloud(table, body, person, moment, middle_s)
                echoes.append(cloud.echo(places_m, along, moment.slots[part], moment.betas[body]))
        if not echoes:
            return drawn_m[count // 2], None
        return drawn_m[count // 2], echoes[0] if count == 1 else np.concatenate(echoes, axis=1)

    def _cloud(self, table: _Table, body: int, person: Person, moment: Moment, time_s: float) -> Cloud:
        # Bodies take turns, which spreads the work over the blocks.
        lag = body % 2 / 2
        about_s = (math.floor(time_s / REFRESH_S + lag) - lag + 0.5) * REFRESH_S
        key = about_s, tuple(moment.motions), tuple(moment.present)
        if body not in table.clouds or table.clouds[body][0] != key:
            paths = self._trace(person.scatterers(np.array([about_s]))[0])
            others_m = _heads(moment, _torsos(moment, about_s, but=body))
            out, back = shadow(
                np.array([each.corners_m for each in paths]), others_m, self._radio.wavelength_m
            )
            phases = np.random.default_rng([self._seed, 4, 2, body]).random(len(gait.SHARES))
            betas = np.sqrt(gait.SHARES) * np.exp(2j * np.pi * phases)
            table.clouds[body] = key, Cloud(table.flat_beams, paths, [out * betas[:, None], back + 0j])
        return table.clouds[body][1]


def _torsos(moment: Moment, time_s: float, but: int = -1) -> dict[int, Real]:
    """Of each person who is in the room."""
    return {
        body: motion.at(np.array([time_s]))[0]
        for body, motion in enumerate(moment.motions)
        if isinstance(motion, Person) and moment.present[body] and body != but
    }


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
