"""What became of the estimator's trials, one by one and on average."""

import math

import numpy as np

from hwif.arrays import Real
from twin.studies.tables import column
from twin.studies.tasks import Row

OUTLIER = 4.0
"""A fix is an outlier if its error exceeds this many times the estimator's bound."""
_RESAMPLES = 2000


def trial(row: Row, draw: int) -> Row:
    """One draw of a design's row, which holds its `Trials` and `blind_m`."""
    if row["status"] == "failed":
        return {"outcome": "failed", "error_m": math.nan}
    if (error_m := row["errors_m"][draw]) is None:
        return {"outcome": "missed", "error_m": row["blind_m"]}
    return {"outcome": "outlier" if error_m > OUTLIER * row["bound_m"] else "found", "error_m": error_m}


def summarise(group: list[Row], draws: int, seed: int) -> Row:
    """One point of a curve. Only a trial that failed, and so has no figure, is outside the averages."""
    outcomes = [trial(row, draw)["outcome"] for row in group for draw in range(draws)]
    counts: Row = {
        "trials": len(outcomes),
        "infeasible": draws * sum(row["status"] == "infeasible" for row in group),
        "missed": outcomes.count("missed"),
        "outliers": outcomes.count("outlier"),
        "failed": outcomes.count("failed"),
    }
    if not (group := [row for row in group if row["status"] != "failed"]):
        return counts
    squared = np.array([[trial(row, draw)["error_m"] ** 2 for draw in range(draws)] for row in group])
    rng = np.random.default_rng(seed)
    # Trials of one geometry are not independent, so whole geometries are resampled; a lone one's draws are.
    errors = squared.mean(1) if len(group) > 1 else squared[0]
    rates = column(group, "rate_bps_hz")
    return (
        counts
        | _interval("rmse", "_m", errors, rng, 0.5)
        | {key: math.sqrt(np.mean(column(group, key) ** 2)) for key in ("peb_m", "peb_mixed", "bound_m")}
        | {"peb_median_m": float(np.median(column(group, "peb_m")))}
        | _interval("rmse_over_bound", "", errors / column(group, "bound_m") ** 2, rng, 0.5)
        | _interval("rate", "_bps_hz", rates, rng, 1.0)
    )


def _interval(name: str, unit: str, values: Real, rng: np.random.Generator, exponent: float) -> Row:
    """A mean to the power of `exponent`, with its 95% bootstrap interval."""
    means = [values[rng.integers(len(values), size=len(values))].mean() for _ in range(_RESAMPLES)]
    figures = np.array([values.mean(), *np.quantile(means, [0.025, 0.975], method="nearest")]) ** exponent
    return {f"{name}{end}{unit}": float(x) for end, x in zip(("", "_low", "_high"), figures, strict=True)}
