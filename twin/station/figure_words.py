"""A report's figures in plain words."""

import math
from collections.abc import Mapping
from typing import NamedTuple

UNKNOWN = "unknown"
_TRUTH = " It needs a front end that knows the truth."
_SCALES = {"%": 100.0, "mm": 1e3}


class _Wording(NamedTuple):
    name: str
    unit: str
    decimals: int
    meaning: str


_WORDINGS = {
    "sim_s": _Wording("Device time", "s", 1, "How long the run has lasted on the front end's clock."),
    "track_held": _Wording(
        "Target held",
        "%",
        1,
        "The share of the time, since the first track, for which a track lay within 0.25 m of its target, "
        "or within 0.5 m of a person." + _TRUTH,
    ),
    "track_rmse_m": _Wording(
        "Track error",
        "mm",
        1,
        "The root mean square distance from a track to the target that it holds." + _TRUTH,
    ),
    "rate_bps_hz": _Wording(
        "Mean rate", "bit/s/Hz", 2, "The mean rate of the downlink to the UE, since the first track."
    ),
    "peb_met": _Wording(
        "PEB limit met",
        "%",
        1,
        "The share of the time for which the position error bound at the true target was within its limit."
        + _TRUTH,
    ),
    "si_residual_over_noise_db": _Wording(
        "SI left over noise",
        "dB",
        1,
        "The mean self-interference that digital cancellation left, against the noise. "
        "Below 0 dB it is weaker than the noise." + _TRUTH,
    ),
    "si_analog_max_dbm": _Wording(
        "Most analog SI", "dBm", 1, "The strongest self-interference at the converters, in any slot."
    ),
    "power_max_dbm": _Wording(
        "Most TX power", "dBm", 1, "The greatest power that was radiated in any slot." + _TRUTH
    ),
    "acquired_s": _Wording("First track after", "s", 2, "The time from the start to the first track."),
    "tracks": _Wording("Tracks made", "", 0, "How many tracks were ever confirmed."),
    "track_false": _Wording(
        "False tracks", "%", 1, "The share of blocks with a track that is on no target." + _TRUTH
    ),
    "identity_switches": _Wording(
        "Identity switches", "", 0, "How often a target passed from one track to another." + _TRUTH
    ),
    "reacquired_s": _Wording(
        "Found again after",
        "s",
        2,
        "The longest wait for a fix after a hidden target's echo came back." + _TRUTH,
    ),
    "fix_error_over_bound": _Wording(
        "Fix error over bound",
        "",
        2,
        "The error of one block's position against the error that the estimator claims for it, as a root "
        "mean square. Near 1, the claim is honest." + _TRUTH,
    ),
    "ospa_m": _Wording(
        "OSPA",
        "mm",
        1,
        "The mean distance between tracks and targets, in which a missed target or a false track counts as "
        "0.25 m, or 0.5 m for people." + _TRUTH,
    ),
    "gospa_m": _Wording(
        "GOSPA",
        "mm",
        1,
        "Like OSPA, but the errors of all targets add up, so each miss and each false track counts." + _TRUTH,
    ),
    "rate_in_sight_bps_hz": _Wording(
        "Rate in sight", "bit/s/Hz", 2, "The mean rate while nothing hides the UE." + _TRUTH
    ),
    "blocks": _Wording("Blocks", "", 0, "How many blocks of samples were processed."),
    "blocks_lost": _Wording("Blocks lost", "", 0, "How many blocks never reached the controller."),
    "designs": _Wording("Redesigns", "", 0, "How many times the beams were designed."),
    "design_ms_median": _Wording("Redesign time", "ms", 1, "The median time that a design took."),
    "latency_ms_p99": _Wording(
        "Latency", "ms", 1, "In 99% of blocks, the tracks were updated within this time of its arrival."
    ),
    "wall_s": _Wording("Wall time", "s", 1, "How long the run has lasted on this computer's clock."),
}


def rows(figures: Mapping[str, float | None]) -> list[tuple[str, str, str]]:
    """Each figure's name, its value with its unit, and what it means, with the chief ones first.

    The rows are always the same ones. A figure that is missing, None or NaN reads "unknown".
    """
    return [(w.name, _text(figures.get(key), w), w.meaning) for key, w in _WORDINGS.items()]


def keys() -> list[str]:
    """The report's name for each of the `rows`."""
    return list(_WORDINGS)


def _text(value: float | None, wording: _Wording) -> str:
    if value is None or math.isnan(value):
        return UNKNOWN
    return f"{value * _SCALES.get(wording.unit, 1):z,.{wording.decimals}f} {wording.unit}".rstrip()
