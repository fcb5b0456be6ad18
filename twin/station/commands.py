"""What a client may ask of the controller."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from hwif.recording import Files
from twin.control.settings import DesignSection
from twin.errors import InputError
from twin.scenario import Session, load
from twin.station.protocol import Command
from twin.station.source import Source

OPENERS = ("open_scenario", "open_recording", "connect")
_checked = validate_call(config=ConfigDict(strict=True))


class Commands:
    """Each returns its line for the event log, unless the controller writes its own."""

    def __init__(self, source: Source, session: Session) -> None:
        self.finished = self.halted = False
        self.wanted: tuple[str, Callable[[], Source]] | None = None
        """After one of `OPENERS`: the name of what is to be opened, and the slow work of opening it."""
        self._source, self._session, self._controller = source, session, session.controller

    def carry_out(self, command: Command) -> str:
        """Raises `InputError` or `FrontEndError`, having changed nothing."""
        table: dict[str, Callable[..., str]] = {
            "configure": self._configure,
            "set_tx": self._set_tx,
            "redesign_now": self._redesign_now,
            "reacquire": self._reacquire,
            "control": self._control,
            "open_scenario": self._open_scenario,
            "open_recording": self._open_recording,
            "connect": self._connect,
            "record": self._record,
            "stop_recording": self._stop_recording,
            "save_scenario": self._save_scenario,
            "shut_down": self._shut_down,
        }
        if command.name not in table:
            raise InputError(f"There is no command {command.name!r:.40}. Use one of: {', '.join(table)}.")
        try:
            return table[command.name](**command.arguments)
        except ValidationError as error:
            fault = error.errors()[0]
            where = ".".join(map(str, fault["loc"]))
            raise InputError(f"{command.name} was refused. {where}: {fault['msg']}.") from None

    @_checked
    def _configure(self, design: dict[str, Any]) -> str:
        if unknown := design.keys() - DesignSection.model_fields.keys():
            known = ", ".join(DesignSection.model_fields)
            raise InputError(f"[design] has no key {min(unknown)!r:.40}. Use one of: {known}.")
        self._controller.configure(**design)
        return ""

    @_checked
    def _set_tx(self, on: bool) -> str:
        self._controller.set_tx(on)
        return ""

    @_checked
    def _redesign_now(self) -> str:
        self._controller.redesign_now()
        return "A redesign was asked for."

    @_checked
    def _reacquire(self) -> str:
        self._controller.reacquire()
        return "A new search was asked for."

    @_checked
    def _control(self, name: str, arguments: dict[str, Any]) -> str:
        self._controller.control(name, arguments)
        self._source.note(name, arguments)
        if name == "pause":
            return "Paused." if self._controller.paused else "Resumed."
        return {"restart": "Restarted.", "architecture": f"Switched to {arguments.get('name')}."}.get(
            name, ""
        )

    @_checked
    def _open_scenario(self, name: str) -> str:
        self.wanted = name, lambda: Source.twin(load(name))
        return ""

    @_checked
    def _open_recording(self, name: str) -> str:
        if _same_recording(name, self._session.recording):
            raise InputError(f"{name} is still being recorded. Stop recording first.")
        self.wanted = name, lambda: Source.recording(name)
        return ""

    @_checked
    def _connect(self, name: str) -> str:
        same = name and name.strip().replace("localhost", "127.0.0.1") == self._source.endpoint
        if same and (self._source.ours or not self.halted):
            raise InputError(f"{name} is the front end in use. Give another's endpoint.")
        scenario = self._source.present(self._controller.settings)
        self.wanted = name, lambda: Source.remote(scenario, name, must_answer=True)
        return ""

    @_checked
    def _record(self, name: str, overwrite: bool) -> str:
        if _same_recording(name, self._source.playing):
            raise InputError(f"{name} is being played. Record under another name.")
        scenario = self._source.present(self._controller.settings)
        return f"Recording to {self._session.record(name, scenario=scenario, overwrite=overwrite)}."

    @_checked
    def _stop_recording(self) -> str:
        if (path := self._session.recording) is None:
            raise InputError("Nothing is being recorded.")
        self._session.stop_recording()
        return f"Saved {path}."

    @_checked
    def _save_scenario(self, path: str, overwrite: bool) -> str:
        if Path(path).suffix.lower() != ".toml":
            raise InputError(f"{path} is not a scenario's name. End it in .toml.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        self._source.present(self._controller.settings).save(path)
        return f"Saved {path}."

    @_checked
    def _shut_down(self) -> str:
        self.finished = True
        return "Shutting down."


def _same_recording(name: str, meta: Path | None) -> bool:
    return meta is not None and os.path.realpath(Files.of(name).meta) == os.path.realpath(meta)
