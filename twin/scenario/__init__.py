"""Scenario files, and playing them."""

from twin.scenario.model import Scenario, load
from twin.scenario.report import Report, TargetReport

__all__ = ["Report", "Scenario", "TargetReport", "load"]
