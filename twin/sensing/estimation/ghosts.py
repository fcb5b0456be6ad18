"""Ghosts: the echoes of a known point that go or return by way of the walls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hwif.arrays import Complex, Mask, Real
from twin.physics import Aperture
from twin.physics.link import power
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import SensingSetup
from twin.sensing.virtual_array import VirtualArray
from twin.sensing.walls import REFLECTION, Walls, reflection

# A neighbour can pull a cell's peak this share of a cell, in delay and in Doppler.
_PULL = 0.5
_DEVIATIONS = 3.0
# Within so many cells of its delay, an echo leaves this share of itself in other cells: what the background
# took of it, which is at most its first Doppler sidelobe, and what its neighbours made the fit miss.
_SKIRT_CELLS, _SKIRT = 1.25, 0.05
# A detection shows only its range rate. Across its ray it may move at a walker's speed.
_UNKNOWN_M_S = 0.5
# A ghost by both legs has at most REFLECTION² of its source's |β|. The rest is for the error of the two.
_FAINT = 1.25 * REFLECTION**2
# The two by one leg have twice REFLECTION at most, less what their longer way and their phases take.
_FAINT_IN_LINE = 1.5 * REFLECTION
# Such a ghost fits a point only within about an upright beam and a tenth of a sideways one of its source.
_IN_LINE_RAD = 0.2


@dataclass(frozen=True)
class Echo:
    path_m: float
    doppler_rad_s: float
    energy: float = 0.0
    """Over one block, in noise powers."""


@dataclass(frozen=True, eq=False)
class _Leg:
    """The ways between a panel and a point. The first is straight."""

    lengths_m: Real
    """(variant of the room, way)."""
    gradients: Real
    """(way, xyz), of the length in the point's place."""
    fields: Complex
    """(variant, way, beam), at the most that the walls send on."""

    @classmethod
    def of(cls, side: Aperture, weights: Complex, images_m: Real, bounces: Real) -> Self:
        rays = images_m - side.centre_m
        lengths_m = np.linalg.norm(rays, axis=-1) + side.wavelength_m
        rays = rays[len(rays) // 2] / lengths_m[len(rays) // 2, :, None]
        sizes = (reflection(np.abs(rays)) ** bounces).prod(-1) / (2 * side.wavenumber_per_m * lengths_m)
        fields = side.relative_steering(images_m.reshape(-1, 3)) @ weights
        return cls(lengths_m, rays * (-1) ** bounces, sizes[..., None] * fields.reshape(*sizes.shape, -1))


@dataclass(frozen=True, eq=False)
class Images:
    """One point's ghosts under one table: each pair of a way out and a way back, but the straight pair."""

    source: TrackState
    paths_m: Real
    """(variant of the room, ghost)."""
    gradients: Real
    """(ghost, xyz), of the path."""
    signatures: Complex
    """(variant, ghost, slot, chain), at their strongest."""

    @classmethod
    def of(cls, walls: Walls, array: VirtualArray, source: TrackState) -> Self:
        radio, (slots, elements, _) = array.radio, array.combiner.shape
        images_m, bounces = walls.ways(source.position_m)
        out = _Leg.of(radio.tx, array.radiated.T, images_m, bounces)
        back = _Leg.of(radio.rx, array.combiner.swapaxes(0, 1).reshape(elements, -1), images_m, bounces)
        first, second = np.divmod(np.arange(1, len(bounces) ** 2), len(bounces))
        heard = back.fields.reshape(*back.lengths_m.shape, slots, -1)
        return cls(
            source,
            out.lengths_m[:, first] + back.lengths_m[:, second],
            out.gradients[first] + back.gradients[second],
            source.reflectivity * out.fields[:, first, :, None] * heard[:, second],
        )

    def deviations(self, covariance: Real) -> Real:
        """(ghost,). Of the path for a position's covariance, and of its rate for a velocity's."""
        return np.asarray(np.sqrt(np.vecdot(self.gradients @ covariance, self.gradients)))


class Ghosts:
    """Tells ghosts from targets: by the mirror images in a measured room, and else by the echoes alone.

    Call `follow` for each batch. It does nothing in a narrow band, or where no walls are known or declared.
    """

    def __init__(self, setup: SensingSetup) -> None:
        radio, frame, room_m = setup.radio, setup.frame, setup.settings.room_m
        self._radio = radio
        self._walls = None if room_m is None else Walls(radio, np.array(room_m))
        self.active = radio.band.wide and (room_m is not None or setup.capabilities.tolerances.clutter)
        """Whether echoes may come by walls, and delay can part them."""
        self._looks = frame.cycles * (frame.dwell - setup.capabilities.settle) * frame.subcarriers
        self._wrap_m = SPEED_OF_LIGHT_M_S / (radio.band.spacing_hz or 1.0)
        self._wrap_rad_s = 2 * np.pi * setup.capabilities.sample_rate_hz / (frame.slots * frame.dwell)
        self._cell_m = self._wrap_m / frame.subcarriers
        self._pull_m = _PULL * self._cell_m
        self._pull_rad_s = _PULL * self._wrap_rad_s / frame.cycles
        self._array: VirtualArray | None = None
        self._sources: list[TrackState] = []
        self._images: dict[TrackState, Images] = {}
        self._designed = False
        self._guessed = False

    def follow(self, array: VirtualArray, tracks: Sequence[TrackState]) -> None:
        self._array, self._images, self._guessed = array, {}, False
        self._sources = [track for track in tracks if self.active and not track.coasting]
        self._designed = array.beams is not None and array.beams.label == "track"

    def add(self, fixes: Sequence[Fix]) -> None:
        """Newcomers, whose ghosts may be in the same block."""
        for fix in fixes if self.active else ():
            if not any(each.gates(fix.position_m, fix.covariance) for each in self._sources):
                self._sources.append(self._state(fix))

    def withhold(
        self, fixes: Sequence[Fix], missed: Sequence[int]
    ) -> tuple[tuple[Fix, ...], tuple[int, ...]]:
        """A track that is another's image loses its fixes and counts as missed, so that it ends."""
        ids = [track.id for track in self._sources if self.is_ghost(track)]
        return tuple(fix for fix in fixes if fix.track not in ids), tuple(dict.fromkeys([*missed, *ids]))

    def tolerance(self, echo_energy: float) -> float:
        """The misfit that ghosts may cause beside fitted echoes of that energy. It needs no finer search."""
        energy = _SKIRT * echo_energy * self.active
        paths_m = np.array([self._radio.path_m(source.position_m) for source in self._sources])
        for source in self._sources if self._walls is not None else ():
            # The ghost of one track may lie within the range gates of another.
            images = self._images_of(source)
            within = (np.abs(images.paths_m[..., None] - paths_m) < _SKIRT_CELLS * self._cell_m).any((0, 2))
            energy += self._most_energy(images, np.asarray(within))
        return energy

    def marked(self, estimate: Estimate) -> Estimate:
        return replace(estimate, guessed=self._guessed)

    def explains(self, echo: Echo, cells: Sequence[Echo]) -> bool:
        """Whether a cell needs no search. `cells` are all that its block holds."""
        if not self.active:
            return False
        beside = [
            each.energy
            for each in (*cells, *map(self._heard, self._sources))
            if _apart(np.array(each.path_m - echo.path_m), self._wrap_m) < _SKIRT_CELLS * self._cell_m
        ]
        if echo.energy < _SKIRT * sum(beside) or any(self._mirrors(each, echo) for each in self._sources):
            return True
        # A design parts only the places near its tracks, so that a ghost would fit some place far from them.
        return self._designed and self._trailing(echo)

    def excuses(self, echo: Echo) -> bool:
        """Whether a cell that fitted no place may be a ghost by some unknown surface."""
        # A near ghost spoils its source's own cell. Whether that holds two targets is for the fit to say.
        own = any(abs(self._behind_m(source, echo)) < self._pull_m for source in self._sources)
        return own or self._trailing(echo)

    def is_ghost(self, found: Fix | TrackState) -> bool:
        """Whether a detection or a track is the image of another."""
        state = self._state(found) if isinstance(found, Fix) else found
        if not (sources := [each for each in self._sources if each.reflectivity > state.reflectivity]):
            return False
        if state.confirmed:
            # It has proved itself, so more must speak against it. A mirror keeps the speed.
            sources = [s for s in sources if self._faint(s, state) and _same_speed(s, state)]
        echo = self._heard(state)
        if self._walls is not None:
            return any(self._mirrors(source, echo) for source in sources)
        guessed = any(self._trails(source, echo) and self._faint(source, state) for source in sources)
        self._guessed |= guessed
        return guessed

    def _images_of(self, source: TrackState) -> Images:
        assert self._walls is not None
        assert self._array is not None
        if source not in self._images:
            self._images[source] = Images.of(self._walls, self._array, source)
        return self._images[source]

    def _mirrors(self, source: TrackState, echo: Echo) -> bool:
        """Whether the source has ghosts of that delay and shift, which these beams could make so strong."""
        if self._walls is None:
            return False
        images, wavenumber = self._images_of(source), self._radio.tx.wavenumber_per_m
        least_m, most_m = images.paths_m.min(0), images.paths_m.max(0)
        slack_m = (most_m - least_m) / 2 + self._pull_m + _DEVIATIONS * images.deviations(source.covariance)
        near = _apart(echo.path_m - (least_m + most_m) / 2, self._wrap_m) < slack_m
        shifts = -wavenumber * images.gradients @ source.velocity_m_s
        slack = self._pull_rad_s + _DEVIATIONS * wavenumber * images.deviations(source.velocity_covariance)
        near &= _apart(echo.doppler_rad_s - shifts, self._wrap_rad_s) < slack
        return echo.energy < self._most_energy(images, near)

    def _most_energy(self, images: Images, near: Mask) -> float:
        # A ghost and its reverse share a cell, and in phase they have twice the sum of their energies.
        return float(2 * self._looks * power(images.signatures[:, near]).sum(-1).max(0).sum())

    def _trailing(self, echo: Echo) -> bool:
        trailing = any(self._trails(source, echo) for source in self._sources)
        self._guessed |= trailing and self._walls is None
        return trailing

    def _trails(self, source: TrackState, echo: Echo) -> bool:
        """Any ghost comes later than its source, and is shifted by no more than the source's speed allows."""
        speed_m_s = np.linalg.norm(source.velocity_m_s) + _DEVIATIONS * _speed_deviation(source)
        most_rad_s = 2 * self._radio.tx.wavenumber_per_m * speed_m_s + self._pull_rad_s
        return bool(self._behind_m(source, echo) > self._pull_m and abs(echo.doppler_rad_s) < most_rad_s)

    def _faint(self, source: TrackState, state: TrackState) -> bool:
        first, second = (each.position_m / np.linalg.norm(each.position_m) for each in (source, state))
        share = _FAINT_IN_LINE if np.linalg.norm(first - second) < _IN_LINE_RAD else _FAINT
        return state.reflectivity < share * source.reflectivity

    def _behind_m(self, source: TrackState, echo: Echo) -> float:
        return echo.path_m - float(self._radio.path_m(source.position_m))

    def _echo(self, state: TrackState) -> Echo:
        shift = self._radio.doppler_gradient(state.position_m) @ state.velocity_m_s
        return Echo(float(self._radio.path_m(state.position_m)), float(shift))

    def _heard(self, state: TrackState) -> Echo:
        """`_echo` with its energy under the table in force."""
        assert self._array is not None
        echo = self._radio.echo(self._array.radiated, self._array.combiner, state.position_m)
        return replace(self._echo(state), energy=self._looks * state.reflectivity**2 * power(echo).sum())

    def _state(self, fix: Fix) -> TrackState:
        gradient = self._radio.doppler_gradient(fix.position_m)
        along = gradient / (gradient @ gradient)
        across = _UNKNOWN_M_S**2 * (np.eye(3) - np.outer(along, gradient))
        velocity = along * fix.doppler_rad_s, across + np.outer(along, along) * self._pull_rad_s**2 / 9
        return TrackState(
            0,
            fix.time_s,
            fix.position_m,
            velocity[0],
            fix.covariance,
            velocity[1],
            fix.reflectivity,
            fix.time_s,
        )


def _apart(differences: Real, wrap: float) -> Real:
    return np.asarray(np.abs(differences - wrap * np.rint(differences / wrap)))


def _speed_deviation(state: TrackState) -> float:
    return float(np.sqrt(state.velocity_covariance.trace() / 3))


def _same_speed(first: TrackState, second: TrackState) -> bool:
    apart_m_s = np.linalg.norm(first.velocity_m_s) - np.linalg.norm(second.velocity_m_s)
    return bool(abs(apart_m_s) < _DEVIATIONS * (_speed_deviation(first) + _speed_deviation(second)))
