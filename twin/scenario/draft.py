"""A scenario that is being edited, with undo."""

import os
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from twin import bundled
from twin.errors import InputError
from twin.scenario import placing
from twin.scenario.bodies import DEFAULT_UE_M
from twin.scenario.model import FORMAT, Scenario, controller_warnings, load, relocated
from twin.scenario.placing import Changes, Place
from twin.scenario.rewriting import literal, rewrite
from twin.support.outputs import write_output
from twin.support.plugins import METHODS
from twin.support.text import read_text
from twin.support.tomlfile import MAX_TOML_BYTES, parse_toml, plain

_UNDO_STEPS = 200


class Draft:
    """A scenario under edit: a file, a bundled name, a `Scenario`, or with none of them a new one.

    Each edit is one step of undo. One that is not valid raises `InputError` and changes nothing. Things go
    by their keys: `ue`, `targets.0`, `room`, `room.reflectors.0`, `room.furniture_m.0` and `events.0`.
    A place is x and y in metres, with z if the usual height will not do.
    """

    def __init__(self, scenario: Scenario | str | os.PathLike[str] | None = None) -> None:
        self.scenario = load(Scenario(format=FORMAT) if scenario is None else scenario)
        """The last good scene."""
        self.name = "untitled" if scenario is None else Path(self.scenario.source).stem
        self.path: Path | None = None
        """Where `save` writes. None for a new scene and for a bundled one."""
        self.note = ""
        """What else the last edit changed, in words."""
        self._text = ""
        if not (scenario is None or isinstance(scenario, Scenario)):
            path = Path(self.scenario.source).absolute()
            self._text = read_text(path, MAX_TOML_BYTES)
            self.path = None if bundled.holds(path) else path
        self._saved = plain(self.scenario)
        self._past: deque[Scenario] = deque(maxlen=_UNDO_STEPS)
        self._future: deque[Scenario] = deque()

    @property
    def modified(self) -> bool:
        """Whether it differs from what was opened or last saved."""
        return bool(plain(self.scenario) != self._saved)

    @property
    def can_undo(self) -> bool:
        """Whether there is an edit to take back."""
        return bool(self._past)

    @property
    def can_redo(self) -> bool:
        """Whether there is an edit to make again."""
        return bool(self._future)

    def undo(self) -> None:
        """Take the last edit back, if there is one."""
        self._step(self._past, self._future)

    def redo(self) -> None:
        """Make the last edit that was taken back again, if there is one."""
        self._step(self._future, self._past)

    def change(self, changes: Mapping[str, Any]) -> None:
        """Set dotted keys, all or none. None leaves a key out, so that it has its default."""
        before, note = self.scenario, ""
        data = plain(before)
        # Removing a key that is not there would make the tables that lead to it.
        wanted = {key: new for key, new in changes.items() if new is not None or value(data, key) is not None}
        with self._unnamed():
            after = before.with_overrides(wanted)
            while empty := _emptied(plain(after), wanted):
                after = after.with_overrides({empty: None})
            measured_m = before.sensing.room_m
            moved = before.room and after.room and before.room.box_m != after.room.box_m
            if before.room and after.room and moved and measured_m and measured_m == after.sensing.room_m:
                spans_m = np.array(measured_m) + after.room.box_m - before.room.box_m
                after = after.with_overrides({"sensing.room_m": placing.rounded(spans_m)})
                note = "sensing.room_m, the room as the controller knows it, has moved with the walls."
        self.note = note
        if plain(after) != data:
            self._past.append(before)
            self._future.clear()
            self.scenario = after

    def add_target(self, place: Place) -> str:
        """Add a point at rest. Like each `add_` method, returns the new thing's key."""
        key = f"targets.{len(self.scenario.targets)}"
        self.change({f"{key}.position_m": placing.rounded(placing.point(place, self._point_z_m))})
        return key

    def add_person(self, place: Place) -> str:
        """Add someone who stands, and set what the controller needs to track people."""
        key = f"targets.{len(self.scenario.targets)}"
        torso_m = placing.rounded(placing.point(place, placing.floor_m(self.scenario) + placing.TORSO_M))
        self._add({key: {"kind": "person", "position_m": torso_m}}, placing.for_people(self.scenario))
        return key

    def add_ue(self, place: Place) -> str:
        """Put the UE at rest there. There is only ever one."""
        z_m = placing.start_m(self.scenario, "ue")[2] if self.scenario.ue.present else self._point_z_m
        at_m = placing.rounded(placing.point(place, z_m))
        self.change({"ue.present": None, "ue.offset_m": None, "ue.loop": None, "ue.position_m": at_m})
        return "ue"

    def add_room(self) -> str:
        """Put a box of walls around the scene, tell the controller its size, and make the frame wide."""
        self._add(*placing.room_around(self.scenario, ()))
        return "room"

    def add_wall(self, start: Place, end: Place) -> str:
        """Add an upright flat reflector that stands on the floor, and a room if there is none."""
        key = f"room.reflectors.{len(self.scenario.room.reflectors) if self.scenario.room else 0}"
        z_m = placing.floor_m(self.scenario) + placing.WALL_HEIGHT_M / 2
        room, needs = placing.room_around(self.scenario, (start, end))
        self._add(room | placing.wall_between(key, placing.point(start, z_m), placing.point(end, z_m)), needs)
        return key

    def add_furniture(self, place: Place) -> str:
        """Add a piece of furniture, and a room if there is none."""
        key = f"room.furniture_m.{len(self.scenario.room.furniture_m) if self.scenario.room else 0}"
        at_m = placing.point(place, placing.floor_m(self.scenario) + placing.DESK_M)
        room, needs = placing.room_around(self.scenario, (place,))
        self._add(room | {key: placing.rounded(at_m)}, needs)
        return key

    def remove(self, key: str) -> None:
        """Remove a thing. Events that name a target go with it, or follow its new number."""
        changes, note = placing.removed(self.scenario, key)
        self.change(changes)
        self.note = note

    def shift(self, key: str, by_m: Place) -> None:
        """Move a body with its whole path, a wall or a piece of furniture."""
        self.change(placing.shifted(self.scenario, key, placing.point(by_m, 0)))

    def reshape(self, key: str, handle: int, place: Place) -> None:
        """Move a waypoint, a circle's rim (0), a wall's end, or a side of the room (-x, +x, -y, +y)."""
        self.change(placing.reshaped(self.scenario, key, handle, place))

    def set_path(self, key: str, places: Sequence[Place], speed_m_s: float = 1, loop: bool = False) -> None:
        """Have a body pass the places at a steady speed. A loop returns to the first. One place is a rest."""
        self.change(placing.path(self.scenario, key, places, speed_m_s, loop))

    def set_circle(self, key: str, centre: Place, radius_m: float, speed_m_s: float = 1) -> None:
        """Have a body lap a level circle."""
        centre_m = placing.rounded(placing.point(centre, placing.start_m(self.scenario, key)[2]))
        circle = {"centre_m": centre_m, "radius_m": radius_m, "speed_m_s": speed_m_s}
        self.change({f"{key}.offset_m": None, f"{key}.loop": None, f"{key}.circle": circle})

    def check(self) -> list[str]:
        """What is allowed but probably not meant. Raises `InputError` if the controller would refuse it."""
        scenario = self.scenario
        with self._unnamed():
            found = controller_warnings(scenario)
            found += [text.removeprefix(f"{scenario.source}: ") for text in scenario.warnings()]
        kinds = {body.kind for body in scenario.targets}
        if "person" in kinds and scenario.sensing.target_model != "person":
            found.append("There is a person, and points are sought. Set sensing.target_model to person.")
        if "point" in kinds and scenario.sensing.target_model == "person":
            found.append("People are sought, so a point target may be missed. See sensing.target_model.")
        return found

    def save(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> None:
        """Write to `path`, or to the draft's own file. Any other file is replaced only with `overwrite`.

        So is its own, if something else has changed that. Bundled scenarios are never written.
        """
        target = self.path if path is None else Path(path).absolute()
        if target is None:
            raise InputError(f"{self.name} has no file of its own yet. Give a name to save it under.")
        if "\0" in str(target) or target.suffix.lower() != ".toml":
            raise InputError(f"{str(target)!r} is not a scenario's name. End it in .toml.")
        if bundled.holds(target):
            raise InputError(
                f"{target} is among the bundled scenarios, which stay as they are. Save elsewhere."
            )
        if os.path.exists(target) and not os.path.isfile(target):
            raise InputError(f"{target} is a folder, a pipe or a device. Name an ordinary file.")
        if os.path.exists(target) and not overwrite:
            if target != self.path:
                raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")
            if read_text(target, MAX_TOML_BYTES).splitlines() != self._text.splitlines():
                raise InputError(
                    f"{target} was changed by something else. Save as another name, or as this one to "
                    "replace it (overwrite=True)."
                )
        data = parse_toml(self.scenario.to_toml(target.parent))
        # The schema fills this one key in, though it was left out.
        if self.scenario.ue.position_m == DEFAULT_UE_M and not value(parse_toml(self._text), "ue.position_m"):
            data.get("ue", {}).pop("position_m", None)
        text = rewrite(self._text, data)
        write_output(target, text.encode())
        self.path, self.name, self._text, self._saved = target, target.stem, text, plain(self.scenario)
        self.scenario = relocated(self.scenario, target)

    @contextmanager
    def as_file(self) -> Iterator[Path]:
        """A file of the scene as it is now, for `StationClient.open_scenario`. It lasts for the block."""
        scenario, own = self.scenario, self.path
        tables = [plain(scenario.sensing), plain(scenario.design), *(e.design or {} for e in scenario.events)]
        # A plug-in given as module:Class is sought beside the scenario.
        beside = own and any(":" in str(table.get(kind, "")) for table in tables for kind in METHODS)
        with tempfile.TemporaryDirectory(prefix="fdtwin-") as folder:
            path = Path(folder, f"{self.name}.toml")
            if own and beside:
                path = own.with_name(f".{self.name}-{Path(folder).name}.toml")
            write_output(path, scenario.to_toml().encode())
            try:
                yield path
            finally:
                with suppress(OSError):
                    path.unlink()

    @property
    def _point_z_m(self) -> float:
        room = self.scenario.room
        return min(placing.POINT_Z_M, room.box_m[2][1] / 2) if room else placing.POINT_Z_M

    def _add(self, changes: Changes, needs: Changes) -> None:
        self.change(changes | needs)
        keys = ", ".join(f"{key} = {literal(new)}" for key, new in needs.items())
        self.note = "A room was put around the scene. " if "room.box_m" in changes else ""
        self.note += f"For the controller, this also set {keys}." if needs else ""

    def _step(self, source: deque[Scenario], sink: deque[Scenario]) -> None:
        self.note = ""
        if source:
            sink.append(self.scenario)
            self.scenario = relocated(source.pop(), self.path) if self.path else source.pop()

    @contextmanager
    def _unnamed(self) -> Iterator[None]:
        """The file is not what is wrong, so messages start with the key."""
        try:
            yield
        except InputError as error:
            lines = (line.removeprefix(f"{self.scenario.source}: ") for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None


def value(data: Any, key: str) -> Any:
    """What tables, lists or sections hold under a dotted key. None if nothing."""
    for part in key.split(".") if key else ():
        if isinstance(data, list | tuple):
            data = data[int(part)] if part.isdecimal() and int(part) < len(data) else None
        else:
            data = data.get(part) if isinstance(data, dict) else getattr(data, part, None)
    return data


def _emptied(data: dict[str, Any], changes: Changes) -> str:
    """A table or a list of which `changes` have left nothing. An empty `[room]` is still a room."""
    for key in (key for key, new in changes.items() if new is None):
        while key := key.rpartition(".")[0]:
            if key != "room" and value(data, key) in ({}, []):
                return key
    return ""
