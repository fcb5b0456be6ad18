"""The beam designer: the most downlink rate within limits on power, self-interference and PEB."""

from twin.design.designer import design, redesign
from twin.design.options import Options
from twin.design.problem import Problem, Uncertainty
from twin.design.result import Design

__all__ = ["Design", "Options", "Problem", "Uncertainty", "design", "redesign"]
