"""What stands in front of the simulated node."""

from dataclasses import dataclass

from twin.node.events import Event
from twin.node.motion import Motion
from twin.node.room import RoomSection


@dataclass(frozen=True)
class Body:
    motion: Motion
    rcs_dbsm: float = -20.0


@dataclass(frozen=True)
class Scene:
    ue: Body | None
    """None where the node serves nobody."""
    targets: tuple[Body, ...] = ()
    ue_position_error_m: float = 0.01
    """Of each report, per axis."""
    events: tuple[Event, ...] = ()
    room: RoomSection | None = None
    """None is free space."""

    def presence(self, target: int, time_s: float) -> tuple[bool, bool]:
        """Whether a target is in the room, and whether the node can see it."""
        own = [event for event in self.events if event.target == target]
        present = all(event.begun(time_s) for event in own if event.kind == "appear")
        return present, present and not any(event.lasts(time_s) for event in own if event.kind == "block")
