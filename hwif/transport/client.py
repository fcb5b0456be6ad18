"""A front end that is somewhere else."""

import contextlib
import copy
import functools
import time
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from hwif.arrays import Complex
from hwif.capabilities import check_capabilities
from hwif.checks import check_tones
from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.frontend import FrontEnd
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Truth
from hwif.text import printable
from hwif.transport.codec import PLAIN, codec, get
from hwif.transport.endpoint import DEFAULT_ENDPOINT, Endpoint
from hwif.transport.keys import Keys, require_role
from hwif.transport.link import Link
from hwif.transport.tables import TRUTH, KnownTables
from hwif.transport.watchdog import Watchdog
from hwif.transport.wire import REQUEST, VERSION, Message, WireError, Writer, mistyped

CLOSE_S = 2.0
_ERRORS: dict[str, type[Exception]] = {
    "refused": RefusedError,
    "malformed": RefusedError,
    "busy": LinkError,
    "link": LinkError,
    "end": EOFError,
}
_ARGUMENTS = {
    "frame": codec(Frame),
    "clock": codec(Clock),
    "beams": codec(Beams),
    "at_block": codec(int),
    "on": codec(bool),
    "max_blocks": codec(int),
    "timeout_s": codec(float),
    "have": codec(tuple[int, ...]),
    "topics": codec(tuple[str, ...]),
    "tones": codec(bool),
    "name": codec(str),
    "arguments": codec(PLAIN),
}


