"""Scenario files, and playing them."""

from twin.scenario.model import Scenario, load
from twin.scenario.playback import play
from twin.scenario.report import Report, TargetReport
from twin.scenario.serving import serve_twin
from twin.scenario.session import Batch, Session

__all__ = ["Batch", "Report", "Scenario", "Session", "TargetReport", "load", "play", "serve_twin"]
