"""The station's socket, on a thread of its own: the loop and its watchers never wait for each other."""

import hmac
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

import zmq

from hwif.text import printable
from hwif.transport.endpoint import Socket, open_socket, readable, receive, send
from hwif.transport.wire import REPLY, REQUEST, WireError
from twin.errors import InputError
from twin.station.buffer import TelemetryBuffer
from twin.station.protocol import (
    HEARTBEAT_S,
    SILENCE_S,
    TX_OFF,
    Command,
    Reply,
    Request,
    Watch,
    loopback,
    pack,
    unpack,
)
from twin.station.secret import STRANGER, publish

_WAKE = "inproc://wake"
_MAX_WAITING = 64
_LINGER_MS = 200


@dataclass(frozen=True)
class _Queued:
    peer: bytes
    command: Command
    received_s: float
    number: int


class StationServer:
    """All methods but `off_waiting` are for the loop's thread."""

    def __init__(self, endpoint: str, buffer: TelemetryBuffer) -> None:
        address = loopback(endpoint, bind=True)
        self._buffer = buffer
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = open_socket(self._context, zmq.ROUTER, address, SILENCE_S)
        try:
            self._socket.bind(str(address))
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(f"{endpoint} cannot be used ({error.strerror}). Choose another port.") from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        try:
            self._secret, self._secret_file = publish(loopback(self.endpoint, bind=False))
        except InputError:
            self._context.destroy(linger=0)
            raise
        self._wake_in, self._wake_out = self._context.socket(zmq.PAIR), self._context.socket(zmq.PAIR)
        self._wake_in.bind(_WAKE)
        self._wake_out.connect(_WAKE)
        self._commands: deque[_Queued] = deque()
        self._stops: deque[_Queued] = deque()
        self._numbers, self._stopped = count(), -1
        self._answers: deque[tuple[bytes, Reply]] = deque()
        self._watchers: dict[bytes, tuple[Watch, float]] = {}
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="station", daemon=True)
        self._thread.start()

    def announce(self) -> None:
        """The buffer has something new."""
        if self._watchers:
            self._wake()

    def off_waiting(self) -> bool:
        """Whether a "TX off" has come that `dispatch` has not yet passed on."""
        return bool(self._stops)

    def dispatch(self, carry_out: Callable[[Command, float], str | Future[str]]) -> None:
        """Pass on each waiting command with its age. "TX off" goes first, and voids an earlier "TX on".

        `carry_out` returns a refusal or "", or a future of that which the loop's thread will fulfil.
        """
        for _ in range(len(self._stops) + len(self._commands)):
            queued = (self._stops or self._commands).popleft()
            if queued.command == TX_OFF:
                self._stopped = queued.number
            elif queued.command.name == TX_OFF.name and queued.number < self._stopped:
                self._conclude(
                    queued.peer, "TX stays off, as was asked since. Switch it on again if need be."
                )
                continue
            outcome = carry_out(queued.command, time.monotonic() - queued.received_s)
            if isinstance(outcome, Future):
                outcome.add_done_callback(partial(self._conclude, queued.peer))
            else:
                self._conclude(queued.peer, outcome)

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._wake()
            self._thread.join()
            # While the port is still ours, or the file might be the next station's.
            with suppress(OSError):
                self._secret_file.unlink()
            self._socket.close(_LINGER_MS)
            self._context.destroy(linger=0)

    def _conclude(self, peer: bytes, outcome: str | Future[str]) -> None:
        refusal = outcome.result() if isinstance(outcome, Future) else outcome
        self._answers.append((peer, Reply(printable(refusal))))
        self._wake()

    def _wake(self) -> None:
        with suppress(zmq.Again):
            self._wake_out.send(b"", zmq.DONTWAIT)

    def _serve(self) -> None:
        sockets = [(self._socket, int(zmq.POLLIN)), (self._wake_in, int(zmq.POLLIN))]
        closing = False
        while not closing:
            due_s = min((due_s for _, due_s in self._watchers.values()), default=time.monotonic() + 1)
            zmq.zmq_poll(sockets, max(math.ceil(1000 * (due_s - time.monotonic())), 0))
            while readable(self._wake_in):
                self._wake_in.recv()
            closing = self._closing
            if frames := receive(self._socket, 0.0):
                self._take(frames[0].bytes, frames[1:])
            for name, (watch, due_s) in list(self._watchers.items()):
                reply = self._buffer.reply(watch)
                if reply.revisions or time.monotonic() >= due_s:
                    del self._watchers[name]
                    self._answer(name, reply)
            while self._answers:
                self._answer(*self._answers.popleft())

    def _take(self, peer: bytes, frames: list[zmq.Frame]) -> None:
        try:
            request = unpack(frames, Request, REQUEST)
        except WireError as error:
            self._answer(peer, Reply(f"The controller cannot read this request: {error}."))
            return
        if not (request.watch or request.command):
            self._answer(peer, Reply("This request asks for nothing. Give it a watch or a command."))
        elif not hmac.compare_digest(request.secret.encode(), self._secret.encode()):
            self._answer(peer, Reply(STRANGER, stranger=True))
        elif request.watch:
            self._watchers[peer] = (request.watch, time.monotonic() + HEARTBEAT_S)
        elif len(queue := self._stops if request.command == TX_OFF else self._commands) >= _MAX_WAITING:
            self._answer(peer, Reply("Too many commands are waiting. Try again shortly."))
        elif request.command:
            queue.append(_Queued(peer, request.command, time.monotonic(), next(self._numbers)))

    def _answer(self, peer: bytes, reply: Reply) -> None:
        try:
            frames = pack(reply, REPLY)
        except WireError as error:
            frames = pack(Reply(f"The controller cannot send its telemetry: {error}."), REPLY)
        # A ROUTER drops what a peer has no room for, and never blocks.
        send(self._socket, [peer, *frames])
