"""The search volume as a grid on which a virtual array's response is cheap to find."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hwif.arrays import Complex, Integer, Mask, Real
from twin.physics import Aperture, Radio
from twin.physics.steering import FresnelTable
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing.delay_doppler import Cell
from twin.sensing.settings import SensingSection
from twin.sensing.virtual_array import VirtualArray

# Bounds the memory of a grid, whose points alone then take 36 MB.
_MAX_POINTS = 1_500_000
MAX_COARSENESS = 4.0
"""Beyond this the grid's points are a whole beam apart, and an echo can fall between them."""
# Points whose two-way gain lies more than 25 dB below the best are not searched, nor more than this many.
_LIT, MAX_LIT = 3e-3, 100_000
# Grid points to a beam width, sideways and upright. Tuned, like the next two.
_SIDEWAYS_POINTS, _UPRIGHT_POINTS = 6, 4
# The most that one step sideways, and one in range, may change the panels' parallax, in upright beam widths.
_SIDEWAYS_PARALLAX, _RANGE_PARALLAX = 0.8, 0.7
# Steps along each axis that lie on one peak of a spectrum.
_CELL = (4, 3, 4)


def beam_width(aperture: Aperture, axis: int) -> float:
    """From the peak to the first null, in the direction cosine along x (axis 0) or z (axis 2)."""
    return aperture.beam_width(axis)


# A cell's delay is trusted to this share of a cell, beside its noise. Squint can move it so far.
_DELAY_SLACK = 0.05


