"""People: bodies of scatterers that walk along a path, or replay a motion capture."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.node import gait
from twin.node.motion import Motion, Waypoints

# A path is sampled at knots and smoothed by a Gaussian of 1.5 knots, so a turn or a stop takes half a second.
_KNOT_S, _SIGMA_KNOTS, _REACH_KNOTS = 0.1, 1.5, 8
# A new goal changes the path from this far ahead, where the Gaussian has too little weight to make a jump.
_REACTION_KNOTS = 7
# Knots that are worked out at a time.
_PAGE = 100
# A person turns about in 0.8 s, and does not turn towards a path that only trembles.
_TURN_RAD_S, _STANDING_M_S = 4.0, 0.1


class Person(ABC):
    """A `Motion` of the middle of the torso, with a body round it."""

    def __init__(self, height_m: float, floor_m: float | None, seed: Sequence[int]) -> None:
        self.height_m, self._floor_m, self._seed = height_m, floor_m, seed
        self._micromotion = gait.Micromotion(np.random.default_rng([*seed, 0]))
        phases = np.random.default_rng([*seed, 2]).random(len(gait.SHARES))
        self.amplitudes: Complex = np.sqrt(gait.SHARES) * np.exp(2j * np.pi * phases)
        """(point,). Each scatterer's β over the whole body's."""

    @abstractmethod
    def at(self, times_s: Real) -> Real:
        """(time, xyz). The path of the middle of the torso, which bobs and sways about it."""

    @abstractmethod
    def scatterers(self, times_s: Real) -> Real:
        """(time, point, xyz), in the order of `gait.SHARES`."""

    @abstractmethod
    def sent_to(self, goal_m: Real, now_s: float, speed_m_s: float) -> "Person":
        """The same person, who now walks to that place and stays there."""

    @property
    def head_m(self) -> float:
        """From the middle of the torso to the top of the head."""
        return self.height_m * (1 - gait.TORSO_M / gait.HEIGHT_M)


class Walker(Person):
    """Follows any path with our own gait. Given `floor_m`, it stands there whatever the path's z is."""

    def __init__(
        self,
        path: Motion,
        height_m: float = gait.HEIGHT_M,
        floor_m: float | None = None,
        seed: Sequence[int] = (0,),
        from_s: float = 0.0,
    ) -> None:
        super().__init__(height_m, floor_m, seed)
        rng = np.random.default_rng([*seed, 1])
        self._gait, self._scale = gait.Gait(rng), height_m / gait.HEIGHT_M
        self._path, first = path, math.floor(from_s / _KNOT_S) - 2 * _REACH_KNOTS
        # It faces the way that it will first go, or else the node.
        velocities = self._velocities(first + np.arange(_PAGE))
        going = velocities[np.abs(velocities) > _STANDING_M_S]
        facing = going[0] if len(going) else -complex(*self._places(np.array([first]))[0, :2])
        self._start(first, float(np.angle(facing)), rng.uniform(0, math.tau))

    def _start(self, knot: int, heading: float, phase: float) -> None:
        self._first, self._page_starts = knot, [(heading, phase)]
        self._pages: dict[int, Real] = {}

    def at(self, times_s: Real) -> Real:
        return _smoothed(self._places, times_s / _KNOT_S)

    def scatterers(self, times_s: Real) -> Real:
        x_m, y_m, z_m, heading, phase, stride_m = _smoothed(self._states, times_s / _KNOT_S).T
        pose_m, floors_m = self._scale * self._gait.pose(phase, stride_m), z_m - self._scale * gait.TORSO_M
        plan = (pose_m[..., 0] + 1j * pose_m[..., 1]) * np.exp(1j * heading)[:, None]
        plan += (x_m + 1j * y_m)[:, None]
        pose_m[..., 0], pose_m[..., 1] = plan.real, plan.imag
        pose_m[..., 2] += floors_m[:, None]
        return self._micromotion.added(pose_m, times_s, floors_m)

    def sent_to(self, goal_m: Real, now_s: float, speed_m_s: float) -> "Walker":
        now = math.floor(now_s / _KNOT_S)
        first = max(now - 3 * _REACH_KNOTS, self._first)
        knots = np.arange(first - _REACH_KNOTS, now + _REACTION_KNOTS + 1)
        walker = copy.copy(self)
        walker._path = _onward(knots * _KNOT_S, self._places(knots), self._grounded(goal_m), speed_m_s)
        walker._start(first, *self._states(np.array([first]))[0, 3:5])
        return walker

    def _grounded(self, points_m: Real) -> Real:
        if self._floor_m is None:
            return points_m
        return np.asarray(points_m * [1, 1, 0] + [0, 0, self._floor_m + self._scale * gait.TORSO_M])

    def _places(self, knots: Integer) -> Real:
        return self._grounded(self._path.at(knots * _KNOT_S))

    def _velocities(self, knots: Integer) -> Complex:
        """On the floor plan, as x + jy."""
        steps_m = self._places(knots + 1) - self._places(knots - 1)
        return np.asarray((steps_m[:, 0] + 1j * steps_m[:, 1]) / (2 * _KNOT_S))

    def _states(self, knots: Integer) -> Real:
        """(knot, 6): x, y, z, the heading, the stride's phase and its length."""
        pages, rows = np.divmod(np.maximum(knots - self._first, 0), _PAGE)
        if (pages == pages[0]).all():
            return self._page(int(pages[0])).take(rows, axis=0)
        states = np.empty((len(knots), 6))
        for page in sorted(set(pages.tolist())):
            states[pages == page] = self._page(page)[rows[pages == page]]
        return states

    def _page(self, page: int) -> Real:
        """Heading and phase depend on all that went before, so each page's start is remembered."""
        while page not in self._pages:
            index = min(page, len(self._page_starts) - 1)
            knots = self._first + index * _PAGE + np.arange(_PAGE)
            velocities, (heading, phase) = self._velocities(knots), self._page_starts[index]
            speeds, headings, most = np.abs(velocities), [heading], _TURN_RAD_S * _KNOT_S
            for speed, wanted in zip(speeds.tolist(), np.angle(velocities).tolist(), strict=True):
                turn = math.remainder(wanted - headings[-1], math.tau) if speed > _STANDING_M_S else 0
                headings.append(headings[-1] + min(max(turn, -most), most))
            strides_m = gait.stride_m(speeds / self._scale)
            phases = (
                phase + np.r_[0, np.cumsum(speeds / (self._scale * strides_m + 1e-9))] * math.tau * _KNOT_S
            )
            if index + 1 == len(self._page_starts):
                self._page_starts.append((headings[-1], phases[-1]))
            self._pages = {near: rows for near, rows in self._pages.items() if abs(near - index) == 1}
            self._pages[index] = np.c_[self._places(knots), headings[:-1], phases[:-1], strides_m]
        return self._pages[page]


