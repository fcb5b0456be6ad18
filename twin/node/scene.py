"""What stands in front of the simulated node."""

from dataclasses import dataclass

from twin.node.motion import Motion


@dataclass(frozen=True)
class Body:
    motion: Motion
    rcs_dbsm: float = -20.0


@dataclass(frozen=True)
class Scene:
    ue: Body
    targets: tuple[Body, ...] = ()
    ue_position_error_m: float = 0.01
    """Of each report, per axis."""
