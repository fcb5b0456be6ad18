"""Which panels each task shows, and where. A panel that a plan does not name starts closed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from gui import panels

Stack: TypeAlias = tuple[int, Sequence[str]]
"""A share of the width, and the panels that lie there behind one another."""

TASKS = {
    "Operate": "Watch the room, the beams and the limits",
    "Signal": "See the samples and their spectrum, as on an analyser",
    "Review": "Read a run's numbers, and compare it with another",
    "Set up": "Build a scene, and calibrate",
}


@dataclass(frozen=True)
class Plan:
    key: str
    """Under which the layout is remembered."""
    tall: Sequence[Stack]
    """The stacks of the whole height, at the left."""
    rows: Sequence[tuple[int, Sequence[Stack]]]
    """Beside them, each with its share of the height."""
    sidebar: Sequence[str] = ("limits", "events")

    @property
    def stacks(self) -> list[Sequence[str]]:
        return [names for _, names in (*self.tall, *(stack for _, stacks in self.rows for stack in stacks))]


_PEOPLE = Plan(
    "layout-people",
    ((43, ("above", "side", "close-up")),),
    (
        (55, ((57, ("micro-doppler", "range-doppler", "range", "beams", "tracks")),)),
        (45, ((30, ("peb",)), (27, ("rate", "si")))),
    ),
)
_OTHERS = {
    "Signal": Plan(
        "layout-signal",
        (),
        (
            (55, ((68, ("spectrum", "range", "range-doppler", "doppler")), (32, ("headroom",)))),
            (45, ((55, ("samples",)), (45, ("si",)))),
        ),
    ),
    "Review": Plan(
        "layout-review",
        (),
        (
            (52, ((32, ("above", "side", "close-up")), (68, ("peb", "rate", "si", "micro-doppler")))),
            (48, ((55, ("tracks",)), (45, ("summary", "compare")))),
        ),
        ("events",),
    ),
    "Set up": Plan("layout-set-up", (), ((100, ((100, ("editor", "calibration")),)),)),
}


def plan(task: str, people: bool) -> Plan:
    """Only operating differs for people: the room takes the whole height, and the designer is not shown."""
    if task != "Operate":
        return _OTHERS[task]
    return _PEOPLE if people else Plan("layout", (), panels.LAYOUT, panels.SIDEBAR)
