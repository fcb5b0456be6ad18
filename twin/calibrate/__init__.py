"""Measuring a front end's SI channel and element errors, through the ordinary interface."""

from twin.calibrate.procedure import calibrate
from twin.calibrate.touchstone import read_coupling
from twin.sensing.calibration import Calibration

__all__ = ["Calibration", "calibrate", "read_coupling"]
