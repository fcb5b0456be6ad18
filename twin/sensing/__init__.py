"""From blocks to tracks, and all that an estimator or a tracker of your own is written against."""

from twin.sensing.cancellation.polynomial import DC, Canceller, Term, polynomial
from twin.sensing.echo_model import ExpectedEchoes, Prior
from twin.sensing.records import Cancellation, Estimate, Fix, Track, TrackState
from twin.sensing.settings import SensingSection
from twin.sensing.spectra import Spectra
from twin.sensing.stages import Cancelled, Estimator, SensingSetup, Tracker
from twin.sensing.virtual_array import Snapshots, VirtualArray

__all__ = [
    "DC",
    "Cancellation",
    "Cancelled",
    "Canceller",
    "Estimate",
    "Estimator",
    "ExpectedEchoes",
    "Fix",
    "Prior",
    "SensingSection",
    "SensingSetup",
    "Snapshots",
    "Spectra",
    "Term",
    "Track",
    "TrackState",
    "Tracker",
    "VirtualArray",
    "polynomial",
]
