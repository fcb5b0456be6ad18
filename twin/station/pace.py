"""How fast a station gets through its blocks."""

import math
from collections import deque

_SPAN_S = 3.0


class PaceMeter:
    def __init__(self) -> None:
        self._marks: deque[tuple[float, float]] = deque()

    def forget(self) -> None:
        self._marks.clear()

    def measure(self, now_s: float, covered_s: float, running: bool) -> float:
        """Device seconds for each second of the wall clock, lately. NaN for the first second."""
        if not running:
            self.forget()
            return math.nan
        marks = self._marks
        marks.append((now_s, covered_s))
        while len(marks) > 2 and marks[1][0] < now_s - _SPAN_S:
            marks.popleft()
        wall_s = now_s - marks[0][0]
        return (marks[-1][1] - marks[0][1]) / wall_s if wall_s > _SPAN_S / 3 else math.nan
