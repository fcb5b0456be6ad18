"""From tracks and a capture to the keys that align them: search, refine, and keep the simplest good fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hwif.arrays import Integer, Mask
from twin.errors import InputError
from twin.scenario.trajectory.options import METRES
from twin.session.mocap.ambiguity import ambiguities
from twin.session.mocap.capture import Body
from twin.session.mocap.fitting import AS_GOOD, SAME_PAIRS, Fit, Fitter, Tracks
from twin.session.mocap.rigid import Model, angles_deg, rotation_matrix, up_turns
from twin.session.mocap.search import LEAST_PAIRS, STEP_S, seeds
from twin.session.mocap.settings import PREFIX, Alignment, TruthSection

_LONGEST_TRACKS = 4
_REFINED_SEEDS = 10
# Seven unknowns need no more, and a long recording would be slow to fit whole.
_FITTED_BLOCKS = 2000
# For each paired position of a track. Fewer fixes, as a plug-in may give, need not cover the path.
_LEAST_FIXES = 0.25
# Digits of seconds, degrees and metres: a hundredth of a millimetre in a room.
_TIME_DIGITS, _ANGLE_DIGITS, _LENGTH_DIGITS = 5, 4, 5


def align(
    tracks: Tracks, fixes: Tracks, bodies: Sequence[Body], section: TruthSection, people: bool
) -> Alignment:
    """Fit whichever of the time offset, the rotation, the offset and the unit nothing has given."""
    blocks = np.unique(tracks.times_s, return_inverse=True)[1]
    kept = blocks % (1 + blocks[-1] // _FITTED_BLOCKS) == 0
    thinned = Tracks(*(column[kept] for column in vars(tracks).values()))
    fitter = Fitter(thinned, bodies, 2 if people else 3, section.time_offset_s is not None)
    assumed = {body.assumed_unit for body in bodies}
    unit = assumed.pop() if len(assumed) == 1 else None
    scales = {name: METRES[name] / METRES[unit] for name in (unit, *METRES)} if unit else {"": 1.0}
    families = _families(section, list(scales.values()), people)
    fits = [
        fit for models in families for fit in _search(fitter, tracks, kept, models, section.time_offset_s)
    ]
    if not fits:
        raise InputError(
            "--align found no time at which the tracks follow the capture. They overlap too little, or the "
            "capture is of another take. Check the file and any truth.* keys, or record for longer."
        )
    fit = _simplest(fitter, fits, families[0])
    warnings = tuple(ambiguities(fitter, fit, fits))
    # Fixes have no filter's lag, which a fit to the tracks would take for a time offset and hide.
    on_fixes = replace(fitter, tracks=fixes)
    paired = on_fixes.paired(fit)
    if len(paired.rows) >= _LEAST_FIXES * len(fit.rows):
        fitter, fit = on_fixes, paired
    keys = _keys(fitter, fitter.weighted(fit))
    if unit:
        keys["length_unit"] = next(name for name, scale in scales.items() if scale == fit.model.scale)
    return Alignment({PREFIX + key: value for key, value in keys.items()}, warnings)


def _families(section: TruthSection, scales: list[float], people: bool) -> list[list[Model]]:
    """Level models, the likeliest first, and then those of any rotation, which a floor plan cannot fit."""
    if section.rotation_deg is not None:
        turn = rotation_matrix(section.rotation_deg)
        offset_m = None if section.offset_m is None else np.array(section.offset_m)
        return [[Model(scale, turn, True, offset_m) for scale in scales]]
    turns = up_turns()[: 1 if section.up_axis else None]
    level = [Model(scale, turn) for scale in scales for turn in turns]
    return [level] if people else [level, [Model(scale, None) for scale in scales]]


def _search(
    fitter: Fitter, tracks: Tracks, kept: Mask, models: list[Model], time_offset_s: float | None
) -> list[Fit]:
    """The search takes every row of `tracks`, of which the fitter has those that are `kept`."""
    starts = []
    for rows in _single_paths(tracks):
        times_s = tracks.times_s[rows]
        track = Body("", times_s, tracks.points_m[rows], 2 * max(float(np.median(np.diff(times_s))), STEP_S))
        for index, body in enumerate(fitter.bodies):
            starts += [(seed, rows, index) for seed in seeds(track, body, models, fitter.axes, time_offset_s)]
    fits = []
    for seed, rows, index in sorted(starts, key=lambda start: -start[0].evidence)[:_REFINED_SEEDS]:
        seen = fitter.bodies[index].seen(tracks.times_s[rows] - seed.time_offset_s)
        rows = np.cumsum(kept)[rows[seen & kept[rows]]] - 1
        start = Fit(
            seed.model, seed.time_offset_s, np.eye(3), np.zeros(3), rows, np.full(len(rows), index), 0, 0
        )
        fits.append(fitter.refined(start))
    return [fit for fit in fits if fit is not None]


def _single_paths(tracks: Tracks) -> list[Integer]:
    """Rows that may follow one body: the longest tracks, and each block's oldest, which joins broken ones."""
    ids, counts = np.unique(tracks.ids, return_counts=True)
    paths = [np.flatnonzero(tracks.ids == each) for each in ids[np.argsort(-counts)[:_LONGEST_TRACKS]]]
    oldest = np.unique(tracks.times_s, return_index=True)[1]
    if not any(np.array_equal(oldest, rows) for rows in paths):
        paths.append(oldest)
    if len(ids) > 1:
        # A track may pass from one body to another.
        paths += np.array_split(paths[0], 2)
    return [rows for rows in paths if len(rows) >= LEAST_PAIRS]


def _simplest(fitter: Fitter, fits: list[Fit], level: list[Model]) -> Fit:
    """Of those as good as the best, the one with the fewest changes. More freedom hides more error."""
    best = max(fits, key=lambda fit: fit.evidence)
    plainer = [model for model in level if model.scale in (1, best.model.scale)]
    variants = [fitter.refined(replace(best, model=model)) for model in plainer]
    good = [
        fit
        for fit in (*fits, *variants)
        if fit is not None
        and len(fit.rows) >= SAME_PAIRS * len(best.rows)
        and fit.residual_m2 <= AS_GOOD * best.residual_m2
    ]
    return min(
        good, key=lambda fit: (level.index(fit.model) if fit.model in level else len(level), -fit.evidence)
    )


def _keys(fitter: Fitter, fit: Fit) -> dict[str, Any]:
    rotation_deg = _rounded(angles_deg(fit.rotation), _ANGLE_DIGITS)
    offset_m = fit.offset_m
    if fit.model.offset_m is None:
        # Far from the capture's origin, the angles' rounding would move the path.
        centre_m = fit.model.scale * fitter.points_m(fit).mean(0)
        yaw, pitch, roll = rotation_deg
        offset_m = offset_m + (fit.rotation - rotation_matrix((yaw, pitch, roll))) @ centre_m
    return {
        "time_offset_s": round(fit.time_offset_s, _TIME_DIGITS) + 0.0,
        "rotation_deg": rotation_deg,
        "offset_m": _rounded(offset_m.tolist(), _LENGTH_DIGITS),
    }


def _rounded(values: Sequence[float], digits: int) -> list[float]:
    # Adding zero drops the sign of -0.0.
    return [round(value, digits) + 0.0 for value in values]
