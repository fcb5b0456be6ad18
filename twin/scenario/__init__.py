"""Scenario files, and playing them."""

from twin.scenario.model import Scenario, load
from twin.scenario.playback import play
from twin.scenario.replaying import open_recording, replay
from twin.scenario.report import Report, TargetReport
from twin.scenario.serving import serve_twin
from twin.scenario.session import Batch, Session

__all__ = [
    "Batch",
    "Report",
    "Scenario",
    "Session",
    "TargetReport",
    "load",
    "open_recording",
    "play",
    "replay",
    "serve_twin",
]
