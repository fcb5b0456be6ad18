"""Cancellation, detection, MUSIC and tracking."""

from twin.sensing.records import Fix, Track
from twin.sensing.settings import SensingSection

__all__ = ["Fix", "SensingSection", "Track"]