class Captured(Person):
    """Replays scatterers (frame, point, xyz). At their end it stands as it is, or starts again."""

    def __init__(
        self,
        frames_m: Real,
        frame_s: float,
        loop: bool,
        height_m: float,
        floor_m: float | None,
        seed: Sequence[int],
    ) -> None:
        super().__init__(height_m, floor_m, seed)
        self._frames_m, self._frame_s, self._loop = frames_m, frame_s, loop
        self.middles_m: Real = gait.middle(frames_m)
        self._lowest_m = frames_m[..., 2].min()

    def at(self, times_s: Real) -> Real:
        return self._replayed(self.middles_m, times_s)

    def scatterers(self, times_s: Real) -> Real:
        points_m = self._replayed(self._frames_m.reshape(len(self._frames_m), -1), times_s)
        floors_m = np.full(len(times_s), self._lowest_m)
        return self._micromotion.added(points_m.reshape(len(times_s), -1, 3), times_s, floors_m)

    def sent_to(self, goal_m: Real, now_s: float, speed_m_s: float) -> Walker:
        """A capture cannot go elsewhere, so our own gait takes over."""
        times_s = now_s + np.arange(-_REACH_KNOTS, _REACTION_KNOTS) * _KNOT_S
        path = _onward(times_s, self.at(times_s), goal_m, speed_m_s)
        return Walker(path, self.height_m, self._floor_m, self._seed, now_s)

    def _replayed(self, rows: Real, times_s: Real) -> Real:
        def sample(frames: Integer) -> Real:
            return rows.take(frames, axis=0, mode="wrap" if self._loop else "clip")

        return _smoothed(sample, times_s / self._frame_s)


def _smoothed(sample: Callable[[Integer], Real], places: Real) -> Real:
    """(place, column): the Gaussian mean, about each place, of rows that are sampled at whole numbers."""
    knots = np.rint(places).astype(int)[:, None] + np.arange(-_REACH_KNOTS, _REACH_KNOTS + 1)
    weights = np.exp((knots - places[:, None]) ** 2 / (-2 * _SIGMA_KNOTS**2))
    weights /= weights.sum(1, keepdims=True)
    return np.asarray((weights[:, None] @ sample(knots.ravel()).reshape(*knots.shape, -1))[:, 0])


def _onward(times_s: Real, points_m: Real, goal_m: Real, speed_m_s: float) -> Waypoints:
    duration_s = max(float(np.linalg.norm(goal_m - points_m[-1])) / speed_m_s, _KNOT_S)
    return Waypoints(np.r_[times_s, times_s[-1] + duration_s], np.vstack([points_m, goal_m]))
