"""The controller as a service, and the client through which a console or a script watches and steers it.

The service itself is `twin.station.service.Station`. It is not imported here, so that a client stays light.
"""

from twin.station.client import StationClient, StationError
from twin.station.readings import Readings, Signal, TrackReading
from twin.station.records import (
    Bookmark,
    CalibrationRun,
    Design,
    ElementGains,
    Estimate,
    Event,
    MicroDoppler,
    Reality,
    Setup,
    Status,
    Target,
    Telemetry,
    Timeline,
    Traces,
    Trail,
)

__all__ = [
    "Bookmark",
    "CalibrationRun",
    "Design",
    "ElementGains",
    "Estimate",
    "Event",
    "MicroDoppler",
    "Readings",
    "Reality",
    "Setup",
    "Signal",
    "StationClient",
    "StationError",
    "Status",
    "Target",
    "Telemetry",
    "Timeline",
    "Traces",
    "TrackReading",
    "Trail",
]