class Client(FrontEnd):
    """The front end that a `Server` offers. It connects when first used, and again after a `LinkError`.

    `start` takes hold of the front end. A `read` without it watches another controller's stream.
    A call waits `connect_timeout_s` for a server to be there, and `timeout_s` for a slow driver.
    Received arrays are read-only. In real time, TX is off from 1 s after the last `read`, `set_beams` or
    `control` until the next.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        keys: Keys | None = None,
        timeout_s: float = 60.0,
        connect_timeout_s: float = 0.5,
    ) -> None:
        self._address = Endpoint.parse(endpoint, bind=False)
        require_role(keys, "client")
        if not (timeout_s > 0 and connect_timeout_s > 0):
            raise ValueError("timeout_s and connect_timeout_s must be above 0.")
        self.endpoint = str(self._address)
        self._keys, self._timeout_s, self._connect_timeout_s = keys, timeout_s, connect_timeout_s
        self._link: Link | None = None
        self._hang_up: Any = lambda: None
        self._watchdog = Watchdog(lambda on: None)
        """For a server that takes the heartbeat for progress."""
        self._tables = KnownTables()
        self._clock: Clock | None = None
        self._closed = False
        self._topics: tuple[str, ...] = ()
        self._truth: list[Truth] | None = []
        """None while it is still at the server."""

    def capabilities(self) -> Capabilities:
        with self._call("capabilities") as reply:
            capabilities: Capabilities = get(reply, "capabilities", Capabilities)
        capabilities = replace(capabilities, name=printable(capabilities.name))
        check_capabilities(capabilities)
        return capabilities

    def start(self, frame: Frame, clock: Clock) -> int:
        """Raises `LinkError` while another controller holds the front end, so it can be tried again."""
        wide = isinstance(frame, Frame) and frame.subcarriers != 1
        if wide:
            # A server that knows no tones would ignore them and start a single carrier. The start must
            # therefore go to the very server that offered them, on the same connection.
            check_tones(self.capabilities(), frame)
        with self._watchdog.lock, self._call("start", connect=not wide, frame=frame, clock=clock) as reply:
            self._watchdog.disarm()
            self._clock, self._truth = clock, []
            return int(get(reply, "sequence", int))

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        with self._watchdog.progress(), self._call("set_beams", beams=beams, at_block=at_block) as reply:
            # A copy, since the caller may fill its arrays anew while blocks still show this table.
            self._tables.add(get(reply, "key", int), copy.deepcopy(beams))
            return int(get(reply, "sequence", int))

    def set_tx(self, on: bool) -> None:
        if not on:
            self._watchdog.disarm()
        with self._watchdog.lock, self._call("set_tx", on=on):
            if on and self._clock == "realtime":
                self._watchdog.arm()

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        with self._watchdog.progress():
            return self._read(max_blocks, timeout_s)

    def _read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._truth = []
        deadline = time.monotonic() + timeout_s
        while True:
            self._connect()
            with self._call(
                "read" if self._clock else "watch",
                connect=False,
                max_blocks=max_blocks,
                timeout_s=max(timeout_s, 0.0),
                have=self._tables.keys,
                topics=self._topics,
                tones=True,
            ) as reply:
                blocks = self._tables.read_blocks(reply)
                if blocks:
                    self._truth = _truth_of(reply) if self._topics else None
            # The server cuts a long wait short, so that it keeps hearing from its controller.
            timeout_s = deadline - time.monotonic()
            if blocks or timeout_s <= 0 or self._clock == "lockstep":
                return blocks

    def read_truth(self) -> list[Truth]:
        """The truth of the blocks last read. None is sent to this client until it first calls this."""
        self._topics = ("truth",)
        if self._truth is None:
            self._truth = []
            # The next read reports a lost link.
            with contextlib.suppress(LinkError), self._call("truth", connect=False) as reply:
                self._truth = _truth_of(reply)
        return list(self._truth)

    def stop(self) -> None:
        self._watchdog.disarm()
        started, self._clock = self._clock is not None, None
        if started:
            with self._call("stop"):
                pass

    def si_estimate(self) -> Complex | None:
        with self._call("si_estimate") as reply:
            estimate: Complex | None = get(reply, "si", Complex | None)
        return estimate

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        with self._watchdog.progress(), self._call("control", name=name, arguments=arguments):
            pass

    def close(self) -> None:
        """Stop and hang up. The server goes on. This never fails: hanging up also switches TX off."""
        try:
            if self._link is not None and self._link.alive:
                self._timeout_s = min(self._timeout_s, CLOSE_S)
                with contextlib.suppress(FrontEndError, EOFError):
                    self.stop()
        finally:
            self._closed, self._clock, self._truth = True, None, []
            self._watchdog.disarm()
            self._hang_up()

    def _connect(self) -> None:
        if self._closed:
            raise RefusedError("This client is closed. Make a new one.")
        if self._link is None or not self._link.alive:
            self._watchdog.disarm()
            self._hang_up()
            self._link = Link(self._address, self._keys, self._connect_timeout_s)
            self._watchdog = Watchdog(functools.partial(_switch, self._link, self._timeout_s))
            self._hang_up = weakref.finalize(self, self._link.close)
            self._tables = KnownTables()

    @contextlib.contextmanager
    def _call(self, op: str, connect: bool = True, **arguments: object) -> Iterator[Message]:
        """Yields the reply, so that a fault found while decoding it is reported like any other."""
        writer = Writer(REQUEST)
        try:
            header = {key: _ARGUMENTS[key].write(value, writer, key) for key, value in arguments.items()}
            if connect:
                self._connect()
            assert self._link is not None
            request = self._link.prepare({"op": op, **header}, writer)
        except WireError as error:
            raise RefusedError(f"This {op} request cannot be sent: {error}.") from None
        try:
            reply = self._link.call(*request, self._timeout_s)
            self._raise_error(reply)
            yield reply
        except WireError as error:
            raise FrontEndError(
                f"The reply from {self.endpoint} is malformed: {error}. Check that it is a front end."
            ) from None

    def _raise_error(self, reply: Message) -> None:
        if reply.version != VERSION:
            raise FrontEndError(
                f"The front end at {self.endpoint} speaks version {reply.version} of the protocol, "
                f"and this client version {VERSION}. Install the same release at both ends."
            )
        error = reply.header.get("error")
        if error is None:
            return
        if type(error) is not dict or not all(type(error.get(key)) is str for key in ("kind", "message")):
            raise mistyped("error", "a map with a kind and a message", error)
        message = printable(error["message"])
        if error["kind"] == "not_started":
            raise (LinkError if self._clock else RefusedError)(message)
        raise _ERRORS.get(error["kind"], FrontEndError)(message)


def _switch(link: Link, timeout_s: float, on: bool) -> None:
    """A failure here ends the stream or the link, either of which the next request reports."""
    with contextlib.suppress(LinkError, WireError):
        link.call(*link.prepare({"op": "set_tx", "on": on}, Writer(REQUEST)), timeout_s)


def _truth_of(reply: Message) -> list[Truth]:
    topics = reply.header.get("topics", {})
    if type(topics) is not dict:
        raise mistyped("topics", "a map", topics)
    return TRUTH.read_batch(topics["truth"], reply, "truth") if "truth" in topics else []
