"""What a client may ask of the controller."""

from collections.abc import Callable
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from twin.control import Controller
from twin.control.settings import DesignSection
from twin.errors import InputError
from twin.station.protocol import Command

_checked = validate_call(config=ConfigDict(strict=True))


class Commands:
    """Each returns its line for the event log, unless the controller writes its own."""

    def __init__(self, controller: Controller) -> None:
        self.paused = False
        self.finished = False
        self._controller = controller

    def carry_out(self, command: Command) -> str:
        """Raises `InputError` or `FrontEndError`, having changed nothing."""
        table: dict[str, Callable[..., str]] = {
            "configure": self._configure,
            "set_tx": self._set_tx,
            "redesign_now": self._redesign_now,
            "reacquire": self._reacquire,
            "control": self._control,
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
        if name == "pause":
            self.paused = bool(arguments.get("on", True))
            return "Paused." if self.paused else "Resumed."
        return {"restart": "Restarted.", "architecture": f"Switched to {arguments.get('name')}."}.get(
            name, ""
        )

    @_checked
    def _shut_down(self) -> str:
        self.finished = True
        return "Shutting down."
