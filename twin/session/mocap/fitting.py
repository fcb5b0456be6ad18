"""Fitting a capture's time offset and rigid transform to all the tracks, from a rough start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.spatial.transform import Rotation

from hwif.arrays import Integer, Real
from twin.session.mocap.capture import Body, positions_m
from twin.session.mocap.rigid import Model
from twin.session.mocap.search import FLOOR_M, LEAST_PAIRS, RESOLUTION_S, evidence
from twin.session.scoring import BODY_HELD_M, HELD_M

AS_GOOD = 1.5
"""A fit is as good as another within this ratio of mean squares. A track's errors last for tenths of a
second, so a few seconds hold some twenty independent ones, whose mean square varies by about as much."""
SAME_PAIRS = 0.9
"""It must also pair this share of what the other does, which allows for the ends of an overlap."""

_ROUNDS = 3
_TIME_TOLERANCE_S = 1e-5
# A shift this long doubles the cost, so that an offset which the path leaves free does not drift.
_STAY_S = 0.5
# Added to each covariance, as a share of their median trace, for the errors that no covariance shows.
_COVARIANCE_FLOOR = 0.01
# Errors beyond this many times their median count linearly and not squared.
_OUTLIER = 3.0
# The weighted fit stays this near the plain one along what the path leaves free, in radians and seconds.
_PRIOR = 0.02


@dataclass(frozen=True, eq=False)
class Tracks:
    """A row for each track in each block, or for each of their fixes."""

    times_s: Real
    ids: Integer
    points_m: Real
    """(row, xyz)."""
    covariances: Real
    """(row, xyz, xyz)."""


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    time_offset_s: float
    rotation: Real
    offset_m: Real
    rows: Integer
    """(pair,): the rows of `Tracks` that lie on a body."""
    bodies: Integer
    """(pair,): which body."""
    residual_m2: float
    """The mean square of the pairs' distances."""
    evidence: float

    def placed_m(self, points_m: Real) -> Real:
        return np.asarray(self.model.scale * points_m @ self.rotation.T + self.offset_m)


