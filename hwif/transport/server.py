"""Puts any driver on one ZeroMQ endpoint."""

import threading
import time
from collections.abc import Sequence
from typing import Self

import zmq
from zmq.utils import z85

from hwif.frontend import FrontEnd
from hwif.transport.endpoint import (
    DEFAULT_ENDPOINT,
    Endpoint,
    EndpointError,
    Socket,
    events,
    open_socket,
    readable,
    receive,
    send,
)
from hwif.transport.guard import Guard
from hwif.transport.keys import Keys, require_role
from hwif.transport.service import Service
from hwif.transport.wire import Buffer

# With the heartbeat's own 0.1 s, a frozen or unplugged controller is noticed in 0.8 s.
SILENCE_S = 0.7
# Requests answered before blocks and leases get their turn. ZeroMQ takes them from each peer in turn.
REQUESTS_A_TURN = 32


def check_binding(endpoint: str, keys: Keys | None, insecure: bool) -> Endpoint:
    address = Endpoint.parse(endpoint, bind=True)
    require_role(keys, "server")
    if not (address.loopback or keys or insecure):
        raise EndpointError(
            f"Anyone who can reach {endpoint} could switch the transmitter on. Bind to 127.0.0.1, give the "
            "server CURVE keys (--keys; fdtwin keys makes them), or declare it insecure (--insecure)."
        )
    return address


class Server:
    """Binds at once and answers while `serve` runs. Closing it closes the driver.

    The port `*` takes a free one, which `endpoint` then names. Binding beyond loopback needs `keys`, or
    `insecure`. `max_power_w` lowers the driver's own limit, and clients see the lower one.
    """

    def __init__(
        self,
        driver: FrontEnd,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        keys: Keys | None = None,
        insecure: bool = False,
        max_power_w: float | None = None,
    ) -> None:
        address = check_binding(endpoint, keys, insecure)
        self._guard = Guard(driver, max_power_w)
        self._service = Service(self._guard, self._send)
        self._keys = keys
        self._closing = threading.Event()
        self._serving = threading.RLock()
        self._in_loop = False
        self._connections: dict[int, bytes | None] = {}
        """The peer on each open connection, by its file descriptor, once it has spoken."""
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = open_socket(self._context, zmq.ROUTER, address, SILENCE_S)
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._doorkeeper = self._context.socket(zmq.REP)
        if keys is not None:
            self._doorkeeper.bind("inproc://zeromq.zap.01")
            self._socket.curve_server = True
            self._socket.curve_secretkey = keys.secret.encode()
            self._socket.zap_domain = b"hwif"
        try:
            self._socket.bind(str(address))
        except zmq.ZMQError as error:
            self._release()
            raise EndpointError(
                f"Cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}. "
                "Use an address of this machine and a free port, or the port * for any."
            ) from None
        self.endpoint: str = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def serve(self, stop: threading.Event | None = None) -> None:
        """Answer until `stop` is set or the server is closed. However this ends, TX is off."""
        with self._serving:
            self._in_loop = True
            try:
                self._loop(stop or self._closing)
            finally:
                self._in_loop = False
                self._service.halt("The server is shutting down")
                if self._closing.is_set():
                    self.close()

    def close(self) -> None:
        """Switch TX off, close the driver and free the port. Any thread or a signal handler may call this."""
        self._closing.set()
        with self._serving:
            if self._in_loop or self._context.closed:
                return
            try:
                self._guard.close()
            finally:
                self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _loop(self, stop: threading.Event) -> None:
        while not (stop.is_set() or self._closing.is_set()):
            wait_s = self._service.work()
            # Taken before the inbox is read, so that time spent in the driver is not held against a client.
            now = time.monotonic()
            for _ in range(REQUESTS_A_TURN):
                frames = receive(self._socket, wait_s)
                self._follow_connections()
                if frames:
                    self._take_request(*frames)
                if not (frames and readable(self._socket)):
                    break
            while self._keys is not None and readable(self._doorkeeper):
                self._admit(self._keys)
            self._service.expire(now)

    def _take_request(self, address: zmq.Frame, *frames: zmq.Frame) -> None:
        peer, connection = address.bytes, int(frames[0].get(zmq.SRCFD))
        if connection not in self._connections:
            # What a client sent before it went must not switch anything on.
            return
        if self._connections[connection] not in (None, peer):
            # The descriptor was used again before its last owner's request was read.
            self._service.disconnected(connection)
        self._connections[connection] = peer
        self._service.handle(peer, connection, [frame.buffer for frame in frames])

    def _follow_connections(self) -> None:
        for event, connection in events(self._monitor):
            if event == zmq.EVENT_ACCEPTED:
                self._connections[connection] = None
            else:
                self._connections.pop(connection, None)
                self._service.disconnected(connection)

    def _admit(self, keys: Keys) -> None:
        """Answer libzmq's question whether a client's key is known (ZAP, ZeroMQ RFC 27)."""
        version, number, *_, key = self._doorkeeper.recv_multipart()
        known = len(key) == 32 and z85.encode(key).decode() in keys.peers
        self._doorkeeper.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])

    def _send(self, peer: bytes, frames: Sequence[Buffer]) -> None:
        # A ROUTER drops what a peer has no room for, so no client can block this.
        send(self._socket, [peer, *frames])

    def _release(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=0)
