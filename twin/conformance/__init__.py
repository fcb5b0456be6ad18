"""Pytest suites for the author of an estimator, a tracker or a designer. Only this package needs pytest."""

from twin.conformance.designer import DesignerSuite
from twin.conformance.estimator import EstimatorSuite
from twin.conformance.tracker import TrackerSuite

__all__ = ["DesignerSuite", "EstimatorSuite", "TrackerSuite"]
