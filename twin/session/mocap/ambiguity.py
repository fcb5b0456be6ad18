"""What a path leaves open about its alignment, in sentences for the user."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from twin.session.mocap.capture import positions_m
from twin.session.mocap.fitting import AS_GOOD, SAME_PAIRS, Fit, Fitter
from twin.session.mocap.search import LEAST_PAIRS, RESOLUTION_S

# A path has no extent along an axis on which its RMS is under this many times the fit's residual.
_EXTENT = 2.0
# About two of a walker's strides. Any path is nearly an arc for less.
_LEAST_OVERLAP_S = 2.0
_LEAST_SHARE = 0.5
# A residual this many times the tracks' own σ is not their noise, if it is also beyond a marker's size.
_MISFIT, _MARKER_M = 5.0, 0.02
_CANNOT = "The path cannot determine"
_TURNS = "record a path with turns and changes of speed"


def ambiguities(fitter: Fitter, fit: Fit, rivals: Sequence[Fit]) -> Iterator[str]:
    """`rivals` are the other fits that the search found."""
    yield from _misfit(fitter, fit)
    times_s = np.unique(fitter.tracks.times_s[fit.rows])
    if (overlap_s := len(times_s) * _period_s(fitter)) < _LEAST_OVERLAP_S:
        yield (
            f"{_CANNOT} the alignment well: the capture and the tracks overlap for only {overlap_s:.2f} s, "
            "so the fit hides much of the error. Record for longer, with the capture running throughout."
        )
    points_m = fit.placed_m(fitter.points_m(fit))[:, : fitter.axes]
    least_m = _EXTENT * math.sqrt(fit.residual_m2)
    extents_m = np.linalg.svd(points_m - points_m.mean(0), compute_uv=False) / math.sqrt(len(points_m))
    dimensions = 2 if fit.model.fixed else int((extents_m > least_m).sum())
    moves = any(points_m[fit.bodies == body].var(0).sum() > least_m**2 for body in np.unique(fit.bodies))
    if not moves:
        unknown = [*["the time offset"] * (not fitter.time_is_known), *["the rotation"] * (dimensions < 2)]
        if unknown:
            yield (
                f"{_CANNOT} {' or '.join(unknown)}: the target stands still, or moves by little more than "
                f"the error. Only the tracks' scatter is scored. Set truth.time_offset_s and "
                f"truth.rotation_deg, or {_TURNS}."
            )
        return
    if dimensions < 2:
        what = "the rotation about it" if fitter.axes == 3 else "which side of it is which"
        yield f"{_CANNOT} {what}: it is a straight line. Set truth.rotation_deg, or {_TURNS}."
    if not fitter.time_is_known:
        yield from _time(fitter, fit, rivals, straight=bool((extents_m > least_m).sum() < 2))


def _time(fitter: Fitter, fit: Fit, rivals: Sequence[Fit], straight: bool) -> Iterator[str]:
    remedy = f"Set truth.time_offset_s, or {_TURNS}."
    cause = (
        "on a straight line at constant speed, it trades against truth.offset_m"
        if straight
        else "on a circle or an arc at constant speed, it trades against the rotation"
    )
    if _slides(fitter, fit):
        yield f"{_CANNOT} the time offset: {cause}. {remedy}"
        return
    tilted = replace(fit, model=replace(fit.model, turn=None))
    if fitter.axes == 3 and not fit.model.fixed and _slides(fitter, tilted):
        yield (
            f"{_CANNOT} the time offset by itself: {cause}. The fit settles it by taking the node and the "
            f"capture as level. {remedy}"
        )
    repeats_s = [
        abs(rival.time_offset_s - fit.time_offset_s)
        for rival in rivals
        if abs(rival.time_offset_s - fit.time_offset_s) > RESOLUTION_S
        and (rival.model.turn is None) == (fit.model.turn is None)
        and len(rival.rows) >= _LEAST_SHARE * len(fit.rows)
        and rival.residual_m2 <= AS_GOOD * fit.residual_m2
        and _paired_share(fitter, rival) >= SAME_PAIRS * _paired_share(fitter, fit)
    ]
    if repeats_s:
        yield (
            f"{_CANNOT} the time offset: the path repeats, and an offset {min(repeats_s):.2f} s away fits as "
            "well. Set truth.time_offset_s, or record a path that does not repeat."
        )


def _slides(fitter: Fitter, fit: Fit) -> bool:
    """Whether the transform can make up for another time offset.

    Slopes would not tell, as a capture's noise gives even a circle a velocity that changes.
    """
    for shift_s in (-RESOLUTION_S, RESOLUTION_S):
        times_s = fitter.tracks.times_s[fit.rows] - fit.time_offset_s - shift_s
        seen = np.isfinite(positions_m(fitter.bodies, times_s)[np.arange(len(times_s)), fit.bodies, 0])
        common = replace(fit, rows=fit.rows[seen], bodies=fit.bodies[seen])
        if seen.sum() >= LEAST_PAIRS:
            here, there = fitter.solved(common), fitter.solved(common, shift_s)
            if there.residual_m2 <= AS_GOOD * here.residual_m2:
                return True
    return False


def _paired_share(fitter: Fitter, fit: Fit) -> float:
    """Of the pairs that there could be while the capture runs."""
    times_s, counts = np.unique(fitter.tracks.times_s, return_counts=True)
    seen = np.isfinite(positions_m(fitter.bodies, times_s - fit.time_offset_s)[..., 0]).sum(1)
    return len(fit.rows) / max(int(np.minimum(seen, counts).sum()), 1)


def _misfit(fitter: Fitter, fit: Fit) -> Iterator[str]:
    tracks, axes, share = fitter.tracks, fitter.axes, _paired_share(fitter, fit)
    own_m = math.sqrt(np.trace(tracks.covariances[fit.rows][:, :axes, :axes], axis1=1, axis2=2).mean())
    residual_m = math.sqrt(fit.residual_m2)
    if share < _LEAST_SHARE or residual_m > max(_MISFIT * own_m, _MARKER_M):
        yield (
            f"The capture fits the tracks poorly: {share:.0%} of their positions lie on a body, "
            f"{residual_m * 1e3:.0f} mm off, where the tracks claim {own_m * 1e3:.1f} mm. Check that it is "
            "the same take and body, that its axes are right-handed, and that the node is calibrated."
        )


def _period_s(fitter: Fitter) -> float:
    return float(np.median(np.diff(np.unique(fitter.tracks.times_s))))
