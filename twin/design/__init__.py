"""The beam designer: the most downlink rate within limits on power, self-interference and PEB."""

from twin.design.api import design, redesign, verify
from twin.design.designers import Designer
from twin.design.options import Options
from twin.design.problem import Problem, Uncertainty
from twin.design.result import Design

__all__ = ["Design", "Designer", "Options", "Problem", "Uncertainty", "design", "redesign", "verify"]
