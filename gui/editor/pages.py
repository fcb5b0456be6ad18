"""What the editor lists, and which keys the form of each entry holds."""

from collections.abc import Sequence
from typing import TypeAlias

from gui.editor.editing import Snapshot
from twin.scenario.bodies import BVH_KEYS
from twin.scenario.schema import Key, keys_of
from twin.scenario.trajectory import TrajectoryOptions

Page: TypeAlias = Sequence[tuple[str, Sequence[Key]]]
"""Groups of keys, each under its heading."""

SETTINGS = {
    "node": "Node",
    "node.tx": "TX panel",
    "node.rx": "RX panel",
    "frame": "Band and frame",
    "impairments": "Faults",
    "sensing": "Sensing",
    "design": "Design",
    "": "Whole run",
}
_PLACE_KEYS = ("kind", "position_m", "waypoints", "loop", "offset_m")
_FILE_KEYS = ("trajectory", *TrajectoryOptions.model_fields, "bvh", *BVH_KEYS)
_NOT_OF_THE_UE = ("kind", "height_m", "bvh", *BVH_KEYS)


def things(now: Snapshot) -> dict[str, str]:
    """All that can be removed, by key."""
    events = enumerate(now.scenario.events)
    named = {shape.key: shape.name for shape in now.shapes}
    return named | {f"events.{index}": f"At {event.time_s:g} s: {event.kind}" for index, event in events}


def is_body(key: str) -> bool:
    return key.partition(".")[0] in ("ue", "targets")


def page(table: str, title: str) -> Page:
    keys = keys_of(table)
    if table in ("node.tx", "node.rx"):
        return [(title, keys), ("Codebook", keys_of(f"{table}.codebook"))]
    if not is_body(table):
        return [(title, keys)]
    named = {key.key.rpartition(".")[2]: key for key in keys}
    for name in _NOT_OF_THE_UE if table == "ue" else ():
        del named[name]
    place, files = (
        [named.pop(name) for name in names if name in named] for names in (_PLACE_KEYS, _FILE_KEYS)
    )
    return [
        (title, [*place, *named.values()]),
        ("On a circle", keys_of(f"{table}.circle")),
        ("From a file", files),
    ]
