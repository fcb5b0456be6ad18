"""Endpoint strings, and what both ends do with a ZeroMQ socket."""

import ipaddress
import math
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import zmq

from hwif.transport.wire import MAX_FRAME_BYTES, Buffer

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
Socket: TypeAlias = zmq.Socket[bytes]

_FORM = re.compile(r"tcp://(\*|\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9][A-Za-z0-9._-]*):(\*|[0-9]{1,5})")
_MORE, _NO_WAIT, _EVENTS, _READABLE = int(zmq.SNDMORE), int(zmq.DONTWAIT), int(zmq.EVENTS), int(zmq.POLLIN)
_TIMEOUT = int(zmq.RCVTIMEO)


class EndpointError(ValueError):
    """An endpoint is misspelt, taken, or unsafe to bind."""


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: str

    @classmethod
    def parse(cls, text: str, *, bind: bool) -> "Endpoint":
        match = _FORM.fullmatch(text.strip())
        if match is None:
            raise EndpointError(
                f"{text!r} is not an endpoint. Write tcp://HOST:PORT, as in {DEFAULT_ENDPOINT}."
            )
        host, port = match.groups()
        if not bind and (host == "*" or port == "*"):
            raise EndpointError(f"A client cannot connect to {text!r}. Give the server's own host and port.")
        if port != "*" and not 1 <= int(port) <= 65535:
            raise EndpointError(f"The port of {text!r} does not exist. Use 1 to 65535.")
        if re.fullmatch(r"[0-9.]+|\[.*\]", host) and _address(host) is None:
            raise EndpointError(f"The host of {text!r} is not an IP address. Write one such as 127.0.0.1.")
        return cls("127.0.0.1" if host.lower() == "localhost" else host, port)

    @property
    def loopback(self) -> bool:
        """Names are not resolved, so any name but localhost counts as beyond loopback."""
        address = _address(self.host)
        return address is not None and address.is_loopback

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"


def open_socket(context: zmq.Context[Socket], kind: int, endpoint: Endpoint, silence_s: float) -> Socket:
    """A socket that drops a connection which is silent for `silence_s`, or sends too large a frame.

    libzmq's own thread sends and answers the heartbeats, so they go on while Python is busy.
    """
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = endpoint.host.startswith("[")
    socket.sndhwm = socket.rcvhwm = 16
    # CURVE adds its own bytes to a frame.
    socket.maxmsgsize = MAX_FRAME_BYTES + 64
    socket.heartbeat_ivl = 100
    socket.heartbeat_timeout = round(1000 * silence_s)
    return socket


def send(socket: Socket, frames: Sequence[Buffer]) -> None:
    """As `send_multipart`, which spends most of its time on flag enums. The frames must not change later."""
    last = len(frames) - 1
    for index, frame in enumerate(frames):
        socket.send(frame, _NO_WAIT | (_MORE if index < last else 0), len(frame) < zmq.COPY_THRESHOLD)


def readable(socket: Socket) -> bool:
    return bool(int(socket.get(_EVENTS)) & _READABLE)


def receive(socket: Socket, wait_s: float) -> list[zmq.Frame]:
    """The next message, or nothing if none comes in time. A poller would cost several system calls more."""
    socket.set(_TIMEOUT, math.ceil(1000 * wait_s))
    try:
        frames = [socket.recv(copy=False)]
    except zmq.Again:
        return []
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return frames


def events(monitor: Socket) -> Iterator[tuple[int, int]]:
    """The waiting events of a monitor socket, each with its value."""
    while readable(monitor):
        yield struct.unpack("=HI", monitor.recv_multipart()[0])


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.IPv6Address(host[1:-1]) if host.startswith("[") else ipaddress.IPv4Address(host)
    except ValueError:
        return None
