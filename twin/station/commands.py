"""What a client may ask of the controller."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, ValidationError, validate_call

from twin import bundled
from twin.control.settings import DesignSection, Settings
from twin.errors import InputError
from twin.scenario import load
from twin.session import Session
from twin.session.recent import Recent
from twin.session.recorded import Recorded
from twin.station.analyser import Analyser
from twin.station.calibrating import Calibrator
from twin.station.command_words import in_words
from twin.station.file_names import check_free, check_path, check_recording, same_recording
from twin.station.player import Player
from twin.station.power_cap import PowerCap
from twin.station.protocol import TX_OFF, Command
from twin.station.source import Source
from twin.station.transmitter import Interlock
from twin.support import plugins

OPENERS = ("open_scenario", "open_recording", "connect")
MOVES = ("seek", "step_by")
_WHILE_CALIBRATING = ("continue_calibration", "cancel_calibration", "choose_track")
_checked = validate_call(config=ConfigDict(strict=True))


@dataclass(eq=False)
class OperatorChoices:
    """What the operator has chosen, which outlasts a source."""

    interlock: Interlock = field(default_factory=Interlock)
    power_cap: PowerCap = field(default_factory=PowerCap)
    live: tuple[Source, Settings] | None = None
    """While a recording plays, the source before it. A recording's own settings are only for looking at."""


@dataclass(frozen=True, eq=False)
class Saving:
    """A recording that has been stopped, and whose files are being finished."""

    path: Path
    error: Future[str]
    refusal: Future[str] = field(default_factory=Future)
    """The answer to whoever stopped it, which the loop's thread gives."""


