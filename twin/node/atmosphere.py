"""Absorption by the air at sea level, line by line, after Recommendation ITU-R P.676-12, Annex 1."""

from functools import cache

import numpy as np

from twin import bundled

HIGHEST_HZ = 1e12
"""The recommendation ends here."""

# The standard atmosphere: 15 °C, 1013.25 hPa of dry air, and 7.5 g/m³ of water vapour.
_THETA = 300 / 288.15
_DRY_HPA = 1013.25
_VAPOUR_HPA = 7.5 * 288.15 / 216.7


@cache
def absorption_db_per_km(carrier_hz: float) -> float:
    """0.182·f·N″(f), to four digits. Above `HIGHEST_HZ` it keeps the value that it has there."""
    ghz, pressure = min(carrier_hz, HIGHEST_HZ) / 1e9, _DRY_HPA + _VAPOUR_HPA
    lines = np.loadtxt(bundled.resource("absorption-lines.csv"), delimiter=",")
    wet, centre, c1, c2, c3, c4, c5, c6 = lines.T
    strength = c1 * np.exp(c2 * (1 - _THETA))
    strength *= np.where(wet, 0.1 * _VAPOUR_HPA * _THETA**3.5, 1e-7 * _DRY_HPA * _THETA**3)
    oxygen = 1e-4 * c3 * (_DRY_HPA * _THETA ** (0.8 - c4) + 1.1 * _VAPOUR_HPA * _THETA)
    water = 1e-4 * c3 * (_DRY_HPA * _THETA**c4 + c5 * _VAPOUR_HPA * _THETA**c6)
    # Doppler broadening widens the water lines, and Zeeman splitting the oxygen lines.
    water = 0.535 * water + np.sqrt(0.217 * water**2 + 2.1316e-12 * centre**2 / _THETA)
    width = np.where(wet, water, np.sqrt(oxygen**2 + 2.25e-6))
    mixing = np.where(wet, 0, 1e-4 * (c5 + c6 * _THETA) * pressure * _THETA**0.8)
    offsets = np.array([centre - ghz, centre + ghz])
    shape = ghz / centre * ((width - mixing * offsets) / (offsets**2 + width**2)).sum(0)

    debye = 5.6e-4 * pressure * _THETA**0.8
    nitrogen = 1.4e-12 * _DRY_HPA * _THETA**1.5 / (1 + 1.9e-5 * ghz**1.5)
    continuum = ghz * _DRY_HPA * _THETA**2 * (6.14e-5 / (debye * (1 + (ghz / debye) ** 2)) + nitrogen)
    return float(f"{0.182 * ghz * (strength @ shape + continuum):.4g}")
