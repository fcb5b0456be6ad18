"""A client's connection: requests matched to their replies, and the heartbeat that keeps its lease."""

import itertools
import math
import threading
import time
from collections.abc import Mapping
from typing import Any

import zmq

from hwif.errors import FrontEndError, LinkError
from hwif.transport.endpoint import Endpoint, Socket, events, open_socket, receive, send
from hwif.transport.keys import KEYS_VARIABLE, Keys
from hwif.transport.wire import REPLY, REQUEST, VERSION, Buffer, Message, Writer

PING_S = 0.1
# How often a waiting call looks whether the connection has dropped.
GLANCE_S = 0.02
# A server whose process is frozen or unplugged is given up after this. A slow driver does not count.
SILENCE_S = 3.0
_REJECTED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REJECTED


class Link:
    """One connection, never made again: so no request or reply outlives the server that it was meant for."""

    def __init__(self, endpoint: Endpoint, keys: Keys | None, connect_timeout_s: float) -> None:
        self._endpoint = endpoint
        self._ids = itertools.count(1)
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._dropped = False
        self._pinged = False
        self._sent_at = -math.inf
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = open_socket(self._context, zmq.DEALER, endpoint, SILENCE_S)
        self._monitor = self._socket.get_monitor_socket(_WATCHED)
        try:
            self._connect(keys, connect_timeout_s)
        except BaseException:
            self.close()
            raise
        threading.Thread(target=self._beat, name="hwif heartbeat", daemon=True).start()

    @property
    def alive(self) -> bool:
        with self._lock:
            return not (self._closed.is_set() or self._has_dropped())

    def prepare(self, header: Mapping[str, Any], writer: Writer) -> tuple[int, list[Buffer]]:
        """A request's id and frames."""
        number = next(self._ids)
        return number, writer.finish({"id": number, **header})

    def call(self, number: int, frames: list[Buffer], timeout_s: float) -> Message:
        """Send one request and return its reply."""
        with self._lock:
            self._sent_at = time.monotonic()
            try:
                send(self._socket, frames)
                return self._await(number, timeout_s)
            except zmq.ZMQError:
                self.close()
                raise self._lost() from None
            except BaseException:
                # Ctrl-C too: half a message may be in the socket, and hanging up switches TX off.
                self.close()
                raise

    def close(self) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._closed.set()
                self._socket.disable_monitor()
                self._context.destroy(linger=0)

    def _connect(self, keys: Keys | None, timeout_s: float) -> None:
        if keys is not None:
            self._socket.curve_secretkey = keys.secret.encode()
            self._socket.curve_publickey = keys.public.encode()
            self._socket.curve_serverkey = keys.peers[0].encode()
        self._socket.reconnect_ivl = 20
        self._socket.connect(str(self._endpoint))
        deadline = time.monotonic() + timeout_s
        while self._monitor.poll(_milliseconds(deadline)):
            for event, _ in events(self._monitor):
                if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    return
                if event == zmq.EVENT_CONNECTED:
                    deadline = max(deadline, time.monotonic() + SILENCE_S)
                elif event & _REJECTED:
                    raise FrontEndError(
                        f"The front end at {self._endpoint} and this client do not accept each other's keys. "
                        "Use the client.key that was made with its server.key, or no keys at either end."
                    )
                else:
                    raise LinkError(
                        f"The server at {self._endpoint} hung up at once. "
                        "Check that it is a front end, and that both ends have matching keys or none. "
                        f"Commands take a client's keys from the file that {KEYS_VARIABLE} names."
                    )
        raise LinkError(f"No front end answers at {self._endpoint}. Start one there, or check the endpoint.")

    def _await(self, number: int, timeout_s: float) -> Message:
        deadline = time.monotonic() + timeout_s
        while True:
            frames = receive(self._socket, GLANCE_S)
            if frames:
                message = Message([frame.buffer for frame in frames], REPLY)
                # A server that cannot read a request does not know its id.
                if message.id in (number, None) or message.version != VERSION:
                    self._pinged = False
                    return message
            elif self._has_dropped():
                raise self._lost()
            if time.monotonic() >= deadline:
                raise LinkError(
                    f"The front end at {self._endpoint} gave no answer in {timeout_s:g} s. "
                    "Check its driver, or give the client a longer timeout."
                )

    def _has_dropped(self) -> bool:
        self._dropped = self._dropped or any(
            event == zmq.EVENT_DISCONNECTED for event, _ in events(self._monitor)
        )
        return self._dropped

    def _lost(self) -> LinkError:
        return LinkError(f"The connection to the front end at {self._endpoint} was lost. Start it again.")

    def _beat(self) -> None:
        while not self._closed.wait(PING_S):
            # A call in progress keeps the lease itself.
            if time.monotonic() - self._sent_at >= PING_S and self._lock.acquire(blocking=False):
                try:
                    self._ping()
                finally:
                    self._lock.release()

    def _ping(self) -> None:
        if not self.alive:
            self.close()
            return
        while receive(self._socket, 0.0):
            self._pinged = False
        # One at a time, or they would pile up before a server that is busy in its driver.
        if not self._pinged:
            self._pinged = True
            try:
                send(self._socket, self.prepare({"op": "ping"}, Writer(REQUEST))[1])
            except zmq.ZMQError:
                self.close()


def _milliseconds(deadline: float) -> int:
    return math.ceil(1000 * min(max(deadline - time.monotonic(), 0.0), 86_400.0))
