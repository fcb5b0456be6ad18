"""A station's messages, in the envelope and with the codec of `hwif`.

A watcher says which revision of each topic it has, and is sent what is newer as soon as there is any. So a
newcomer gets everything, nothing is dropped or goes stale in a buffer, and a frozen one costs nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgpack
import zmq

from hwif.arrays import Real
from hwif.transport.codec import codec, get
from hwif.transport.endpoint import Endpoint, EndpointError
from hwif.transport.wire import Buffer, Limits, Message, WireError, Writer
from twin.errors import InputError
from twin.station.records import Telemetry

VERSION = 1
LATEST = (
    "status",
    "setup",
    "beams",
    "gains",
    "spectra",
    "estimate",
    "design",
    "truth",
    "calibration",
    "readings",
    "signal",
    "timeline",
    "trail",
)
"""Topics of which only the newest value counts."""
TABLES = ("traces", "truth_traces")
EXTRAS = frozenset({"beams", "spectra", "readings", "signal"})
"""Topics that are sent only to those who ask for them."""
RANGE_DOPPLER = "range_doppler"
"""Asked for beside "spectra", it adds a wide frame's range-Doppler maps to them."""
MICRO_DOPPLER = "micro_doppler"
"""A log like "events", which is kept and sent only for those who ask for it."""
MICRO_DOPPLER_S = 0.039
"""The least time from one of its spectra to the next. A limb's swing gets a dozen of them."""
HEARTBEAT_S = 0.5
"""The longest that a watcher waits for an answer when there is no news."""
SILENCE_S = 10.0
RECENT_S = 30.0
"""How much of a live run can still be saved."""
CONFIRMED_S = 0.75
"""How long a report of TX holds, without another. It is longer than a heartbeat."""
# 0xc1 starts no MessagePack, and so no header.
_BUNDLE = b"\xc1"
_BUNDLE_BYTES = 200_000

_Body = TypeVar("_Body")


@dataclass(frozen=True)
class Watch:
    """A request for whatever is newer than the revisions in `have`."""

    run: str = ""
    have: Mapping[str, int] = field(default_factory=dict)
    extras: tuple[str, ...] = ()


@dataclass(frozen=True)
class Command:
    """One of the operator's commands, by name."""

    name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)


TX_OFF = Command("set_tx", {"on": False})
HARMLESS = "nothing radiate"
"""What a window says that it has seen, when it switches TX on without asking."""


@dataclass(frozen=True)
class Request:
    """A client's message: a watch or a command, with the station's secret."""

    watch: Watch | None = None
    command: Command | None = None
    secret: str = field(default="", repr=False)


@dataclass(frozen=True, eq=False)
class Table:
    """Traces as a single frame."""

    columns: tuple[str, ...]
    rows: Real


@dataclass(frozen=True, eq=False)
class Reply:
    """A station's answer: a refusal, news, or nothing for a command that was carried out."""

    refusal: str = ""
    news: Telemetry | None = None
    revisions: Mapping[str, int] = field(default_factory=dict)
    """Of the topics that `news` and `tables` carry."""
    tables: Mapping[str, Table] = field(default_factory=dict)
    stranger: bool = False
    """Whether the refusal is for want of the secret."""


def pack(body: Request | Reply, limits: Limits) -> list[Buffer]:
    writer = Writer(limits)
    kind: type = type(body)
    return _bundled(writer.finish({"station": VERSION, "body": codec(kind).write(body, writer, "body")}))


def unpack(frames: list[zmq.Frame], kind: type[_Body], limits: Limits) -> _Body:
    """Raises `WireError`."""
    message = Message(_unbundled([frame.buffer for frame in frames]), limits)
    version = message.header.get("station")
    if version is None:
        raise WireError("it does not speak a controller's protocol; a front end has an endpoint of its own")
    if version != VERSION:
        raise WireError(f"it speaks version {version!r:.20}, not {VERSION}; install one release at both ends")
    body: _Body = get(message, "body", kind)
    return body


def _bundled(frames: list[Buffer]) -> list[Buffer]:
    """Small frames as one. Each frame that a thread sends costs it a wait for the busy loop's GIL."""
    if len(frames) == 1 or sum(map(len, frames)) > _BUNDLE_BYTES:
        return frames
    return [_BUNDLE + msgpack.packb([bytes(frame) for frame in frames])]


def _unbundled(frames: list[Any]) -> list[Any]:
    if len(frames) != 1 or frames[0][:1] != _BUNDLE:
        return frames
    try:
        return [memoryview(frame) for frame in msgpack.unpackb(frames[0][1:])]
    except (ValueError, TypeError):
        raise WireError("its frames are damaged") from None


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
