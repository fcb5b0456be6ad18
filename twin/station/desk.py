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
from twin.station.board import Board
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

_BELL = "inproc://bell"
_MAX_WAITING = 64
_LAST_WORDS_MS = 200


@dataclass(frozen=True)
class _Order:
    peer: bytes
    command: Command
    received_s: float
    number: int


class Desk:
    """All methods are for the loop's thread."""

    def __init__(self, endpoint: str, board: Board) -> None:
        address = loopback(endpoint, bind=True)
        self._board = board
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
        self._bell, self._clapper = self._context.socket(zmq.PAIR), self._context.socket(zmq.PAIR)
        self._bell.bind(_BELL)
        self._clapper.connect(_BELL)
        self._orders: deque[_Order] = deque()
        self._stops: deque[_Order] = deque()
        self._numbers, self._stopped = count(), -1
        self._answers: deque[tuple[bytes, Reply]] = deque()
        self._watchers: dict[bytes, tuple[Watch, float]] = {}
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="station", daemon=True)
        self._thread.start()

    def announce(self) -> None:
        """There is news on the board."""
        if self._watchers:
            self._ring()

    def obey(self, carry_out: Callable[[Command, float], str | Future[str]]) -> None:
        """Pass on each waiting command with its age. "TX off" goes first, and voids an earlier "TX on".

        `carry_out` returns a refusal or "", or a future of that which the loop's thread will fulfil.
        """
        for _ in range(len(self._stops) + len(self._orders)):
            order = (self._stops or self._orders).popleft()
            if order.command == TX_OFF:
                self._stopped = order.number
            elif order.command.name == TX_OFF.name and order.number < self._stopped:
                self._conclude(order.peer, "TX stays off, as was asked since. Switch it on again if need be.")
                continue
            outcome = carry_out(order.command, time.monotonic() - order.received_s)
            if isinstance(outcome, Future):
                outcome.add_done_callback(partial(self._conclude, order.peer))
            else:
                self._conclude(order.peer, outcome)

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._ring()
            self._thread.join()
            # While the port is still ours, or the file might be the next station's.
            with suppress(OSError):
                self._secret_file.unlink()
            self._socket.close(_LAST_WORDS_MS)
            self._context.destroy(linger=0)

    def _conclude(self, peer: bytes, outcome: str | Future[str]) -> None:
        refusal = outcome.result() if isinstance(outcome, Future) else outcome
        self._answers.append((peer, Reply(printable(refusal))))
        self._ring()

    def _ring(self) -> None:
        with suppress(zmq.Again):
            self._clapper.send(b"", zmq.DONTWAIT)

    def _serve(self) -> None:
        sockets = [(self._socket, int(zmq.POLLIN)), (self._bell, int(zmq.POLLIN))]
        closing = False
        while not closing:
            due_s = min((due_s for _, due_s in self._watchers.values()), default=time.monotonic() + 1)
            zmq.zmq_poll(sockets, max(math.ceil(1000 * (due_s - time.monotonic())), 0))
            while readable(self._bell):
                self._bell.recv()
            closing = self._closing
            if frames := receive(self._socket, 0.0):
                self._take(frames[0].bytes, frames[1:])
            for name, (watch, due_s) in list(self._watchers.items()):
                reply = self._board.news(watch)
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
        elif len(queue := self._stops if request.command == TX_OFF else self._orders) >= _MAX_WAITING:
            self._answer(peer, Reply("Too many commands are waiting. Try again shortly."))
        elif request.command:
            queue.append(_Order(peer, request.command, time.monotonic(), next(self._numbers)))

    def _answer(self, peer: bytes, reply: Reply) -> None:
        try:
            frames = pack(reply, REPLY)
        except WireError as error:
            frames = pack(Reply(f"The controller cannot send its telemetry: {error}."), REPLY)
        # A ROUTER drops what a peer has no room for, and never blocks.
        send(self._socket, [peer, *frames])
