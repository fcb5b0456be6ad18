"""The beam designer: the most downlink rate within limits on power, self-interference and PEB."""

from twin.design.api import design, redesign, verify
from twin.design.designers import Designer
from twin.design.options import Options
from twin.design.problem import Problem, Uncertainty
from twin.design.result import Design
from twin.design.wall_coupling import WallCoupling

__all__ = [
    "Design",
    "Designer",
    "Options",
    "Problem",
    "Uncertainty",
    "WallCoupling",
    "design",
    "redesign",
    "verify",
]
