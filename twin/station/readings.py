"""What a station tells of the signal and of the run in numbers. Each is worked out only when asked for."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Readings:
    """The tracks, and the run so far, as numbers."""

    elapsed_s: float


@dataclass(frozen=True, eq=False)
class Signal:
    """One block, as an analyser would show it."""

    elapsed_s: float
