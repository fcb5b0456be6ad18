"""The server's side of the messages: a request's fields, and the form of a reply or a refusal."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.transport.codec import codec, get
from hwif.transport.wire import REPLY, Buffer, Message, WireError, Writer

MAX_WAIT_S = 0.25


class BusyError(LinkError):
    pass


class NotStartedError(LinkError):
    pass


_KINDS = (
    (BusyError, "busy"),
    (NotStartedError, "not_started"),
    (LinkError, "link"),
    (RefusedError, "refused"),
    (EOFError, "end"),
    (Exception, "failed"),
)


class Request(NamedTuple):
    peer: bytes
    connection: int
    message: Message


class ReadRequest(NamedTuple):
    id: int | None
    max_blocks: int
    have: frozenset[int]
    truth: bool
    deadline: float
    tones: bool
    """Whether the reader knows that a block may have an axis of tones."""


def parse_read(message: Message) -> ReadRequest:
    max_blocks, timeout_s = get(message, "max_blocks", int), get(message, "timeout_s", float, 0.0)
    if max_blocks < 1 or not timeout_s >= 0:
        raise RefusedError("A read needs max_blocks of at least 1 and timeout_s of at least 0.")
    have, topics = get(message, "have", tuple[int, ...], ()), get(message, "topics", tuple[str, ...], ())
    deadline = time.monotonic() + min(timeout_s, MAX_WAIT_S)
    tones = get(message, "tones", bool, False)
    return ReadRequest(message.id, max_blocks, frozenset(have), "truth" in topics, deadline, tones)


def encode(hint: Any, value: object, writer: Writer, what: str) -> Any:
    try:
        return codec(hint).write(value, writer, "it")
    except WireError as error:
        raise unsendable(what, error) from None


def unsendable(what: str, error: Exception) -> FrontEndError:
    return FrontEndError(f"The driver's {what} cannot be sent: {error}. Correct the driver.")


def refusal(number: int | None, kind: str, text: str) -> Sequence[Buffer]:
    error = {"kind": kind, "message": text[:4000].encode(errors="replace").decode()}
    return Writer(REPLY).finish({"id": number, "error": error})


def kind_of(error: Exception) -> str:
    """The name under which an error travels."""
    return next(kind for parent, kind in _KINDS if isinstance(error, parent))
