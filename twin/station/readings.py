"""What a station tells of the signal and of the run in numbers. Each is worked out only when asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Readings:
    """The tracks, and the run so far, as numbers."""

    elapsed_s: float
    figures: Mapping[str, float] = field(default_factory=dict)
    """The run so far, under the names of `twin.scenario.report.FIGURES`."""


@dataclass(frozen=True, eq=False)
class Signal:
    """One block, as an analyser would show it."""

    elapsed_s: float
