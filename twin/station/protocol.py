"""A station's messages, in the envelope and with the codec of `hwif`.

A watcher says which revision of each topic it has, and is sent what is newer as soon as there is any. So a
newcomer gets everything, nothing is dropped or goes stale in a buffer, and a frozen one costs nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import zmq

from hwif.arrays import Real
from hwif.codec import codec, get
from hwif.endpoint import Endpoint, EndpointError
from hwif.wire import Buffer, Limits, Message, WireError, Writer
from twin.errors import InputError
from twin.station.records import Telemetry

VERSION = 1
LATEST = ("status", "setup", "beams", "estimate", "design", "truth")
"""Topics of which only the newest value counts."""
TABLES = ("traces", "truth_traces")
EXTRAS = frozenset({"beams"})
"""Topics that are sent only to those who ask for them."""
HEARTBEAT_S = 0.5
"""The longest that a watcher waits for an answer when there is no news."""
SILENCE_S = 10.0

_Body = TypeVar("_Body")


@dataclass(frozen=True)
class Watch:
    run: str = ""
    have: Mapping[str, int] = field(default_factory=dict)
    extras: tuple[str, ...] = ()


@dataclass(frozen=True)
class Command:
    name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    watch: Watch | None = None
    command: Command | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """Traces as a single frame."""

    columns: tuple[str, ...]
    rows: Real


@dataclass(frozen=True, eq=False)
class Reply:
    refusal: str = ""
    news: Telemetry | None = None
    revisions: Mapping[str, int] = field(default_factory=dict)
    """Of the topics that `news` and `tables` carry."""
    tables: Mapping[str, Table] = field(default_factory=dict)


def pack(body: Request | Reply, limits: Limits) -> list[Buffer]:
    writer = Writer(limits)
    kind: type = type(body)
    return writer.finish({"station": VERSION, "body": codec(kind).write(body, writer, "body")})


def unpack(frames: list[zmq.Frame], kind: type[_Body], limits: Limits) -> _Body:
    """Raises `WireError`."""
    message = Message([frame.buffer for frame in frames], limits)
    version = message.header.get("station")
    if version is None:
        raise WireError("it does not speak a controller's protocol; a front end has an endpoint of its own")
    if version != VERSION:
        raise WireError(f"it speaks version {version!r:.20}, not {VERSION}; install one release at both ends")
    body: _Body = get(message, "body", kind)
    return body


def loopback(endpoint: str, *, bind: bool) -> Endpoint:
    """Whoever reaches a station can switch a transmitter on, so it stays on this machine."""
    try:
        address = Endpoint.parse(endpoint, bind=bind)
    except EndpointError as error:
        raise InputError(str(error)) from None
    if not address.loopback:
        raise InputError(
            f"{endpoint} is not on this machine's loopback. Use 127.0.0.1, through a tunnel if need be."
        )
    return address
