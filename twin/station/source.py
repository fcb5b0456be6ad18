"""What a station runs: a session on the twin, on a front end elsewhere, or on a recording."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hwif import Client, EndpointError, FrontEnd, client_keys
from twin.control.checks import check_settings
from twin.control.settings import Settings
from twin.errors import InputError
from twin.scenario import Scenario
from twin.session import Session, open_recording, serve_twin
from twin.station.protocol import RECENT_S
from twin.station.tx_gate import TxGate
from twin.support.outputs import write_output
from twin.support.tomlfile import Overrides, parse_overrides


@dataclass(eq=False)
class Source:
    """An open front end that has not been started. Opening one is slow, and may be done on any thread."""

    scenario: Scenario
    settings: Settings
    front_end: FrontEnd
    name: str
    endpoint: str = ""
    """Empty for a recording."""
    playing: Path | None = None
    """The recording's metadata file."""
    ours: bool = False
    """Whether closing the source also ends the front end's server."""
    log: Path | None = None
    report: Path | None = None
    _resources: ExitStack = field(default_factory=ExitStack)
    _changes: dict[str, Any] = field(default_factory=dict)
    needs_arming: bool = False
    """Whether TX starts off if the front end radiates."""
    warnings: tuple[str, ...] = ()
    """For the event log, when it is opened."""
    overrides: dict[str, Any] = field(default_factory=dict)
    """The keys with which a recording was opened."""

    @property
    def kind(self) -> str:
        return "twin" if self.ours else "remote" if self.endpoint else "recording"

    @classmethod
    def twin(cls, scenario: Scenario) -> Self:
        with ExitStack() as stack:
            client = stack.enter_context(Client(stack.enter_context(serve_twin(scenario))))
            name, settings = Path(scenario.source).stem, scenario.settings
            source = cls(scenario, settings, client, name, client.endpoint, ours=True)
            source.warnings, source._resources = tuple(scenario.warnings()), stack.pop_all()
            return source

    @classmethod
    def remote(
        cls, scenario: Scenario, endpoint: str, *, must_answer: bool = False, settings: Settings | None = None
    ) -> Self:
        """`settings` take the place of the scenario's."""
        with ExitStack() as stack:
            try:
                client = stack.enter_context(Client(endpoint, keys=client_keys()))
            except EndpointError as error:
                raise InputError(str(error)) from None
            name, settings = Path(scenario.source).stem, settings or scenario.settings
            if must_answer:
                check_settings(settings, client.capabilities(), "realtime")
            return cls(scenario, settings, client, name, client.endpoint, _resources=stack.pop_all())

    @classmethod
    def recording(cls, path: str, overrides: Overrides = ()) -> Self:
        keys = dict(parse_overrides(overrides))
        front_end, scenario, settings = open_recording(path, keys)
        source = cls(scenario, settings, front_end, Path(path).name, playing=front_end.reader.files.meta)
        source.overrides = keys
        source._resources.callback(front_end.close)
        return source

    def start(self, off_waiting: Callable[[], bool] | None = None) -> Session:
        """The session, which ends when this source is closed. `off_waiting` is as for `TxGate`."""
        front_end = TxGate(self.front_end, off_waiting) if off_waiting and self.endpoint else self.front_end
        keep_s = RECENT_S if self.endpoint else 0.0
        session = Session(
            front_end, self.settings, "realtime", self.scenario.seed, log=self.log, keep_s=keep_s
        )

        def write_report() -> None:
            if self.report is not None and session.sim_s > 0:
                write_output(self.report, session.report().to_json().encode())

        self._resources.callback(write_report)
        return self._resources.enter_context(session)

    def note(self, control: str, arguments: Mapping[str, Any]) -> None:
        """Remember what one of the twin's controls, or a calibration, has changed, for `present`."""
        if control == "architecture":
            self._changes["node.architecture"] = arguments["name"]
        elif control == "move":
            body = arguments["body"]
            if body == "ue" or body in range(len(self.scenario.targets)):
                key = "ue" if body == "ue" else f"targets.{body}"
                self._changes |= {f"{key}.position_m": arguments["position_m"], f"{key}.offset_m": None}
        elif control == "calibration":
            self._changes["calibration"] = arguments["path"]
        elif control == "restart":
            self._changes = {
                key: value for key, value in self._changes.items() if key.startswith(("node.", "calibration"))
            }

    def present(self, settings: Settings) -> Scenario:
        """The scenario with the limits and schedule in force, and the operator's changes to the twin."""
        was, now = self.scenario.design.model_dump(), settings.design.model_dump()
        limits = {f"design.{key}": value for key, value in now.items() if value != was[key]}
        events = self.scenario.events
        scheduled = sorted((event.time_s, index) for index, event in enumerate(events) if event.design)
        # A recording may have been made without its scenario.
        if [time_s for time_s, _ in scheduled] == [time_s for time_s, _ in settings.schedule]:
            for (_, index), (_, keys) in zip(scheduled, settings.schedule, strict=True):
                if keys != events[index].design:
                    limits |= {f"events.{index}.design.{key}": value for key, value in keys.items()}
        return self.scenario.with_overrides(self._changes | limits)

    def close(self) -> None:
        self._resources.close()
