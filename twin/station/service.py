"""A session kept running, for any number of watchers to come and go."""

import math
import threading
import time
from collections import deque
from dataclasses import replace
from typing import Self

from hwif import FrontEndError
from twin.control.records import State
from twin.errors import InputError
from twin.scenario.session import Session
from twin.station.board import Board
from twin.station.commands import Commands
from twin.station.desk import Desk
from twin.station.digest import Digest
from twin.station.protocol import Command
from twin.station.records import Setup, Status

_POST_S = 0.028
_STEP_S = 0.03
_PACE_S = 3.0
# Less than a client waits, so that a command which it has given up on does not happen later.
_COMMAND_LIFE_S = 8.0
_ALWAYS = (Command("set_tx", {"on": False}), Command("shut_down"))


class Station:
    """Listens at `endpoint`, on loopback, from the moment that it is made. A context manager."""

    def __init__(self, endpoint: str = "tcp://127.0.0.1:*") -> None:
        self._board = Board()
        self._desk = Desk(endpoint, self._board)
        self.endpoint = self._desk.endpoint

    def run(
        self, session: Session, stop: threading.Event, *, scenario: str = "", front_end: str = ""
    ) -> None:
        """Step `session` until `stop` is set, or a client shuts the station down. The names are for show.

        If the device fails, watchers are told and can look on; its `FrontEndError` is raised at the end.
        A set-up that cannot work raises `InputError` at once.
        """
        loop = _Loop(session, self._board, self._desk, Status(scenario, front_end))
        while not (stop.is_set() or loop.commands.finished):
            loop.turn()
        if loop.failure:
            raise loop.failure

    def close(self) -> None:
        self._desk.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class _Loop:
    def __init__(self, session: Session, board: Board, desk: Desk, status: Status) -> None:
        self.commands = Commands(session.controller)
        self.failure: Exception | None = None
        self._session, self._board, self._desk, self._status = session, board, desk, status
        self._digest = Digest()
        self._halted = ""
        self._due_s = 0.0
        self._marks: deque[tuple[float, float]] = deque()
        self._sources: dict[str, object] = {}
        self._design = status.design

    def turn(self) -> None:
        began_s = time.monotonic()
        if self._halted or not self._step():
            # A dead link fails at once, which must not make the loop spin.
            time.sleep(max(0.0, began_s + _STEP_S / 10 - time.monotonic()) if not self._halted else _STEP_S)
        self._desk.obey(self._carry_out)
        if time.monotonic() >= self._due_s:
            self._post()

    def _step(self) -> bool:
        controller = self._session.controller
        try:
            batch = self._session.step(_STEP_S)
        except EOFError:
            self._halt("The recording has ended. Start it again to see more.")
            return False
        except (InputError, FrontEndError) as error:
            if isinstance(error, InputError) and not self._digest.blocks:
                raise
            self.failure = error
            self._halt(f"The loop has stopped. {error}")
            return False
        capabilities, frame, settings = controller.capabilities, controller.frame, controller.settings
        if capabilities and frame and self._changed("capabilities", capabilities):
            volume = settings.sensing
            self._digest.begin(Setup(capabilities, frame, volume.range_m, volume.theta_deg, volume.phi_deg))
        self._digest.add(batch, settings.design, 1 / settings.frame.blocks_per_s)
        if controller.state == State.LINK_DOWN:
            # A front end that comes back is a new one, and is not paused.
            self.commands.paused &= not controller.link_error
        return bool(batch.updates)

    def _halt(self, reason: str) -> None:
        self._halted = reason
        self._digest.note(reason, warning=True)
        self._session.close()

    def _carry_out(self, command: Command, age_s: float) -> str:
        if self._halted and command.name != "shut_down":
            return self._halted
        if age_s > _COMMAND_LIFE_S and command not in _ALWAYS:
            return f"The controller was busy for {age_s:.0f} s, and dropped {command.name}. Give it again."
        try:
            line = self.commands.carry_out(command)
        except (InputError, FrontEndError) as error:
            return str(error) or "The front end refused."
        if line:
            self._digest.note(line)
        # Before the answer, so that whoever has that also finds its effect.
        self._post()
        return ""

    def _post(self) -> None:
        now_s = time.monotonic()
        self._due_s = now_s + _POST_S
        controller, digest = self._session.controller, self._digest
        items = digest.take()
        if self._changed("design", controller.settings.design):
            self._design = controller.settings.design.model_dump(mode="json")
        down = controller.state == State.LINK_DOWN
        link_error = controller.link_error if down else ""
        status = replace(
            self._status,
            state="starting" if down and not link_error else controller.state.value,
            link_error=link_error,
            halted=self._halted,
            tx_on=controller.tx_on and not self._halted,
            paused=self.commands.paused,
            time_s=digest.time_s,
            elapsed_s=digest.elapsed_s,
            pace=self._pace(now_s, running=not (down or self._halted or self.commands.paused)),
            blocks=digest.blocks,
            blocks_lost=digest.blocks_lost,
            faults=digest.faults,
            design=self._design,
            pending=tuple(sorted(controller.pending)),
        )
        if status != self._status:
            self._status = status
            items.append(("status", status))
        if items:
            self._board.post(items)
            self._desk.announce()

    def _changed(self, name: str, source: object) -> bool:
        changed, self._sources[name] = self._sources.get(name) is not source, source
        return changed

    def _pace(self, now_s: float, running: bool) -> float:
        marks = self._marks
        if not (running and self._digest.blocks):
            marks.clear()
            return math.nan
        marks.append((now_s, self._session.sim_s))
        while len(marks) > 2 and marks[1][0] < now_s - _PACE_S:
            marks.popleft()
        wall_s = now_s - marks[0][0]
        return (marks[-1][1] - marks[0][1]) / wall_s if wall_s > _PACE_S / 3 else math.nan
