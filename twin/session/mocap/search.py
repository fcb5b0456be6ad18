"""Where in a capture one track may lie: the rigid fit's residual at every time offset, by FFT."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import maximum_filter1d

from hwif.arrays import Integer, Real
from twin.session.mocap.capture import Body
from twin.session.mocap.rigid import Model

# A walker moves 2 cm in a step, which is well inside the gate from which a fit converges.
STEP_S = 0.02
RESOLUTION_S = 0.25
"""Time offsets further apart than this are different answers."""
LEAST_PAIRS = 5
FLOOR_M = 1e-5
"""No residual counts as less, so that exact data divides nothing by zero."""

# Over an hour at STEP_S, in some 100 MB. A longer capture is searched in longer steps.
_MAX_STEPS = 200_000
_MAX_STRETCHES = 16
_PEAKS = 6


@dataclass(frozen=True, eq=False)
class Seed:
    evidence: float
    time_offset_s: float
    model: Model


def evidence(count: Real | float, spread_m2: Real | float, residual_m2: Real | float) -> Real:
    """n log(1 + spread / residual): about the log-likelihood ratio of the fit to a target that stands still.

    The residual alone would favour a short overlap, which anything fits.
    """
    return np.asarray(count * np.log1p(np.maximum(spread_m2, 0) / np.maximum(residual_m2, FLOOR_M**2)))


def seeds(
    track: Body, body: Body, models: Sequence[Model], axes: int, time_offset_s: float | None
) -> Iterator[Seed]:
    """The best few offsets, each with its best model. With `time_offset_s`, only that one is tried."""
    span_s = track.times_s[-1] - track.times_s[0]
    for first_s, last_s in _stretches(body, span_s):
        step_s = max(STEP_S, (last_s - first_s + span_s) / _MAX_STEPS)
        if time_offset_s is not None:
            first_s -= (first_s + time_offset_s - track.times_s[0]) % step_s
        track_s = track.times_s[0] + step_s * np.arange(int(span_s / step_s) + 1)
        body_s = first_s + step_s * np.arange(int((last_s - first_s) / step_s) + 1)
        offsets_s = track_s[0] - body_s[0] - step_s * np.arange(1 - len(track_s), len(body_s))
        scores, best = _scores(_Sums(track, track_s, body, body_s, axes), models, axes)
        if time_offset_s is not None:
            scores[np.abs(offsets_s - time_offset_s) > step_s / 2] = 0
        width = 2 * round(RESOLUTION_S / step_s) + 1
        peaks = np.flatnonzero((scores == maximum_filter1d(scores, width)) & (scores > 0))
        for peak in peaks[np.argsort(-scores[peaks])[:_PEAKS]]:
            found_s = float(offsets_s[peak]) if time_offset_s is None else time_offset_s
            yield Seed(float(scores[peak]) * step_s, found_s, models[best[peak]])


def _stretches(body: Body, span_s: float) -> list[tuple[float, float]]:
    """The longest parts between pauses that no track spans. One stray time then costs no resolution."""
    parts = np.split(body.times_s, 1 + np.flatnonzero(np.diff(body.times_s) > max(span_s, body.max_gap_s)))
    return [(part[0], part[-1]) for part in sorted(parts, key=len, reverse=True)[:_MAX_STRETCHES]]


class _Sums:
    """The moments of a track y and a body x over the times at which both are known, for each lag."""

    def __init__(self, track: Body, track_s: Real, body: Body, body_s: Real, axes: int) -> None:
        lags = len(track_s) + len(body_s) - 1
        size = next_fast_len(lags, real=True)
        y, x = track.at(track_s) * (np.arange(3) < axes), body.at(body_s)
        # Centred first, as a distant origin would cost the differences of sums their digits.
        y_centre, x_centre = y.mean(0), x.mean(0)
        y_terms = rfft(_terms(y - y_centre, track.seen(track_s) * 1.0)[:, ::-1], size)
        x_terms = rfft(_terms(x - x_centre, body.seen(body_s) * 1.0), size)

        def summed(y_term: int, x_term: int) -> Real:
            return np.asarray(irfft(y_terms[y_term] * x_terms[x_term], size)[:lags])

        def moment(pairs: list[list[tuple[int, int]]]) -> Real:
            rows = np.array([[summed(*pair) for pair in row] for row in pairs])
            return np.ascontiguousarray((rows / self.count.clip(1)).transpose(2, 0, 1))

        self.count = summed(0, 0).round()
        xyz = (1, 2, 3)
        y_mean, x_mean = moment([[(i, 0)] for i in xyz]), moment([[(0, j) for j in xyz]])
        self.cross = moment([[(i, j) for j in xyz] for i in xyz]) - y_mean * x_mean
        self.y_variance = (moment([[(i + 3, 0)] for i in xyz]) - y_mean**2).sum((1, 2))
        self.x_variances = (moment([[(0, j + 3) for j in xyz]]) - x_mean**2)[:, 0]
        self.y_mean, self.x_mean = y_mean[:, :, 0] + y_centre, x_mean[:, 0] + x_centre


def _terms(points_m: Real, weights: Real) -> Real:
    """Rows of 1, of x, y and z, and of their squares."""
    return np.asarray(np.vstack([np.ones(len(points_m)), points_m.T, points_m.T**2]) * weights)


def _scores(sums: _Sums, models: Sequence[Model], axes: int) -> tuple[Real, Integer]:
    """For each lag, the greatest evidence and the model that has it."""
    least_m2, best = np.full(len(sums.count), np.inf), np.zeros(len(sums.count), int)
    # Models that differ only in scale share these.
    terms: dict[int, tuple[Real, Real]] = {}
    for index, model in enumerate(models):
        if id(model.turn) not in terms:
            # On the floor plan, the capture's vertical is left out.
            shares = np.ones(3) if model.turn is None else (model.turn[:axes] ** 2).sum(0)
            terms[id(model.turn)] = sums.x_variances @ shares, model.correlation(sums.cross)
        x_variance, correlation = terms[id(model.turn)]
        residual_m2 = sums.y_variance + model.scale**2 * x_variance - 2 * model.scale * correlation
        if model.turn is not None and model.offset_m is not None:
            apart_m = sums.y_mean - model.scale * sums.x_mean @ model.turn.T - model.offset_m
            residual_m2 += (apart_m[:, :axes] ** 2).sum(1)
        np.putmask(best, residual_m2 < least_m2, index)
        np.minimum(least_m2, residual_m2, out=least_m2)
    return evidence(sums.count, sums.y_variance + FLOOR_M**2, least_m2) * (sums.count >= LEAST_PAIRS), best