def grating_lobes(radio: Radio) -> int:
    """About how many places answer every beam as one place does: 1 where elements are λ/2 apart or less.

    Each panel has its own aliases, but the two see nearly the same direction, so few of them pair up.
    """
    lobes = 1
    for axis in (0, 2):
        places_m = (np.unique(side.panel.positions_m[:, axis].round(9)) for side in (radio.tx, radio.rx))
        pitch_m = min((np.diff(each).min() for each in places_m if len(each) > 1), default=0.0)
        along = math.ceil(2 * pitch_m / radio.wavelength_m - 0.1)
        lobes *= max(along, 1) * (1 + along // 6)
    return lobes


def cosines_to_points(across: Real, up: Real, range_m: Real) -> Real:
    """Points (..., xyz) from the direction cosines along x and z."""
    ahead = np.sqrt(np.maximum(1 - across**2 - up**2, 0))
    return np.asarray(np.stack([across, ahead, up], -1) * np.asarray(range_m)[..., None])


@dataclass(frozen=True, eq=False)
class Lattice:
    """The grid's axes: the direction cosines along x and z, and the inverse of the range."""

    lows: Real
    spans: Real
    steps: Real
    coarseness: float
    """How much longer than the beams ask for the steps had to be, to bound the number of points."""

    @property
    def counts(self) -> Integer:
        return np.asarray(np.ceil(self.spans / self.steps).astype(int) + 1)

    @classmethod
    def of(cls, radio: Radio, volume: SensingSection) -> Self:
        near_m, far_m = volume.range_m
        upright = min(beam_width(radio.tx, 2), beam_width(radio.rx, 2), 0.5)
        sideways = min(beam_width(radio.tx, 0), beam_width(radio.rx, 0), 1.0)
        baseline_m = float(np.linalg.norm(radio.tx.centre_m - radio.rx.centre_m)) + 1e-3
        # The panels see a point at different elevations, so the other two steps follow the upright beam too.
        steps = np.array(
            [
                min(sideways / _SIDEWAYS_POINTS, _SIDEWAYS_PARALLAX * upright * near_m / baseline_m),
                upright / _UPRIGHT_POINTS,
                min(_RANGE_PARALLAX * upright / baseline_m, 0.1),
            ]
        )
        theta = np.radians(volume.theta_deg)
        lows = np.array([-1, np.cos(theta[1]), 1 / far_m])
        spans = np.array([1, np.cos(theta[0]), 1 / near_m]) - lows
        coarseness = 1.0
        while (excess := np.prod(spans / (steps * coarseness) + 1) / _MAX_POINTS) > 1.05:
            coarseness *= excess ** (1 / 3)
        return cls(lows, spans, steps * coarseness, coarseness)


@dataclass(frozen=True, eq=False)
class Shell:
    """The places that a cell of delay can stand for."""

    path_m: float
    """From the TX panel's centre by the place to the RX panel's."""
    slack_m: float
    members: Mask
    """(point,). The grid's points that lie within it, or next to it."""

    def nearest(self, radio: Radio, points_m: Real) -> Real:
        """The points, each moved along its own ray into the shell."""
        middle_m = (radio.tx.centre_m + radio.rx.centre_m) / 2
        wanted_m = radio.path_m(points_m).clip(self.path_m - self.slack_m, self.path_m + self.slack_m)
        for _ in range(2):
            points_m = middle_m + (points_m - middle_m) * (wanted_m / radio.path_m(points_m))[:, None]
        return points_m


class Grid:
    def __init__(self, radio: Radio, volume: SensingSection) -> None:
        lattice = Lattice.of(radio, volume)
        lows, spans, steps, counts = lattice.lows, lattice.spans, lattice.steps, lattice.counts
        index = np.indices(tuple(counts)).reshape(3, -1).T
        across, up, nearness = (lows + spans * index / (counts - 1)).T
        points_m = cosines_to_points(across, up, 1 / nearness)
        keep = (points_m[:, 1] > 0) & volume.contains(points_m, slack=0.6 * steps[0])
        self.points_m: Real = points_m[keep]
        self.cells: Integer = np.ravel_multi_index(tuple((index[keep] // _CELL).T), tuple(counts))
        """Points of one cell lie on the same peak of a spectrum."""
        self._tx, self._rx = FresnelTable(radio.tx, self.points_m), FresnelTable(radio.rx, self.points_m)
        # As inverses, since the grid is even in the inverse of the range, and a path is twice a range.
        self._nearness, self._step = 1 / radio.path_m(self.points_m), steps[2] / 2
        self._shortest_m = 1 / (self._nearness.max(initial=0) + self._step)

    def shell(self, radio: Radio, cell: Cell) -> Shell | None:
        """None if the cell's delay lies outside the search volume."""
        band = radio.band
        # A flat band measures a delay to √(3/2) / (π·B·√SNR).
        slack_m = (_DELAY_SLACK + 3 * 0.39 / math.sqrt(cell.energy)) * SPEED_OF_LIGHT_M_S / band.width_hz
        least_m, wrap_m = self._shortest_m - slack_m, SPEED_OF_LIGHT_M_S / band.spacing_hz
        path_m = least_m + ((cell.delay_s - radio.feed_delay_s) * SPEED_OF_LIGHT_M_S - least_m) % wrap_m
        ends = 1 / (path_m + slack_m) - 0.6 * self._step, 1 / max(path_m - slack_m, 1e-3) + 0.6 * self._step
        members = (ends[0] <= self._nearness) & (self._nearness <= ends[1])
        return Shell(path_m, slack_m, members) if members.any() else None

    def responses(self, view: VirtualArray, shell: Shell | None = None) -> tuple[Integer, Complex]:
        """The points that the beams light, and the view's response (point, channel) there, to some scale."""
        slots, elements, chains = view.combiner.shape
        outward = view.radiated.T, view.radio.tx
        back = view.combiner.swapaxes(0, 1).reshape(elements, -1), view.radio.rx
        gain = self._tx.strength(*outward)[self._tx.entry] * self._rx.strength(*back)[self._rx.entry]
        gain = gain if shell is None else gain * shell.members
        lit = np.flatnonzero(gain >= _LIT * gain.max())
        if len(lit) > MAX_LIT:
            lit = np.sort(np.argpartition(gain, -MAX_LIT)[-MAX_LIT:])
        heard = self._rx.outputs(*back, lit).reshape(-1, slots, chains)
        return lit, (self._tx.outputs(*outward, lit)[..., None] * heard).reshape(len(lit), -1)
