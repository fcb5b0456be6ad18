"""Sharing a block's detections among people, their later echoes and clutter, by one likelihood.

The echo's strength over range, azimuth and range rate is modelled as a mixture. Expectation maximisation
finds the bodies' places and strengths that maximise Σ strength · log(mixture) over the detections, as in
Streit's histogram probabilistic multi-hypothesis tracker (H-PMHT).
"""

from dataclasses import dataclass

import numpy as np

from hwif.arrays import Real
from twin.sensing.floor_plan import wall_echoes

# Each shape is a deviation in range (m), across the range (m) and in range rate (m/s). The first two are
# those of single walkers' detections about the truth, on the twin and on the tests' independent front end.
_BODY = np.array([0.15, 0.11, 0.35])
# The echoes by the floor and by the wall behind the node trail a body in its own direction.
_TRAIL, _TRAIL_M, _TRAIL_SHARE = np.array([0.3, 0.13, 0.35]), 0.55, 0.5
# An echo that meets a wall on one leg has a blend of two azimuths, and the wall is known to 10 cm.
_IMAGE, _IMAGE_SHARE = np.array([0.25, 0.3, 0.4]), 0.1
# Of two bodies at one range and range rate, this share of the echo points somewhere between them.
_BLEND_SHARE = 0.5
# Clutter's density, as a share of the peak of the brightest body's.
_CLUTTER = 1e-3
# The shapes are Student's t with this many degrees of freedom, since limbs reach far beyond the torso.
_TAILS = 8.0
# The shares have settled after this many rounds.
_ROUNDS = 4
# A body's usual strength counts for this much beside what the block shows.
_MEMORY = 0.2
# The middle of a body's usual echo is known to this share of its shape's variance.
_AVERAGING = 0.25
_STEP_S = 0.02


@dataclass(frozen=True, eq=False)
class Bodies:
    """What is expected of each body. A place is its range (m), azimuth (rad) and range rate (m/s)."""

    places: Real
    """(body, 3)."""
    variances: Real
    """(body, 3), of the places."""
    velocities_m_s: Real
    """(body, xy)."""
    strengths: Real
    """(body,). The usual |β|²."""


@dataclass(frozen=True, eq=False)
class Sharing:
    shares: Real
    """(detection, body). How much of each detection is each body's own."""
    unexplained: Real
    """(detection,). How much of it is no body's, by any way."""


def share_out(places: Real, strengths: Real, bodies: Bodies, rooms_m: Real) -> Sharing:
    """For detections at `places` (detection, 3). `rooms_m` (room, axis, 2) are the rooms that this may be."""
    middles, found = bodies.places, bodies.strengths
    own = _in_angle(_BODY, middles) ** 2
    clutter = _CLUTTER * bodies.strengths.max() / _BODY.prod()
    images = _images(places, bodies, rooms_m)
    # A place is weighted by amplitudes, so that one glint cannot carry it away.
    weights, variances = np.sqrt(strengths), bodies.variances
    for _ in range(_ROUNDS):
        direct = found * _density(places, middles, own + variances)
        later = np.maximum(found, bodies.strengths)
        trails = _density(
            places, middles + np.array([_TRAIL_M, 0, 0]), _in_angle(_TRAIL, middles) ** 2 + variances
        )
        total = direct.sum(1) + _TRAIL_SHARE * trails @ later + images + clutter
        total += _blends(places, middles, own, found)
        shares = direct / total[:, None]
        mass = weights @ shares + 1e-300
        seen = (shares.T * weights) @ places / mass[:, None]
        claimed = strengths @ shares
        found = (claimed + _MEMORY * bodies.strengths) / (1 + _MEMORY)
        # The likeliest place, of the prediction and the echoes, and what is left of its variance.
        noise = own * (bodies.strengths / (claimed + 1e-300)).clip(1, 1e6)[:, None] * _AVERAGING
        gain = bodies.variances / (bodies.variances + noise)
        middles, variances = bodies.places + gain * (seen - bodies.places), (1 - gain) * bodies.variances
    return Sharing(shares, clutter / total)


def polar(points_m: Real) -> Real:
    """(..., 2). The range and the azimuth from straight ahead, of (..., xy)."""
    x, y = points_m[..., 0], points_m[..., 1]
    return np.stack([np.hypot(x, y), np.arctan2(x, y)], -1)


def plan(places: Real) -> Real:
    """(..., xy), from ranges and azimuths."""
    return np.asarray(places[..., :1] * np.stack([np.sin(places[..., 1]), np.cos(places[..., 1])], -1))


def _in_angle(shape: Real, places: Real) -> Real:
    return np.asarray(shape / places[:, :1] ** np.array([0, 1, 0]))


def _density(places: Real, middles: Real, variances: Real) -> Real:
    """(detection, component). A shape of unit strength, but for a constant factor."""
    distances = ((places[:, None] - middles) ** 2 / variances).sum(-1)
    volumes = np.sqrt(variances.prod(-1)) * middles[:, 0]
    return np.asarray((1 + distances / _TAILS) ** (-(_TAILS + 3) / 2) / volumes)


def _images(places: Real, bodies: Bodies, rooms_m: Real) -> Real:
    """(detection,). The density of all bodies' echoes by the walls."""
    now_m = plan(bodies.places)
    echoes = polar(
        wall_echoes(np.array([now_m, now_m + _STEP_S * bodies.velocities_m_s])[:, :, None], rooms_m)
    )
    middles = np.concatenate([echoes[0], (echoes[1, ..., :1] - echoes[0, ..., :1]) / _STEP_S], -1)
    inside = now_m[:, 1:] < rooms_m[:, 1, 1]
    strengths = np.broadcast_to((bodies.strengths[:, None] * inside)[..., None], middles.shape[:-1])
    middles = middles.reshape(-1, 3)
    density = _density(places, middles, _in_angle(_IMAGE, middles) ** 2)
    return np.asarray(_IMAGE_SHARE / np.sqrt(len(rooms_m)) * density @ strengths.ravel())


def _blends(places: Real, middles: Real, variances: Real, strengths: Real) -> Real:
    """(detection,). The density of the cells that two bodies share."""
    one, other = np.triu_indices(len(middles), 1)
    apart, spread = middles[one] - middles[other], (variances[one] + variances[other]) / 2
    overlap = np.exp(-(apart**2 / spread)[:, ::2].sum(1) / 4)
    spread[:, 1] += (apart[:, 1] / 3) ** 2
    density = _density(places, (middles[one] + middles[other]) / 2, spread)
    return np.asarray(_BLEND_SHARE * density @ (overlap * np.sqrt(strengths[one] * strengths[other])))
