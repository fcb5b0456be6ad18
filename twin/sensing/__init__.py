"""From blocks to tracks, and all that an estimator or a tracker of your own is written against."""

from twin.sensing.cancellation.polynomial import DC, Canceller, polynomial
from twin.sensing.records import Estimate, Fix, Track, TrackState
from twin.sensing.settings import SensingSection
from twin.sensing.spectra import Spectra
from twin.sensing.stages import Cancelled, Estimator, SensingSetup, Tracker
from twin.sensing.virtual_array import Snapshots, VirtualArray

__all__ = [
    "DC",
    "Cancelled",
    "Canceller",
    "Estimate",
    "Estimator",
    "Fix",
    "SensingSection",
    "SensingSetup",
    "Snapshots",
    "Spectra",
    "Track",
    "TrackState",
    "Tracker",
    "VirtualArray",
    "polynomial",
]
