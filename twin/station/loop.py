"""One turn of a station: step the source, carry out commands, and post what there is to tell."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

from hwif import FrontEndError
from hwif.recording import RecordingError
from twin.control.records import State
from twin.errors import InputError, PluginError
from twin.station.aggregator import Aggregator, setup_of
from twin.station.buffer import TelemetryBuffer
from twin.station.commands import MOVES, OPENERS, Commands, OperatorChoices, Saving
from twin.station.output import one_line
from twin.station.pace import PaceMeter
from twin.station.player import Player
from twin.station.protocol import MICRO_DOPPLER, RANGE_DOPPLER, TABLES, TX_OFF, Command
from twin.station.records import ElementGains, Status, Timeline
from twin.station.server import StationServer
from twin.station.source import Source
from twin.station.transmitter import TxMonitor

_POST_S = 0.018
_SPECTRA_S, _SLOWEST_SPECTRA_S = 0.065, 0.5
# Of the loop's time. A wide frame's spectra cost about as much as a block does.
_SPECTRA_SHARE = 0.05
_GAINS_S = 1.0
_STEP_S = 0.03
# Less than a client waits, so that a command which it has given up on does not happen later.
_COMMAND_LIFE_S = 8.0
_ENDED = "The recording has ended. Restart it, or open something else."
_ALWAYS = (TX_OFF, Command("shut_down"))
_WHILE_HALTED = (
    *OPENERS,
    "configure",
    "save_scenario",
    "stop_recording",
    "shut_down",
    "choose_track",
    "save_calibration",
    "save_recent",
    "hold_recent",
    "set_speed",
    "add_bookmark",
    "remove_bookmark",
)


@dataclass(frozen=True)
class _Opening:
    name: str
    source: Future[Source]
    refusal: Future[str]


class Loop:
    def __init__(self, source: Source, buffer: TelemetryBuffer, server: StationServer) -> None:
        self._buffer, self._server = buffer, server
        self._aggregator = Aggregator()
        self._status = Status()
        self._timeline: Timeline | None = None
        self._jumps = 0
        self._first = source
        self._opener = ThreadPoolExecutor(1, "opener")
        self._opening: _Opening | None = None
        self._due_s = self._spectra_due_s = self._gains_due_s = 0.0
        self._design = self._status.design
        self._choices = OperatorChoices()
        self._interlock = self._choices.interlock
        self._adopt(source)

    def turn(self) -> None:
        began_s = time.monotonic()
        line, warning = self.commands.calibrator.conclude()
        if line:
            self._aggregator.note(line, warning)
        idle = self._halted or self.commands.calibrator.busy
        player = self.commands.player
        if player and (self._ended or not self._halted):
            self._play(player)
        elif idle or not self._step():
            # A dead link fails at once, which must not make the loop spin.
            time.sleep(max(0.0, began_s + _STEP_S / 10 - time.monotonic()) if not idle else _STEP_S)
        self._server.dispatch(self._carry_out)
        self._conclude_savings()
        if self._opening and self._opening.source.done():
            self._swap(self._opening)
        if player and player.arrived:
            # Before the answer, so that whoever has that also finds its effect.
            self._post()
            player.conclude()
        elif time.monotonic() >= self._due_s:
            self._post()

    def close(self) -> None:
        try:
            self.commands.calibrator.cancel()
            self._close_source()
        finally:
            self._conclude_savings()
            self._opener.shutdown()
            if opening := self._opening:
                opening.refusal.set_result("The controller is shutting down.")
                if not opening.source.exception():
                    opening.source.result().close()

    def _close_source(self) -> None:
        if self.commands.player:
            self.commands.player.close()
        self._source.close()

    def _adopt(self, source: Source) -> None:
        self._source = source
        self._session = source.start(self._server.off_waiting)
        self.commands = Commands(source, self._session, self._choices)
        self._tx_monitor = TxMonitor(self._session.controller)
        for text in source.warnings:
            self._aggregator.note(text, warning=True)
        if self.commands.player and (problem := self.commands.player.bookmarks.problem):
            self._aggregator.note(problem, warning=True)
        self.failure: Exception | None = None
        self._halted, self._ended = "", False
        self._pace = PaceMeter()
        self._played = 0
        """A recording's blocks before it was restarted. A seek starts the count afresh."""
        self._seen: dict[str, object] = {}

    def _swap(self, opening: _Opening) -> None:
        self._opening, refusal = None, ""
        if error := opening.source.exception():
            refusal = str(error) or f"{opening.name} cannot be opened."
        else:
            recording = self._session.recording
            self.commands.leave()
            try:
                self._close_source()
            except (InputError, FrontEndError) as fault:
                self._aggregator.note(str(fault), warning=True)
            else:
                if recording:
                    self._aggregator.note(f"Saved {recording}.")
            self._conclude_savings()
            self._aggregator.clear()
            self._aggregator.note(f"Opened {opening.name}.")
            source = opening.source.result()
            if source.kind == "remote":
                # The operator may have lowered a limit while it was being opened.
                source.settings = self._choices.power_cap.lowered(source.settings)
            self._adopt(source)
        self._post()
        opening.refusal.set_result(refusal)

    def _conclude_savings(self) -> None:
        for saving in [saving for saving in self.commands.saving if saving.error.done()]:
            self.commands.saving.remove(saving)
            if not (error := str(saving.error.exception() or saving.error.result())):
                self._aggregator.note(f"Saved {saving.path}.")
            self._post()
            saving.refusal.set_result(error)

    def _play(self, player: Player) -> None:
        # These answer a command given just now, and are no part of the recording.
        for notice in self._session.controller.take_notices():
            self._aggregator.note(notice.text, notice.warning)
        was_ended = self._ended
        try:
            player.work(self._ended)
        except EOFError:
            self._halted, self._ended = _ENDED, True
        except RecordingError as error:
            # What lies before the damage can still be gone through.
            self.failure, self._halted, self._ended = error, f"The recording ends here. {error}", True
        except (InputError, FrontEndError) as error:
            self._fail(error)
            player.conclude(self._halted)
        if warning := player.take_warning():
            self._aggregator.note(warning, warning=True)
        if not player.seeking and player.head.block:
            self._aggregator.elapsed_s = player.head.elapsed_s
            self._tx_monitor.observe(player.head.block, time.monotonic())
        if self._ended and not was_ended:
            player.note(self._halted, warning=self._halted != _ENDED)

    def _fail(self, error: InputError | FrontEndError) -> None:
        bad_setup = isinstance(error, InputError) and not isinstance(error, PluginError)
        if bad_setup and self._source is self._first and not self._shown.blocks:
            raise error
        self.failure = error
        self._halt(f"The loop has stopped. {error} Then connect again, or open something else.")

    @property
    def _shown(self) -> Aggregator:
        """That of the blocks. While a recording plays, the loop's own has only the station's events."""
        player = self.commands.player
        return player.head.progress.aggregator if player else self._aggregator

    def _step(self) -> bool:
        controller = self._session.controller
        try:
            self._interlock.before_step()
            batch = self._session.step(_STEP_S)
            held = self._interlock.after_step()
        except EOFError:
            self._halted, self._ended = _ENDED, True
            self._aggregator.note(self._halted)
            return False
        except (InputError, FrontEndError) as error:
            self._fail(error)
            return False
        capabilities, frame, settings = controller.capabilities, controller.frame, controller.settings
        if capabilities and frame and self._changed("capabilities", capabilities):
            self._tx_monitor.forget()
            self._aggregator.begin(setup_of(capabilities, frame, settings))
        self._aggregator.add(
            batch,
            settings.design,
            1 / (frame or settings.frame).blocks_per_s,
            bodies=settings.sensing.target_model == "person",
            radio=controller.radio if self._buffer.wanted(MICRO_DOPPLER) else None,
        )
        self.commands.analyser.add(batch)
        if held:
            self._aggregator.note(held, warning=True)
        if batch.updates:
            self._tx_monitor.observe(batch.updates[-1].block, time.monotonic())
        return bool(batch.updates)

    def _halt(self, reason: str) -> None:
        self._halted, self.commands.halted = reason, True
        self._interlock.wanted &= not self._source.endpoint
        self._aggregator.note(reason, warning=True)
        self._session.close()

    def _carry_out(self, command: Command, age_s: float) -> str | Future[str]:
        restarts = command.name == "control" and command.arguments.get("name") == "restart"
        player = self.commands.player
        moves = player is not None and command.name in MOVES
        rewinds = self._ended and (restarts or moves)
        if self._halted and not (rewinds or command.name in _WHILE_HALTED):
            self._interlock.wanted &= command != TX_OFF
            return self._halted
        if self._opening and command.name in OPENERS:
            return f"{self._opening.name} is being opened. Wait for that."
        if age_s > _COMMAND_LIFE_S and command not in _ALWAYS:
            return f"The controller was busy for {age_s:.0f} s, and dropped {command.name}. Give it again."
        shown = self._shown.blocks
        try:
            line = self.commands.carry_out(command)
        except (InputError, FrontEndError) as error:
            return str(error) or "The front end refused."
        except Exception as error:
            # Whatever a client sends, the loop goes on.
            return f"{command.name} failed ({type(error).__name__}: {error}). Check its arguments."
        if isinstance(line, Saving):
            return line.refusal
        if player and (restarts or moves):
            self._played = self._played + shown if restarts else 0
        if rewinds:
            self._halted, self._ended = "", False
            if player and moves:
                player.paused = True
        if isinstance(line, Future):
            return line
        if wanted := self.commands.wanted:
            self.commands.wanted = None
            self._opening = _Opening(wanted[0], self._opener.submit(wanted[1]), Future())
            return self._opening.refusal
        if line:
            self._aggregator.note(line)
        # Before the answer, so that whoever has that also finds its effect.
        self._post()
        return ""

    def _post(self) -> None:
        now_s = time.monotonic()
        self._due_s = now_s + _POST_S
        controller, aggregator, player = self._session.controller, self._shown, self.commands.player
        items, anew = self._aggregator.take(), False
        if (timeline := player.timeline if player else None) != self._timeline:
            self._timeline = timeline
            items.append(("timeline", timeline))
        if player and player.seeking:
            self._send(items, replace(self._status, halted="", ended=False, paused=player.paused))
            return
        if player:
            if anew := player.jumped:
                player.jumped, self._jumps = False, self._jumps + 1
                self._pace.forget()
                self._seen.pop("radio", None)
                self._spectra_due_s = self._gains_due_s = 0.0
                items = [item for item in items if item[0] not in TABLES]
            items += player.take()
        items += self._details(now_s, anew)
        paused = player.paused if player else controller.paused
        # A recording that is played slowly on purpose has no pace to be judged by.
        slowed = player is not None and player.speed < 1
        if self._changed("design", controller.settings.design):
            self._design = controller.settings.design.model_dump(mode="json")
        down = controller.state == State.LINK_DOWN
        link_error = controller.link_error if down else ""
        calibrator = self.commands.calibrator
        if self._changed("calibration", (calibrator.run or calibrator)):
            items.append(("calibration", calibrator.run))
        if down or self._halted or calibrator.busy:
            self._tx_monitor.forget()
        running = aggregator.blocks > 0 and not (down or self._halted or paused or slowed or calibrator.busy)
        state = "starting" if down and not link_error else controller.state.value
        tx, radiated_w = self._tx_monitor.report(now_s)
        status = Status(
            scenario=one_line(self._source.name),
            front_end=self._source.endpoint,
            opening=self._opening.name if self._opening else "",
            recording=str(self._session.recording or ""),
            ended=self._ended,
            limits=controller.limits,
            state="calibrating" if calibrator.busy else state,
            link_error=link_error,
            halted=one_line(self._halted),
            tx_on=controller.tx_on and not self._halted,
            paused=paused,
            time_s=aggregator.time_s,
            elapsed_s=aggregator.elapsed_s,
            pace=self._pace.measure(now_s, aggregator.covered_s, running),
            blocks=self._played + aggregator.blocks,
            blocks_lost=aggregator.blocks_lost,
            faults=aggregator.faults,
            design=self._design,
            pending=tuple(sorted(controller.pending)),
            source=self._source.kind,
            since_s=aggregator.since_s,
            tx=tx,
            radiated_w=radiated_w,
            arming="" if self._halted else self._interlock.terms,
            calibration=one_line(calibrator.name),
            sounding=calibrator.terms,
            jumps=self._jumps,
        )
        self._send(items, status, anew)

    def _send(self, items: list[tuple[str, object]], status: Status, anew: bool = False) -> None:
        if status != self._status:
            self._status = status
            items.append(("status", status))
        # Even with nothing in it, a post shows that the loop is turning.
        self._buffer.post(items, anew)
        if items:
            self._server.announce()

    def _details(self, now_s: float, anew: bool) -> list[tuple[str, object]]:
        """The topics that are too dear for every post."""
        controller, aggregator, player = self._session.controller, self._shown, self.commands.player
        at_rest = anew or (player is not None and (player.paused or self._ended))
        items = self.commands.analyser.take(self._buffer.wanted, aggregator.elapsed_s)
        if (radio := controller.radio) and now_s >= self._gains_due_s and self._changed("radio", radio):
            self._gains_due_s = now_s + _GAINS_S
            items.append(("gains", ElementGains(radio.tx.element_gains, radio.rx.element_gains)))
        if not self._buffer.wanted("spectra"):
            # Whoever asks later must not be given old ones.
            if self._seen.pop("spectra", None):
                items.append(("spectra", None))
        elif (
            now_s >= self._spectra_due_s
            and (at_rest or not aggregator.scanning_briefly)
            and (
                self._changed("spectra", aggregator.time_s)
                | self._changed("maps", self._buffer.wanted(RANGE_DOPPLER))
            )
        ):
            began_s = time.perf_counter()
            spectra = self.commands.analyser.spectra(self._buffer.wanted(RANGE_DOPPLER))
            rest_s = (time.perf_counter() - began_s) / _SPECTRA_SHARE
            self._spectra_due_s = now_s + min(max(rest_s, _SPECTRA_S), _SLOWEST_SPECTRA_S)
            items.append(("spectra", spectra))
        return items

    def _changed(self, name: str, source: object) -> bool:
        changed, self._seen[name] = self._seen.get(name) is not source, source
        return changed
