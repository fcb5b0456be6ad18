"""Cancellation, detection, MUSIC and tracking."""

from twin.sensing.cancellation.polynomial import DC, Canceller, polynomial
from twin.sensing.records import Fix, Track
from twin.sensing.settings import SensingSection
from twin.sensing.spectra import Spectra

__all__ = ["DC", "Canceller", "Fix", "SensingSection", "Spectra", "Track", "polynomial"]
