"""Conversions at the edges: watts and metres inside, decibels outside."""

import math

SPEED_OF_LIGHT_M_S = 299_792_458.0


def from_db(decibels: float) -> float:
    """A power ratio."""
    return float(10 ** (decibels / 10))


def to_db(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def from_dbm(dbm: float) -> float:
    """Watts."""
    return from_db(dbm - 30)


def to_dbm(watts: float) -> float:
    """Minus infinity for no power."""
    return to_db(watts) + 30


def absorption_per_m(db_per_km: float) -> float:
    """κ, the power lost per metre."""
    return db_per_km * math.log(10) / 10_000


def reflectivity(rcs_dbsm: float, wavelength_m: float) -> float:
    """|β| of a point reflector, from |β|² = 4π·RCS/λ²."""
    return math.sqrt(4 * math.pi * from_db(rcs_dbsm)) / wavelength_m
