"""A calibration's progress and result, in words and points."""

import math

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.units import to_db, to_dbm
from twin.station import CalibrationRun

# An element with less than this share of the nominal gain counts as dead.
_DEAD = 0.3
_CHAINS_LISTED = 4
_STAGES = {
    "sounding": "Sounding. Sensing is stopped, and Esc cancels.",
    "waiting": "TX is off. Put the reflector in its place, leave the room, and continue.",
    "done": "Measured, and checked on fresh soundings.",
    "cancelled": "Cancelled. Nothing has changed.",
}


def stage(run: CalibrationRun | None) -> str:
    if run is None:
        return "Nothing has been measured yet."
    return _STAGES.get(run.stage) or f"Failed, and nothing has changed. {run.error}"


def errors(gains: Complex | None) -> tuple[Real, Real]:
    """(element, 2) twice: each live element's index with its error in decibels, and in degrees."""
    if gains is None:
        return np.empty((0, 2)), np.empty((0, 2))
    live = np.flatnonzero(np.abs(gains) > _DEAD)
    return np.c_[live, 20 * np.log10(np.abs(gains[live]))], np.c_[live, np.angle(gains[live], deg=True)]


def findings(run: CalibrationRun) -> list[str]:
    lines = []
    for side, gains, chains in (
        ("TX", run.tx_gains, run.tx_chain_gains),
        ("RX", run.rx_gains, run.rx_chain_gains),
    ):
        if gains is not None:
            size_db, phase_deg = (part[:, 1] for part in errors(gains))
            lines.append(
                f"{side} elements: {len(gains) - len(size_db)} dead, and the others off by "
                f"{size_db.std():.2f} dB and {phase_deg.std():.1f}° RMS."
            )
        lines.append(f"{side} chains: {'aligned' if chains is None else _listed(chains)}.")
    if run.rx_chain_delays_s is not None:
        lines.append(f"The chains delay the signal by {run.rx_chain_delays_s.mean() * 1e9:.3f} ns.")
    if not math.isnan(run.check_residual):
        lines.append(f"Fresh soundings are predicted to {to_db(run.check_residual + 1e-30):.0f} dB.")
    return lines


def promise(run: CalibrationRun) -> str:
    """What the controller's model expects of it."""
    if not run.power_w:
        return ""
    (before_dbm, after_dbm), (before_mm, after_mm) = map(to_dbm, run.power_w), np.multiply(run.peb_m, 1e3)
    return (
        "By the model, for a -20 dBsm target in the middle of the search volume, the least error bound goes "
        f"from {before_mm:.3g} to {after_mm:.3g} mm, and the power within the SI limit from "
        f"{before_dbm:.1f} to {after_dbm:.1f} dBm."
    )


def _listed(gains: Complex) -> str:
    shown = [f"{to_db(abs(g) ** 2):+.2f} dB at {np.angle(g, deg=True):.1f}°" for g in gains[:_CHAINS_LISTED]]
    return ", ".join(shown) + (f", and {len(gains) - len(shown)} more" if len(gains) > len(shown) else "")