@dataclass(frozen=True, eq=False)
class Fitter:
    tracks: Tracks
    bodies: Sequence[Body]
    axes: int
    """2 for people, whose height is not measured, and otherwise 3."""
    time_is_known: bool

    def points_m(self, fit: Fit, shift_s: float = 0.0) -> Real:
        """(pair, xyz): the pairs' bodies in the capture's frame, were the time offset `shift_s` more."""
        times_s = self.tracks.times_s[fit.rows] - fit.time_offset_s - shift_s
        points_m = np.empty((len(times_s), 3))
        for index, body in enumerate(self.bodies):
            points_m[fit.bodies == index] = body.at(times_s[fit.bodies == index])
        return points_m

    def errors_m(self, fit: Fit) -> Real:
        """(pair, axis)."""
        return (self.tracks.points_m[fit.rows] - fit.placed_m(self.points_m(fit)))[:, : self.axes]

    def solved(self, fit: Fit, shift_s: float = 0.0) -> Fit:
        """The least-squares transform for the same pairs, at a time offset that is `shift_s` more."""
        points_m, tracks_m = self.points_m(fit, shift_s), self.tracks.points_m[fit.rows]
        rotation, offset_m = fit.model.solve(points_m, tracks_m)
        fit = replace(fit, time_offset_s=fit.time_offset_s + shift_s, rotation=rotation, offset_m=offset_m)
        errors_m = (tracks_m - fit.placed_m(points_m))[:, : self.axes]
        residual_m2 = max(float((errors_m**2).sum(1).mean()), FLOOR_M**2)
        spread_m2 = float(tracks_m[:, : self.axes].var(0).sum()) + FLOOR_M**2
        score = float(evidence(len(errors_m), spread_m2, residual_m2))
        return replace(fit, residual_m2=residual_m2, evidence=score)

    def paired(self, fit: Fit) -> Fit:
        """Each body takes its nearest track in each block, if that is within the scorer's gate."""
        times_s = self.tracks.times_s
        placed_m = fit.placed_m(positions_m(self.bodies, times_s - fit.time_offset_s))
        apart_m = np.linalg.norm((placed_m - self.tracks.points_m[:, None])[..., : self.axes], axis=2)
        apart_m = np.where(np.isnan(apart_m), np.inf, apart_m)
        bodies, least_m = apart_m.argmin(1), apart_m.min(1)
        rows = np.flatnonzero(least_m <= (HELD_M if self.axes == 3 else BODY_HELD_M))
        rows = rows[np.lexsort((least_m[rows], times_s[rows], bodies[rows]))]
        nearest = (np.diff(times_s[rows], prepend=np.nan) != 0) | (np.diff(bodies[rows], prepend=-1) != 0)
        return replace(fit, rows=rows[nearest], bodies=bodies[rows[nearest]])

    def refined(self, fit: Fit) -> Fit | None:
        """Pairs and transform in turn, as in ICP. None if too few tracks lie on a body."""
        for _ in range(_ROUNDS):
            if len(fit.rows) < LEAST_PAIRS:
                return None
            fit = self.paired(self.solved(fit, 0.0 if self.time_is_known else self._best_shift_s(fit)))
        return self.solved(fit) if len(fit.rows) >= LEAST_PAIRS else None

    def weighted(self, fit: Fit) -> Fit:
        """Minimise Σ ρ(eᵀ C⁻¹ e) with each position's covariance C and a soft L1 loss ρ.

        A plain fit leans towards the worst errors, as in range and just after acquisition, and so hides them.
        """
        axes, model = self.axes, fit.model
        covariances = self.tracks.covariances[fit.rows][:, :axes, :axes]
        floor_m2 = _COVARIANCE_FLOOR * np.median(np.trace(covariances, axis1=1, axis2=2)) + FLOOR_M**2
        values, vectors = np.linalg.eigh(covariances)
        whitening = vectors.transpose(0, 2, 1) / np.sqrt(values.clip(0) + floor_m2)[:, :, None]
        tilts, moves = model.turn is None, model.offset_m is None
        free = np.array(
            [tilts, tilts, not model.fixed, moves, moves, moves and axes == 3, not self.time_is_known]
        )
        if not free.any():
            return fit
        centre_m = self.tracks.points_m[fit.rows].mean(0)

        def moved(steps: Real) -> Fit:
            step = np.zeros(len(free))
            step[free] = steps
            turn = Rotation.from_rotvec(step[:3]).as_matrix()
            offset_m = turn @ (fit.offset_m - centre_m) + centre_m + step[3:6]
            time_offset_s = fit.time_offset_s + float(step[6])
            return replace(fit, time_offset_s=time_offset_s, rotation=turn @ fit.rotation, offset_m=offset_m)

        def whitened(steps: Real) -> Real:
            return np.asarray(np.einsum("pij,pj->pi", whitening, self.errors_m(moved(steps))).ravel())

        start = np.zeros(free.sum())
        usual = float(np.median(np.abs(whitened(start)))) + FLOOR_M

        def residuals(steps: Real) -> Real:
            return np.concatenate([whitened(steps) / usual, steps / _PRIOR])

        def slopes(steps: Real) -> Real:
            # A Unix time has too few digits for the optimiser's own differences.
            deltas = np.eye(len(steps)) * 1e-3
            return np.transpose(
                [(residuals(steps + d) - residuals(steps - d)) / (2 * d.max()) for d in deltas]
            )

        return moved(least_squares(residuals, start, slopes, loss="soft_l1", f_scale=_OUTLIER, max_nfev=20).x)

    def _best_shift_s(self, fit: Fit) -> float:
        found = minimize_scalar(
            lambda shift_s: self.solved(fit, shift_s).residual_m2 * (1 + (shift_s / _STAY_S) ** 2),
            bounds=(-RESOLUTION_S / 2, RESOLUTION_S / 2),
            options={"xatol": _TIME_TOLERANCE_S},
        )
        return float(found.x)