class Commands:
    """Each returns its line for the event log, unless the controller writes its own."""

    def __init__(self, source: Source, session: Session, choices: OperatorChoices | None = None) -> None:
        self.finished = self.halted = False
        self.wanted: tuple[str, Callable[[], Source]] | None = None
        """After one of `OPENERS`: the name of what is to be opened, and the slow work of opening it."""
        self.saving: list[Saving] = []
        self._source, self._session, self._controller = source, session, session.controller
        self.analyser, self.calibrator = Analyser(session), Calibrator(source, session)
        self.player: Player | None = None
        """Of a recording."""
        if isinstance(source.front_end, Recorded):
            self.player = Player(source, source.front_end, session, self.analyser)
        self._choices = choices or OperatorChoices()
        self._choices.interlock.adopt(source, self._controller)

    def leave(self) -> None:
        """Another source is about to take this one's place."""
        settings, choices = self._controller.settings, self._choices
        if self._source.kind == "remote":
            choices.power_cap.set(settings.design)
        if self._source.kind != "recording":
            choices.live = self._source, settings

    def carry_out(self, command: Command) -> str | Saving | Future[str]:
        """Raises `InputError` or `FrontEndError`, having changed nothing."""
        table: dict[str, Callable[..., str | Saving | Future[str]]] = {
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
            "choose_track": self._choose_track,
            "calibrate": self._calibrate,
            "continue_calibration": self._continue_calibration,
            "cancel_calibration": self._cancel_calibration,
            "use_calibration": self._use_calibration,
            "clear_calibration": self._clear_calibration,
            "save_calibration": self._save_calibration,
            "save_recent": self._save_recent,
            "hold_recent": self._hold_recent,
            "seek": self._seek,
            "step_by": self._step_by,
            "set_speed": self._set_speed,
            "add_bookmark": self._add_bookmark,
            "remove_bookmark": self._remove_bookmark,
        }
        if command.name not in table:
            raise InputError(f"There is no command {command.name!r:.40}. Use one of: {', '.join(table)}.")
        if self.calibrator.busy and command in (TX_OFF, Command("shut_down")):
            self.calibrator.cancel()
        elif self.calibrator.busy and command.name not in _WHILE_CALIBRATING:
            raise InputError("A calibration is under way. Wait for it, or cancel it.")
        try:
            outcome = table[command.name](**command.arguments)
        except ValidationError as error:
            fault = error.errors()[0]
            where = ".".join(map(str, fault["loc"]))
            raise InputError(f"{command.name} was refused. {where}: {fault['msg']}.") from None
        if self.player is None:
            if words := in_words(command):
                self._session.note_command(words)
        elif command.name in ("configure", "reacquire"):
            self.player.head.faithful = False
        return outcome

    @_checked
    def _configure(self, design: dict[str, Any]) -> str:
        if unknown := design.keys() - DesignSection.model_fields.keys():
            known = ", ".join(DesignSection.model_fields)
            raise InputError(f"[design] has no key {min(unknown)!r:.40}. Use one of: {known}.")
        controller, choices = self._controller, self._choices
        if isinstance(designer := design.get("designer"), str):
            plugins.find("designer", designer, Path(self._source.scenario.source).absolute().parent)
        controller.configure(**design)
        choices.power_cap.set(controller.settings.design, design)
        if self._source.kind == "remote":
            # No event may later undo what the operator has set.
            schedule = choices.power_cap.lowered(self._source.settings).schedule
            controller.settings = replace(controller.settings, schedule=schedule)
        elif self._source.kind == "recording" and choices.live:
            source, settings = choices.live
            chosen = {key: getattr(controller.settings.design, key) for key in design}
            choices.live = source, replace(settings, design=settings.design.model_copy(update=chosen))
        return ""

    @_checked
    def _set_tx(self, on: bool, seen: str = "") -> str:
        self._choices.interlock.set_tx(on, seen)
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
        if self.player and name in ("pause", "step", "restart"):
            return self._control_playback(self.player, name, arguments)
        before = PowerCap()
        before.set(self._controller.settings.design)
        self._controller.control(name, arguments)
        self._source.note(name, arguments)
        if name == "restart" and self._source.kind == "remote":
            # It has put back the limits from before the schedule, and has not yet started.
            self._lower_to(self._choices.power_cap)
            capabilities = self._controller.capabilities
            if capabilities and capabilities.radiates and self._lower_to(before):
                return "Restarted. That never raises the power or the SI limit. Set them if you want more."
        if name == "pause":
            return "Paused." if self._controller.paused else "Resumed."
        return {"restart": "Restarted.", "architecture": f"Switched to {arguments.get('name')}."}.get(
            name, ""
        )

    def _control_playback(self, player: Player, name: str, arguments: dict[str, Any]) -> str:
        if name == "pause":
            player.paused = bool(arguments.get("on", True))
            return "Paused." if player.paused else "Resumed."
        if name == "step":
            player.step_one_block()
            return ""
        player.seek(-math.inf)
        return "Restarted."

    def _playing(self) -> Player:
        if self.player is None:
            raise InputError("Only a recording has a timeline. Save the last 30 s, and open that.")
        return self.player

    @_checked
    def _seek(self, elapsed_s: float, wait: bool) -> str | Future[str]:
        self._playing().seek(elapsed_s)
        return self._playing().arrival() if wait else ""

    @_checked
    def _step_by(self, batches: int) -> Future[str]:
        self._playing().step(batches)
        return self._playing().arrival()

    @_checked
    def _set_speed(self, speed: float) -> str:
        self._playing().set_speed(speed)
        return ""

    @_checked
    def _add_bookmark(self, note: str, elapsed_s: float | None) -> str:
        player = self._playing()
        if (timeline := player.timeline) is None:
            raise InputError("The recording has not begun. Add the bookmark in a moment.")
        if elapsed_s is None:
            elapsed_s = player.head.elapsed_s
            if timeline.seeking_s is not None:
                elapsed_s = min(max(timeline.seeking_s, timeline.start_s), timeline.end_s)
        if not timeline.start_s <= elapsed_s <= timeline.end_s:
            raise InputError(
                f"{elapsed_s:g} s is not in the recording. "
                f"Give a time from {timeline.start_s:.3f} to {timeline.end_s:.3f} s."
            )
        player.bookmarks.add(elapsed_s, note)
        return ""

    @_checked
    def _remove_bookmark(self, elapsed_s: float) -> str:
        self._playing().bookmarks.remove(elapsed_s)
        return ""

    @_checked
    def _hold_recent(self) -> str:
        self._recent().hold()
        return ""

    def _recent(self) -> Recent:
        if self._session.recent is None:
            raise InputError("This is a recording already. Add a bookmark to find the moment again.")
        return self._session.recent

    @_checked
    def _save_recent(self, name: str, overwrite: bool, held: bool) -> Saving:
        recent = self._recent()
        check_recording(name)
        if any(
            same_recording(name, path) for path in (self._session.recording, *(s.path for s in self.saving))
        ):
            raise InputError(f"{name} is being recorded. Choose another name.")
        scenario = self._source.present(self._controller.settings)
        self.saving.append(Saving(*recent.save(name, scenario, overwrite=overwrite, held=held)))
        return self.saving[-1]

    def _lower_to(self, cap: PowerCap) -> bool:
        """Returns whether a limit lay above it."""
        excess = cap.excess(self._controller.settings.design.model_dump())
        self._controller.configure(**excess)
        return bool(excess)

    @_checked
    def _open_scenario(self, name: str) -> str:
        check_path(name, folder=True)
        self.wanted = name, lambda: Source.twin(load(name))
        return ""

    @_checked
    def _open_recording(self, name: str) -> str:
        check_recording(name)
        if same_recording(name, self._session.recording):
            raise InputError(f"{name} is still being recorded. Stop recording first.")
        if any(same_recording(name, saving.path) for saving in self.saving):
            raise InputError(f"{name} is still being saved. Open it in a moment.")
        self.wanted = name, lambda: Source.recording(name)
        return ""

    @_checked
    def _connect(self, name: str, needs_arming: bool = False) -> str:
        same = name and name.strip().replace("localhost", "127.0.0.1") == self._source.endpoint
        if same and (self._source.ours or not self.halted):
            raise InputError(f"{name} is the front end in use. Give another's endpoint.")
        origin, present = self._source, self._controller.settings
        if origin.kind == "recording" and self._choices.live:
            origin, present = self._choices.live
        scenario, power_cap = origin.present(present), self._choices.power_cap
        if self._source.kind == "remote":
            power_cap.set(present.design)
        settings = power_cap.handed_over(present)

        def opened() -> Source:
            source = Source.remote(scenario, name, must_answer=True, settings=settings)
            source.needs_arming = needs_arming
            if (settings.design, settings.schedule) != (present.design, present.schedule):
                design = settings.design
                source.warnings = (
                    f"Connecting never raises a limit, so the power stays within {design.max_power_dbm:g} "
                    f"dBm and the SI limit within {design.max_si_dbm:g} dBm. Set them if you want more.",
                )
            return source

        self.wanted = name, opened
        return ""

    @_checked
    def _record(self, name: str, overwrite: bool) -> str:
        check_recording(name)
        if same_recording(name, self._source.playing):
            raise InputError(f"{name} is being played. Record under another name.")
        if any(same_recording(name, saving.path) for saving in self.saving):
            raise InputError(f"{name} is still being saved. Record under another name.")
        scenario = self._source.present(self._controller.settings)
        return f"Recording to {self._session.record(name, scenario=scenario, overwrite=overwrite)}."

    @_checked
    def _stop_recording(self) -> Saving:
        if (path := self._session.recording) is None:
            raise InputError("Nothing is being recorded.")
        self.saving.append(Saving(path, self._session.stop_recording_nowait()))
        return self.saving[-1]

    @_checked
    def _save_scenario(self, path: str, overwrite: bool) -> str:
        check_path(path)
        if Path(path).suffix.lower() != ".toml":
            raise InputError(f"{path} is not a scenario's name. End it in .toml.")
        if bundled.holds(Path(path)):
            raise InputError(f"{path} is among the bundled scenarios. Save it in a folder of your own.")
        check_free(path, overwrite)
        scenario = self._source.present(self._controller.settings)
        # They were written for the scenario as it was before --set and the operator changed it.
        scenario.with_overrides({"expect": None}).save(path)
        return f"Saved {path}{', without the [expect] table' if scenario.expect else ''}."

    @_checked
    def _choose_track(self, track: int) -> str:
        self.analyser.track = track
        return ""

    @_checked
    def _calibrate(self, reflector_m: list[float] | None, seen: str) -> str:
        self.calibrator.begin(reflector_m, seen)
        if self.calibrator.terms:
            # Consent to a sounding is none to transmit afterwards.
            self._choices.interlock.wanted = self._controller.tx_on = False
        return "A calibration has begun."

    @_checked
    def _continue_calibration(self) -> str:
        self.calibrator.proceed()
        return "The reflector is in its place."

    @_checked
    def _cancel_calibration(self) -> str:
        self.calibrator.cancel()
        return ""

    @_checked
    def _use_calibration(self, path: str | None) -> str:
        if path is not None:
            check_path(path)
        return self.calibrator.use(path)

    @_checked
    def _clear_calibration(self) -> str:
        return self.calibrator.clear()

    @_checked
    def _save_calibration(self, path: str, overwrite: bool) -> str:
        check_path(path)
        check_free(path, overwrite)
        return self.calibrator.save(path)

    @_checked
    def _shut_down(self) -> str:
        self.finished = True
        return "Shutting down."
