"""A scenario: one file that says what to build, what moves, and what to expect."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Field, PrivateAttr, field_validator, model_validator

from hwif import Capabilities
from twin import bundled
from twin.control.checks import (
    NARROW_DELAY_SAMPLES,
    check_identifiable,
    check_settings,
    echo_delay_samples,
    fitted_sensing,
    setup_warnings,
)
from twin.control.settings import DesignSection, FrameSection, Settings
from twin.errors import InputError
from twin.node import Event, ImpairmentsSection, NodeSection, RoomSection, Scene, Twin
from twin.node.atmosphere import HIGHEST_HZ
from twin.node.capabilities import declare
from twin.node.codebook import CODEBOOK_KEYS
from twin.node.hardware import ALTERNATIVES
from twin.node.panels import LAYOUT_KEYS
from twin.node.room import check_room
from twin.scenario.bodies import BVH_KEYS, PATH_KEYS, BodySection, FilePath, UeSection, share_trajectories
from twin.scenario.plugins import find_plugins
from twin.scenario.report import FIGURES, Bound
from twin.scenario.trajectory import TrajectoryOptions
from twin.sensing.calibration import Calibration
from twin.sensing.settings import SensingSection
from twin.support.messages import nearest
from twin.support.outputs import write_output
from twin.support.section import Count, Positive, Section
from twin.support.text import quoted
from twin.support.tomlfile import (
    Overrides,
    format_fault,
    parse_overrides,
    plain,
    read_toml,
    set_key,
    validate,
)

FORMAT = 1
MAX_TARGETS = 16
_FILE_KEYS = (
    "calibration",
    *(f"node.{s}.{key}" for s in ("tx", "rx") for key in ("positions", "codebook.file")),
)


@dataclass(frozen=True)
class _Origin:
    """Where a scenario came from. It has no part in whether two are equal."""

    source: str = field(default="scenario", compare=False)
    folder: Path | None = field(default=None, compare=False)


class Scenario(Section):
    """Make one with `load`, and vary it with `with_overrides`."""

    format: Count
    duration_s: Annotated[Positive, Field(le=1e7)] = 10
    """The device time that `run` covers. The console goes on until it is stopped."""
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 0
    """Of every random draw."""
    node: NodeSection = NodeSection()
    frame: FrameSection = FrameSection()
    design: DesignSection = DesignSection()
    sensing: SensingSection = SensingSection()
    impairments: ImpairmentsSection = ImpairmentsSection()
    ue: UeSection = UeSection()
    targets: Annotated[tuple[BodySection, ...], Field(max_length=MAX_TARGETS)] = ()
    events: Annotated[tuple[Event, ...], Field(max_length=1000)] = ()
    calibration: FilePath | None = None
    """A file from `fdtwin calibrate`."""
    expect: dict[str, Bound] = Field(default_factory=dict)
    room: RoomSection | None = None

    _origin: _Origin = PrivateAttr(_Origin())

    @model_validator(mode="before")
    @classmethod
    def _readable(cls, data: Any) -> Any:
        # Checked first, as another format's keys would only give misleading errors.
        if isinstance(data, dict) and (fault := format_fault(data.get("format"), FORMAT)):
            raise ValueError(fault)
        return data

    @field_validator("expect", mode="before")
    @classmethod
    def _figures(cls, expect: Any) -> Any:
        for name in expect if isinstance(expect, dict) else ():
            if name not in FIGURES:
                close = nearest(name, FIGURES)
                remedy = f"Did you mean {close}?" if close else f"Use one of: {', '.join(FIGURES)}"
                raise ValueError(f"{quoted(name)} is not a figure of the report. {remedy}")
        return expect

    @model_validator(mode="after")
    def _events_fit(self) -> Self:
        for index, event in enumerate(self.events):
            if event.target is not None and event.target >= len(self.targets):
                raise ValueError(
                    f"events.{index}.target: there is no target {event.target}; they count from 0, "
                    f"and there are {len(self.targets)}"
                )
            try:
                validate(DesignSection, plain(self.design) | (event.design or {}), f"events.{index}.design")
            except InputError as error:
                raise ValueError(str(error).rstrip(".?")) from None
        return self

    @model_validator(mode="after")
    def _node_follows_the_frame(self) -> Self:
        band_hz = self.frame.subcarriers * self.frame.spacing_hz if self.frame.subcarriers > 1 else 0.0
        if band_hz != self.node.band_hz:
            self.__dict__["node"] = self.node.for_band(band_hz)
        return self

    @model_validator(mode="after")
    def _room_fits(self) -> Self:
        # A recording's scenario is read without the files that it names, so those wait for `_check_panels`.
        if self.room is not None and not self.node.files:
            check_room(self.room, self.node.radio())
        return self

    @property
    def source(self) -> str:
        """The file's name, for messages."""
        return self._origin.source

    @property
    def files(self) -> list[Path]:
        """Those that it was read from, which no output may replace."""
        own = [folder / Path(self.source).name] if (folder := self._origin.folder) else []
        own += [self.calibration] if self.calibration else []
        own += self.node.files
        own += [body.bvh for body in self.targets if body.bvh]
        return own + [body.trajectory for body in (self.ue, *self.targets) if body.trajectory]

    @property
    def settings(self) -> Settings:
        """All that the controller may know of it. Its plug-ins are loaded, and may lie beside the file."""
        calibration = None if self.calibration is None else Calibration.load(self.calibration)
        return replace(self._uncalibrated(), calibration=calibration)

    def scene(self) -> Scene:
        ue = self.ue.build(f"{self.source}: ue", self.room) if self.ue.present else None
        targets = (
            body.build(f"{self.source}: targets.{index}", self.room, (self.seed, 5, index))
            for index, body in enumerate(self.targets)
        )
        return Scene(ue, tuple(targets), self.ue.position_error_m, self.events, self.room)

    def twin(self) -> Twin:
        """A new simulated front end, in this process."""
        self._check_panels()
        return Twin(self.node, self.scene(), self.impairments, self.seed)

    def check_designable(self) -> None:
        """Raise `InputError` unless one block can identify a still target's position."""
        with self._named():
            check_identifiable(self._capabilities(), self.frame.slots, moving=False)

    def check_trackable(self) -> None:
        """Raise `InputError` unless the live loop can work on this node. The twin is not built."""
        settings = self._uncalibrated()
        with self._named():
            names = [f"events.{index}." for index in self._scheduled()]
            check_settings(settings, self._capabilities(), "lockstep", names)

    def warnings(self) -> list[str]:
        """What is allowed, but probably not meant."""
        times_s = np.linspace(0, self.duration_s, 1000)
        found = [
            f"targets.{index} stays outside the search volume, so it may never be found. "
            "Move it, or widen sensing.range_m, sensing.theta_deg or sensing.phi_deg."
            for index, body in enumerate(self.scene().targets)
            if not self.sensing.contains(body.motion.at(times_s), slack=1e-9).any()
        ]
        found += self.ue.warnings("ue") if self.ue.present else []
        for index, target in enumerate(self.targets):
            found += target.warnings(f"targets.{index}")
        if len(self.targets) > self.sensing.max_targets:
            found.append(
                f"there are {len(self.targets)} targets, and at most {self.sensing.max_targets} can be "
                "tracked (sensing.max_targets). The other echoes will disturb those tracks. Remove targets."
            )
        if any(e.kind == "relock" for e in self.events) and not self.impairments.value("chain_phase_deg"):
            found.append(
                "a relock changes nothing, as no chain has a phase. Set impairments.chain_phase_deg."
            )
        late = echo_delay_samples(self.node.bandwidth_hz, self.sensing)
        if self.frame.subcarriers == 1 and late > NARROW_DELAY_SAMPLES:
            found.append(
                f"node.bandwidth_hz is not narrow: an echo would come up to {late:.2g} samples late, and the "
                "twin leaves that delay out. Lower it, or use frame.subcarriers."
            )
        if self.node.carrier_hz > HIGHEST_HZ and "absorption_db_per_km" not in self.node.model_fields_set:
            found.append("the air's absorption is not known above 1 THz. Set node.absorption_db_per_km.")
        return [f"{self.source}: {text}" for text in found]

    def with_overrides(self, overrides: Overrides) -> "Scenario":
        """A checked copy with some keys changed. In a mapping, None restores a key's default."""
        return _build(plain(self), overrides, self._origin, (self.ue, *self.targets))

    def to_toml(self, folder: Path | None = None) -> str:
        """The keys that were set, as text that loads equal. Paths are relative to `folder`, if given."""

        def portable(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: portable(item) for key, item in value.items()}
            if isinstance(value, list):
                return [portable(item) for item in value]
            if isinstance(value, Path) and folder and value.drive == folder.resolve().drive:
                value = Path(os.path.relpath(value, folder.resolve()))
            return value.as_posix() if isinstance(value, Path) else value

        return tomli_w.dumps(portable(plain(self)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_toml` to a file, whole or not at all."""
        write_output(Path(path), self.to_toml(Path(path).parent).encode())

    def _check_panels(self) -> None:
        """Read the files that `[node]` names, and raise `InputError` unless the panels can be built."""
        if self.node.tx or self.node.rx:
            with self._named():
                radio = self.node.radio()
                try:
                    if self.room is not None:
                        check_room(self.room, radio)
                except ValueError as error:
                    raise InputError(f"{error}.") from None

    def _capabilities(self) -> Capabilities:
        return declare(self.node, self.impairments, self.events, self.seed, self.room is not None)

    def _scheduled(self) -> list[int]:
        """The indices of the events that change `[design]`, in order of time."""
        indices = (index for index, event in enumerate(self.events) if event.design)
        return sorted(indices, key=lambda index: self.events[index].time_s)

    def _uncalibrated(self) -> Settings:
        changes = (self.events[index] for index in self._scheduled())
        schedule = tuple((event.time_s, event.design or {}) for event in changes)
        settings = Settings(self.frame, self.design, self.sensing, None, schedule)
        with self._named():
            find_plugins(settings, self._origin.folder)
        return settings

    @contextmanager
    def _named(self) -> Iterator[None]:
        """Put the file's name before any `InputError`."""
        try:
            yield
        except InputError as error:
            raise type(error)(f"{self.source}: {error}") from None

    def _from(self, origin: _Origin) -> Self:
        self._origin = origin
        return self


def load(scenario: Scenario | str | os.PathLike[str], overrides: Overrides = ()) -> Scenario:
    """Read and check a scenario file, or a bundled scenario by name. Raises `InputError`."""
    if isinstance(scenario, Scenario):
        return scenario.with_overrides(overrides)
    path = _find(scenario)
    return _build(read_toml(path), overrides, _Origin(str(path), path.absolute().parent))


def relocated(scenario: Scenario, path: Path) -> Scenario:
    """A copy that counts as read from `path`, so that files named later are sought beside that."""
    return scenario.model_copy()._from(_Origin(str(path), path.absolute().parent))


def controller_warnings(scenario: Scenario) -> list[str]:
    """What the controller would say of it. Raises `InputError` if it would refuse. No plug-in is loaded."""
    order, capabilities = scenario._scheduled(), scenario._capabilities()
    schedule = tuple((scenario.events[index].time_s, scenario.events[index].design or {}) for index in order)
    settings = Settings(scenario.frame, scenario.design, scenario.sensing, None, schedule)
    frame = check_settings(settings, capabilities, "realtime", [f"events.{index}." for index in order])
    volume, found = fitted_sensing(scenario.sensing, capabilities, frame)
    return found + setup_warnings(capabilities, frame, volume)


def _find(name: str | os.PathLike[str]) -> Path:
    known = bundled.scenarios()
    if "\0" in str(name):
        raise InputError(f"{quoted(str(name))} cannot be a file's name; give another.")
    # A folder that happens to be called "lab" must not hide the scenario.
    if str(name) in known and not os.path.isfile(name):
        return known[str(name)]
    if os.path.exists(name):
        return Path(name)
    close = f"{name}.toml" if os.path.isfile(f"{name}.toml") else nearest(Path(name).stem, known)
    raise InputError(
        f"{name}: there is no such file or bundled scenario. {f'Did you mean {close}? ' if close else ''}"
        f"Give a file's path, or one of: {', '.join(known)}."
    )


def _build(
    data: dict[str, Any], overrides: Overrides, origin: _Origin, earlier: tuple[BodySection, ...] = ()
) -> Scenario:
    pairs = parse_overrides(overrides)
    for key, value in pairs:
        _override(data, key, value, origin)
    scenario = validate(Scenario, data, origin.source, origin.folder)._from(origin)
    share_trajectories((scenario.ue, *scenario.targets), earlier)
    scenario.scene()
    # A copy with the same panels needs no second look, and a recording's may have lost their files.
    if not earlier or any(key.partition(".")[0] in ("node", "room") for key, _ in pairs):
        scenario._check_panels()
    return scenario


def _replace_source(panel: Any, parts: list[str]) -> None:
    """A file of positions or of beams replaces a grid of them, and a grid replaces a file."""
    inner = parts[0] == "codebook" and len(parts) > 1
    table = panel["codebook"] if inner else panel
    sources: tuple[tuple[str, ...], ...] = CODEBOOK_KEYS if inner else LAYOUT_KEYS
    for own, other in (sources, sources[::-1]):
        for key in other if parts[-1] in own and isinstance(table, dict) else ():
            table.pop(key, None)


def _override(data: dict[str, Any], key: str, value: Any, origin: _Origin) -> None:
    parts = key.split(".")
    depth = {"ue": 1, "targets": 2}.get(parts[0], len(parts))
    name = parts[depth] if depth < len(parts) and value is not None else None
    # A file named on the command line may well lie in the working folder.
    if (
        (name in ("trajectory", "bvh") or key in _FILE_KEYS)
        and isinstance(value, str | Path)
        and origin.folder
    ):
        beside = os.path.exists(origin.folder / value)
        value = os.path.abspath(value) if os.path.exists(value) and not beside else value
    set_key(data, key, value, origin.source)
    if parts[0] == "node" and value is not None:
        for pair in ALTERNATIVES:
            if parts[1:] in ([pair[0]], [pair[1]]):
                data["node"].pop(pair[parts[1] == pair[0]], None)
        if len(parts) > 2 and parts[1] in ("tx", "rx"):
            _replace_source(data["node"][parts[1]], parts[2:])
    if name in PATH_KEYS:
        body = data["ue"] if depth == 1 else data["targets"]
        body = body[int(parts[1])] if depth == 2 and isinstance(body, list) else body
        # A new kind of path replaces the old one, and what described the old one's file.
        if isinstance(body, dict):
            stale = [*PATH_KEYS, *(() if name == "trajectory" else TrajectoryOptions.model_fields)]
            kept = {name, "up_axis", *BVH_KEYS} if name == "bvh" else {name}
            for other in {*stale, *BVH_KEYS} - kept:
                body.pop(other, None)
