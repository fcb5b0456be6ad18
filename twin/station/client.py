"""Watch and steer a running controller. All that the console does goes through this."""

import math
import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import zmq

from hwif.transport.endpoint import Socket, open_socket, receive, send
from hwif.transport.wire import REPLY, REQUEST, WireError
from twin.bundled import scenarios
from twin.station.protocol import (
    EXTRAS,
    LATEST,
    SILENCE_S,
    Command,
    Reply,
    Request,
    Watch,
    loopback,
    pack,
    unpack,
)
from twin.station.records import Telemetry
from twin.station.secret import find

_ASK_AGAIN_S = 2.0
# In short waits, since on Windows Ctrl-C does not interrupt one.
_WAIT_S = 0.2
_OPENING_S = 60.0
# A gigabyte to a slow disk.
_SAVING_S = 300.0


class StationError(Exception):
    """The controller refused, or did not answer. The message says why, and what to do."""


class _NewSecretError(Exception):
    """A question must be put again."""


class StationClient:
    """It can be made before the station runs, and follows one that is started again.

    It finds the station's secret by itself, if both run under one account.

    One thread at a time may watch. Any may give commands, each of which waits for the controller's answer
    and raises `StationError` if that is a refusal.
    """

    def __init__(self, endpoint: str, *, timeout_s: float = SILENCE_S) -> None:
        self._address = loopback(endpoint, bind=False)
        self.endpoint = str(self._address)
        self.latest = Telemetry()
        """What `watch` last returned."""
        self._timeout_s = timeout_s
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket: Socket | None = None
        self._have: dict[str, int] = {}
        self._asked_s = -math.inf
        self._secret = ""
        """That with which the watching socket asks."""

    def watch(self, timeout_s: float = 1.0, extras: Collection[str] = ("beams",)) -> Telemetry | None:
        """The next telemetry, or None if none came in time. The first holds the recent past too.

        `extras` are the costly topics that are wanted: "beams", "spectra", "readings" and "signal". One
        left out is None.
        With "range_doppler" too, the spectra of a wide frame have their maps. "micro_doppler" asks for
        each track's Doppler spectra.
        """
        deadline_s = time.monotonic() + timeout_s
        while not (self._socket and (reply := self._news(self._socket, deadline_s))):
            if time.monotonic() - self._asked_s > _ASK_AGAIN_S:
                # On a new socket, so that no old answer can follow the new one.
                self._hang_up()
                self._socket, self._secret = self._dial(), find(self._address)
                self._ask(self._socket, extras)
            if time.monotonic() >= deadline_s:
                return None
        self.latest = self._merged(reply, extras)
        self._ask(self._socket, extras)
        return self.latest

    def wait_for(
        self,
        condition: Callable[[Telemetry], object],
        timeout_s: float = 30.0,
        extras: Collection[str] = ("beams",),
    ) -> Telemetry:
        """Watch until `condition` holds of telemetry from after this call. Raises `TimeoutError`."""
        deadline_s = time.monotonic() + timeout_s
        # An answer may have been waiting since before the last command.
        self._hang_up()
        self._have.pop("status", None)
        while (left_s := deadline_s - time.monotonic()) > 0:
            if (telemetry := self.watch(left_s, extras)) and condition(telemetry):
                return telemetry
        state = f"is {self.latest.status.state}" if self.latest.run else "does not answer"
        raise TimeoutError(
            f"That did not happen in {timeout_s:g} s. The controller at {self.endpoint} {state}."
        )

    def configure(self, **design: Any) -> None:
        """Change keys of `[design]`, such as max_power_dbm. `Status.pending` lists them until they apply."""
        self._command("configure", design=design)

    def set_tx(self, on: bool, *, seen: str = "") -> None:
        """With `seen`, a `Status.arming` that a person agreed to, TX goes on only if that still holds."""
        self._command("set_tx", on=on, **({"seen": seen} if on and seen else {}))

    def redesign_now(self) -> None:
        """Have new beams designed without waiting for the period."""
        self._command("redesign_now")

    def reacquire(self) -> None:
        """Drop every track and search again."""
        self._command("reacquire")

    def control(self, name: str, arguments: Mapping[str, Any] | None = None) -> None:
        """Work one of the front end's own `Capabilities.controls`. The next five methods are the twin's."""
        self._command("control", name=name, arguments=arguments or {})

    def pause(self, on: bool = True) -> None:
        """Hold the clock of the twin or the recording, or release it."""
        self.control("pause", {"on": on})

    def step(self) -> None:
        """Advance a paused twin by one block."""
        self.control("step")

    def restart(self) -> None:
        """Play the scene or the recording from its start."""
        self.control("restart")

    def move(self, body: int | str, position_m: Sequence[float]) -> None:
        """Carry "ue", or the target with that index, to a place."""
        self.control("move", {"body": body, "position_m": position_m})

    def set_architecture(self, name: str) -> None:
        """Rebuild the twin as "fcps" for Algorithm 1, or "pcm" for Algorithm 2."""
        self.control("architecture", {"name": name})

    def open_scenario(self, scenario: str | os.PathLike[str]) -> None:
        """Run a scenario's twin in place of the present front end, which runs on if that fails."""
        bundled = scenario in scenarios() and not os.path.isfile(scenario)
        self._command("open_scenario", _OPENING_S, name=scenario if bundled else _absolute(scenario))

    def open_recording(self, path: str | os.PathLike[str]) -> None:
        """Play a recording in place of the present front end."""
        self._command("open_recording", _OPENING_S, name=_absolute(path))

    def connect(self, endpoint: str, *, needs_arming: bool = False) -> None:
        """Use the front end at `endpoint`, with the present settings. One that is silent is refused.

        With `needs_arming`, one that radiates stays off until `set_tx`, and again after each lost link.
        """
        self._command(
            "connect", _OPENING_S, name=endpoint, **({"needs_arming": True} if needs_arming else {})
        )

    def record(self, name: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Record from now on. `Status.recording` gives the file."""
        self._command("record", name=_absolute(name), overwrite=overwrite)

    def stop_recording(self) -> None:
        """Returns once the files are finished. The loop goes on meanwhile."""
        self._command("stop_recording", _OPENING_S)

    def save_recent(
        self, name: str | os.PathLike[str], *, overwrite: bool = False, held: bool = False
    ) -> None:
        """Record the last 30 s of a live run, or those that are `held`. Returns once the files are whole."""
        self._command("save_recent", _SAVING_S, name=_absolute(name), overwrite=overwrite, held=held)

    def hold_recent(self) -> None:
        """Set the last 30 s aside for five minutes, while a name is chosen for `save_recent`."""
        self._command("hold_recent")

    def seek(self, elapsed_s: float, *, timeout_s: float = _OPENING_S) -> None:
        """Go to the first batch of the recording that ends at or after that time, or else to its end.

        It returns on arrival, or at once if `timeout_s` is 0. `Telemetry.timeline` says what is indexed.
        """
        self._command("seek", timeout_s, elapsed_s=float(elapsed_s), wait=timeout_s > 0)

    def step_by(self, batches: int) -> None:
        """Pause a recording, and go that many batches on, or back if it is negative."""
        self._command("step_by", _OPENING_S, batches=batches)

    def set_speed(self, speed: float) -> None:
        """Play a recording at this many times its own pace, or as fast as it can be sensed."""
        self._command("set_speed", speed=float(speed))

    def add_bookmark(self, note: str = "", elapsed_s: float | None = None) -> None:
        """Mark that moment of the recording, or the present one. A bookmark already there gets the note."""
        self._command("add_bookmark", note=note, elapsed_s=None if elapsed_s is None else float(elapsed_s))

    def remove_bookmark(self, elapsed_s: float) -> None:
        """Remove the recording's bookmark at that time."""
        self._command("remove_bookmark", elapsed_s=float(elapsed_s))

    def save_scenario(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the scenario as a `.toml` file, with the present limits, architecture and moved bodies."""
        self._command("save_scenario", path=_absolute(path), overwrite=overwrite)

    def choose_track(self, track: int) -> None:
        """Have the spectra follow the track with that id while it lasts, and otherwise the oldest."""
        self._command("choose_track", track=track)

    def calibrate(self, reflector_m: Sequence[float] | None = None, *, seen: str = "") -> None:
        """Start a calibration, which `Telemetry.calibration` then follows. Sensing stops meanwhile.

        A front end that radiates needs `Status.sounding` as `seen`, and its TX is off afterwards.
        """
        place = None if reflector_m is None else [float(value) for value in reflector_m]
        self._command("calibrate", reflector_m=place, seen=seen)

    def continue_calibration(self) -> None:
        """Say that the reflector is in its place, which lets the second sounding radiate."""
        self._command("continue_calibration")

    def cancel_calibration(self) -> None:
        """Stop a calibration. So does `set_tx(False)`."""
        self._command("cancel_calibration")

    def use_calibration(self, path: str | os.PathLike[str] | None = None) -> None:
        """Put a calibration file in force, or else the one that has just been measured."""
        self._command("use_calibration", path=None if path is None else _absolute(path))

    def clear_calibration(self) -> None:
        """Go on without a calibration."""
        self._command("clear_calibration")

    def save_calibration(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the one that has just been measured, for a scenario's `calibration` key."""
        self._command("save_calibration", path=_absolute(path), overwrite=overwrite)

    def shut_down(self) -> None:
        """End the controller, which switches TX off."""
        self._command("shut_down")

    def close(self) -> None:
        """Hang up, which breaks off commands that other threads wait for. The controller goes on."""
        self._hang_up()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _dial(self) -> Socket:
        socket = open_socket(self._context, zmq.DEALER, self._address, SILENCE_S)
        socket.connect(self.endpoint)
        return socket

    def _hang_up(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._asked_s = None, -math.inf

    def _ask(self, socket: Socket, extras: Collection[str]) -> None:
        self._asked_s = time.monotonic()
        watch = Watch(self.latest.run, self._have, tuple(extras))
        send(socket, pack(Request(watch=watch, secret=self._secret), REQUEST))

    def _news(self, socket: Socket, deadline_s: float) -> Reply | None:
        try:
            return self._answer(socket, self._secret, deadline_s)
        except _NewSecretError:
            self._hang_up()
            return None

    def _answer(self, socket: Socket, secret: str, deadline_s: float) -> Reply | None:
        """None if there is none yet. `secret` is that with which the question was put."""
        if not (frames := receive(socket, min(max(deadline_s - time.monotonic(), 0.0), _WAIT_S))):
            return None
        try:
            reply = unpack(frames, Reply, REPLY)
        except WireError as error:
            raise StationError(f"The answer from {self.endpoint} cannot be read: {error}.") from None
        if reply.stranger and find(self._address) != secret:
            # The station has started since the question was put.
            raise _NewSecretError
        if reply.refusal:
            raise StationError(reply.refusal)
        return reply

    def _merged(self, reply: Reply, extras: Collection[str]) -> Telemetry:
        news, known = reply.news or Telemetry(), self.latest
        if news.run != known.run:
            known, self._have = Telemetry(), {}
        self._have |= reply.revisions
        parts = {topic: getattr(known, topic) for topic in LATEST if topic not in reply.revisions}
        for topic in EXTRAS.difference(extras):
            parts[topic] = None
            self._have.pop(topic, None)
        for topic, table in reply.tables.items():
            parts[topic] = dict(zip(table.columns, table.rows.T, strict=True))
        return replace(news, **parts)

    def _command(self, command: str, extra_s: float = 0.0, /, **arguments: Any) -> None:
        timeout_s = self._timeout_s + extra_s
        deadline_s = time.monotonic() + timeout_s
        while True:
            secret = find(self._address)
            try:
                frames = pack(Request(command=Command(command, arguments), secret=secret), REQUEST)
            except WireError as error:
                raise StationError(f"{command} cannot be sent: {error}.") from None
            # A socket of its own: closing it withdraws a command that no station took.
            with self._dial() as socket, suppress(_NewSecretError):
                send(socket, frames)
                while not self._answer(socket, secret, deadline_s):
                    if time.monotonic() >= deadline_s:
                        raise StationError(
                            f"The controller at {self.endpoint} did not answer {command} "
                            f"in {timeout_s:g} s. Check that it is running."
                        )
                return


def _absolute(path: str | os.PathLike[str]) -> str:
    """A path with a NUL is left for the station to refuse: some Pythons would cut it short there."""
    return os.fspath(path) if "\0" in os.fspath(path) else os.path.abspath(path)
