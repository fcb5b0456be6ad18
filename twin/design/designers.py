"""The seam for beam designers, and the three that come with the product."""

from typing import Protocol

from hwif import Beams
from twin.design.api import design, posed, redesign
from twin.design.baselines import snr_design, trace_design, trace_redesign
from twin.design.options import Options
from twin.design.problem import Problem
from twin.design.result import Design

BUILT_IN = ("paper", "snr", "trace")


class Designer(Protocol):
    """Chooses beams. It is built with no arguments, and whatever it returns goes through `verify`.

    It may also have a slow method `full_design(problem, options)`, which returns the same. The live loop
    runs that in the background on a second instance, and continues from its result if that is better.
    """

    def design(self, problem: Problem, options: Options, previous: Design | None) -> Beams | Design:
        """Beams for `problem`. `previous` is the last verified design, or None after a change of targets."""
        ...


class PaperDesigner:
    """The most rate within the limits: warm redesigns, with the paper's whole algorithm behind them."""

    def design(self, problem: Problem, options: Options, previous: Design | None) -> Design:
        return redesign(problem, previous, options)

    def full_design(self, problem: Problem, options: Options) -> Design:
        return design(problem, options)


class SnrDesigner:
    """The paper's first baseline: the most downlink and echo SNR, with the SI nulled afterwards."""

    def design(self, problem: Problem, options: Options, previous: Design | None) -> Design:
        return snr_design(posed(problem, options, previous), options)


class TraceDesigner:
    """The paper's second baseline: the most rate within a bound from the Fisher matrix's trace."""

    def design(self, problem: Problem, options: Options, previous: Design | None) -> Design:
        return trace_redesign(problem, previous, options)

    def full_design(self, problem: Problem, options: Options) -> Design:
        return trace_design(problem, options)
