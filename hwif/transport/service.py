"""What a server does with each request: who holds the front end, and who is owed which blocks."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hwif.arrays import Complex
from hwif.checks import MAX_READ_BYTES, block_bytes
from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Truth
from hwif.transport.codec import PLAIN, get
from hwif.transport.guard import Guard
from hwif.transport.messages import (
    MAX_WAIT_S,
    BusyError,
    NotStartedError,
    ReadRequest,
    Request,
    encode,
    kind_of,
    parse_read,
    refusal,
    unsendable,
)
from hwif.transport.tables import TRUTH, SentTables
from hwif.transport.watchdog import STALL_S
from hwif.transport.wire import MAX_BLOCKS, REPLY, REQUEST, VERSION, Buffer, Message, WireError, Writer

QUEUE_S = 0.5
RADIATING_LEASE_S = 0.8
LEASE_S = 30.0
MAX_WATCHERS = 8
# How long one call of the driver's read should keep requests waiting.
PUMP_S = 0.002
IDLE_S = 0.02
# What only a running loop sends. A ping comes from a thread that outlives a stall.
_PROGRESS = ("read", "set_beams", "control")

log = logging.getLogger("hwif.transport.server")


@dataclass
class _Reader:
    """The controller or a watcher."""

    connection: int
    heard: float
    queue: deque[tuple[Block, Truth | None]]
    watching: bool
    ending: Exception | None = None
    """What it is told once its queue is empty."""
    waiting: ReadRequest | None = None
    truth: list[Truth] = field(default_factory=list)


class Service:
    """Answers each request exactly once through `send`. One thread calls everything."""

    def __init__(self, guard: Guard, send: Callable[[bytes, Sequence[Buffer]], None]) -> None:
        self._guard, self._send = guard, send
        self._tables = SentTables()
        self._readers: dict[bytes, _Reader] = {}
        self._holder: bytes | None = None
        self._controllers = 0
        self._progress_s = 0.0
        """When the holder's loop was last known to run."""
        self._pump_at = math.inf
        self._batch = 1
        self._operations: dict[str, Callable[[Request, Writer], dict[str, Any] | None]] = {
            "ping": lambda request, writer: {},
            "capabilities": self._capabilities,
            "si_estimate": self._si_estimate,
            "control": self._control,
            "start": self._start,
            "set_beams": self._set_beams,
            "set_tx": self._set_tx,
            "read": self._read,
            "watch": self._watch,
            "truth": self._truth,
            "stop": self._stop,
        }

    def handle(self, peer: bytes, connection: int, frames: Sequence[Buffer]) -> None:
        number, name = None, ""
        try:
            message = Message(frames, REQUEST)
            number = message.id
            if message.version != VERSION:
                text = f"This server speaks version {VERSION} of the protocol, not {message.version}."
                self._refuse(peer, number, "version", f"{text} Install the same release at both ends.")
                return
            get(message, "id", int)
            name = get(message, "op", str)
            if name not in self._operations:
                raise WireError(f"op must be one of {', '.join(self._operations)}, not {name[:40]!r}")
            if peer == self._holder and name in _PROGRESS:
                self._guard.resume()
            writer = Writer(REPLY)
            reply = self._operations[name](Request(peer, connection, message), writer)
            if reply is not None:
                self._send(peer, writer.finish({"id": number, **reply}))
        except WireError as error:
            self._refuse(peer, number, "malformed", f"The request is malformed: {error}.")
        except (FrontEndError, EOFError) as error:
            self._fail(peer, number, error)
        except Exception as error:
            self._fail(peer, number, self._unexpected(error))
        reader = self._readers.get(peer)
        if reader is not None:
            reader.heard = time.monotonic()
        if peer == self._holder and name in (*_PROGRESS, "start", "set_tx"):
            self._progress_s = time.monotonic()
        self._deliver()

    def work(self) -> float:
        """Fetch and hand out the blocks that are due. Returns how long there is nothing more to do."""
        if time.monotonic() >= self._pump_at:
            self._pump()
        self._deliver()
        deadlines = [reader.waiting.deadline for reader in self._readers.values() if reader.waiting]
        return max(min(min([self._pump_at, *deadlines]) - time.monotonic(), IDLE_S), 0.0)

    def expire(self, now: float) -> None:
        """Forget those who had been silent for too long at `now`, and switch TX off for a stalled loop."""
        strict = self._guard.radiating and self._guard.clock == "realtime"
        for peer, reader in list(self._readers.items()):
            lease_s = RADIATING_LEASE_S if strict and peer == self._holder else LEASE_S
            if now - reader.heard <= lease_s:
                continue
            if peer == self._holder:
                self.halt(f"The controller was silent for {lease_s:g} s")
            else:
                del self._readers[peer]
        if self._guard.clock == "realtime" and now - self._progress_s > STALL_S:
            self._guard.suspend()

    def disconnected(self, connection: int) -> None:
        for peer, reader in list(self._readers.items()):
            if reader.connection == connection:
                del self._readers[peer]
                if peer == self._holder:
                    self.halt("The controller's connection was lost")

    def halt(self, cause: str) -> None:
        if self._guard.clock is not None:
            self._guard.halt(LinkError(f"{cause}, so TX is off and the stream has stopped. Start it again."))
            log.warning("%s. TX is off.", cause)
            self._deliver()

    def _capabilities(self, request: Request, writer: Writer) -> dict[str, Any]:
        # A watcher never reaches the driver, whose calls may be slow.
        declared = self._guard.declared if self._held_by_another(request) else self._guard.capabilities()
        return {"capabilities": encode(Capabilities, declared, writer, "capabilities")}

    def _si_estimate(self, request: Request, writer: Writer) -> dict[str, Any]:
        self._require_free(request)
        return {"si": encode(Complex | None, self._guard.si_estimate(), writer, "SI estimate")}

    def _control(self, request: Request, writer: Writer) -> dict[str, Any]:
        name, arguments = get(request.message, "name", str), get(request.message, "arguments", PLAIN, {})
        self._require_free(request)
        self._guard.control(name, arguments)
        return {}

    def _start(self, request: Request, writer: Writer) -> dict[str, Any]:
        frame, clock = get(request.message, "frame", Frame), get(request.message, "clock", Clock)
        self._require_free(request)
        first = self._guard.start(frame, clock)
        for peer, reader in self._readers.items():
            if reader.watching:
                reader.queue, reader.ending = self._new_queue(), None
            if peer == request.peer:
                self._answer(peer, reader)
        self._readers[request.peer] = _Reader(request.connection, time.monotonic(), self._new_queue(), False)
        if self._holder != request.peer:
            self._controllers += 1
            log.info("Controller %d connected, and started a %s stream.", self._controllers, clock)
        self._holder = request.peer
        self._pump_at, self._batch = (0.0 if clock == "realtime" else math.inf), 1
        return {"sequence": encode(int, first, writer, "first sequence number")}

    def _set_beams(self, request: Request, writer: Writer) -> dict[str, Any]:
        beams, at_block = get(request.message, "beams", Beams), get(request.message, "at_block", int, 0)
        self._require_holder(request)
        block = self._guard.set_beams(beams, at_block)
        return {"sequence": encode(int, block, writer, "block for the beams"), "key": self._tables.key(beams)}

    def _set_tx(self, request: Request, writer: Writer) -> dict[str, Any]:
        on = get(request.message, "on", bool)
        self._require_holder(request)
        self._guard.set_tx(on)
        return {}

    def _stop(self, request: Request, writer: Writer) -> dict[str, Any]:
        reader = self._readers.pop(request.peer, None)
        if reader is not None:
            self._answer(request.peer, reader)
        if request.peer == self._holder:
            self._guard.ending = None
            try:
                self._guard.stop()
            except RefusedError as error:
                self._guard.halt(error)
                raise
        return {}

    def _truth(self, request: Request, writer: Writer) -> dict[str, Any]:
        reader = self._readers.get(request.peer)
        try:
            return {"topics": {"truth": TRUTH.write_batch(reader.truth if reader else [], writer, "truth")}}
        except WireError as error:
            raise unsendable("truth", error) from None

    def _read(self, request: Request, writer: Writer) -> None:
        read = parse_read(request.message)
        reader = self._readers.get(request.peer)
        if reader is None or reader.watching:
            raise self._not_started()
        self._answer(request.peer, reader)
        if request.peer == self._holder and self._guard.clock == "lockstep" and reader.ending is None:
            if read.max_blocks > self._most_blocks():
                raise RefusedError(
                    f"One read can carry {self._most_blocks()} of these blocks. Ask for fewer."
                )
            rows = self._guard.read(read.max_blocks)
            reader.queue = deque(maxlen=MAX_BLOCKS)
            self._share(rows)
            read = read._replace(deadline=0.0)
        reader.waiting = read

    def _watch(self, request: Request, writer: Writer) -> None:
        read = parse_read(request.message)
        if request.peer == self._holder:
            raise RefusedError("The controller cannot also watch. Use read, or another connection.")
        reader = self._readers.get(request.peer)
        if reader is None or not reader.watching:
            if self._holder is None:
                raise _nothing_streams(self._guard.ending)
            if self._would_misread(read):
                raise _too_wide(self._guard.frame)
            if sum(other.watching for other in self._readers.values()) >= MAX_WATCHERS:
                raise BusyError(f"{MAX_WATCHERS} clients already watch this front end. Close one of them.")
            reader = _Reader(request.connection, time.monotonic(), self._new_queue(), True)
            self._readers[request.peer] = reader
        self._answer(request.peer, reader)
        reader.waiting = read

    def _pump(self) -> None:
        rate = self._guard.frame.blocks_per_s
        # Twice a block keeps latency low. Faster streams are gathered, since a call costs more than a block.
        interval_s = min(0.5 / rate, 0.01) if rate <= 100 else 0.01
        count = min(max(self._batch, math.ceil(rate * interval_s) + 1), self._queue_length())
        began = time.monotonic()
        try:
            rows = self._guard.read(count)
        except RefusedError as error:
            # Such as a driver that a control has stopped.
            self._guard.halt(error)
            log.info("TX off: the driver has stopped. %s", error)
            return
        except (FrontEndError, EOFError):
            return
        self._share(rows)
        behind = len(rows) >= count
        if behind:
            self._batch = 2 * count if time.monotonic() - began < PUMP_S / 2 else count * 3 // 4
        self._pump_at = began if behind else began + interval_s

    def _share(self, rows: list[tuple[Block, Truth | None]]) -> None:
        for reader in self._readers.values():
            if reader.ending is None:
                reader.queue.extend(rows)

    def _deliver(self) -> None:
        """Pass on the end of the stream, if it has come, and answer the reads that need wait no longer."""
        ending, stopped = self._guard.ending, self._guard.clock is None
        if self._holder is not None and (stopped or ending):
            self._pump_at = math.inf
            for peer, reader in self._readers.items():
                if peer == self._holder:
                    reader.ending = ending or self._not_started()
                elif reader.watching:
                    reader.ending = _nothing_streams(ending) if stopped else ending
            if stopped:
                self._holder = None
                log.info("Controller %d left. The front end is free.", self._controllers)
        now = time.monotonic()
        for peer, reader in sorted(self._readers.items(), key=lambda item: item[1].watching):
            if reader.waiting and (reader.queue or reader.ending or now >= reader.waiting.deadline):
                self._answer(peer, reader)

    def _answer(self, peer: bytes, reader: _Reader) -> None:
        read, reader.waiting = reader.waiting, None
        if read is None:
            return
        # A client that waited on a slow driver was not silent.
        reader.heard = max(reader.heard, time.monotonic() - MAX_WAIT_S)
        if peer == self._holder:
            self._progress_s = time.monotonic()
        if reader.ending is not None and not reader.queue:
            self._fail(peer, read.id, reader.ending)
            return
        if reader.watching and self._would_misread(read):
            # It began to watch under an earlier, narrow frame.
            reader.queue.clear()
            self._fail(peer, read.id, _too_wide(self._guard.frame))
            return
        rows = [reader.queue.popleft() for _ in range(min(read.max_blocks, len(reader.queue)))]
        reader.truth = [truth for _, truth in rows if truth is not None]
        writer = Writer(REPLY)
        try:
            blocks = self._tables.write_blocks([block for block, _ in rows], read.have, writer)
            reply = {"id": read.id, "blocks": blocks}
            if read.truth:
                reply["topics"] = {"truth": TRUTH.write_batch(reader.truth, writer, "truth")}
            frames = writer.finish(reply)
        except Exception as error:
            failure = unsendable("blocks", error)
            reader.queue.clear()
            if peer == self._holder:
                self._guard.halt(failure)
                log.warning("TX is off. %s", failure)
            self._fail(peer, read.id, failure)
        else:
            self._send(peer, frames)

    def _fail(self, peer: bytes, number: int | None, error: Exception) -> None:
        self._refuse(peer, number, kind_of(error), str(error))

    def _refuse(self, peer: bytes, number: int | None, kind: str, text: str) -> None:
        self._send(peer, refusal(number, kind, text))

    def _unexpected(self, error: Exception) -> FrontEndError:
        failure = FrontEndError(f"The server failed with {type(error).__name__}: {error}. See its log.")
        self._guard.halt(failure)
        log.exception("A request failed. TX is off.")
        return failure

    def _held_by_another(self, request: Request) -> bool:
        return self._holder not in (None, request.peer)

    def _require_free(self, request: Request) -> None:
        if self._held_by_another(request):
            raise BusyError("Another controller holds this front end. Stop that one, or only read, to watch.")

    def _require_holder(self, request: Request) -> None:
        if request.peer != self._holder:
            reader = self._readers.get(request.peer)
            if reader is not None and not reader.watching and reader.ending is not None:
                raise reader.ending.with_traceback(None)
            raise self._not_started()

    def _not_started(self) -> NotStartedError:
        if self._holder is not None and self._guard.clock is not None:
            return NotStartedError(
                "Another controller holds this front end. Start it once that one has stopped."
            )
        return NotStartedError("The front end has not been started on this connection. Start it.")

    def _would_misread(self, watch: ReadRequest) -> bool:
        return self._guard.frame.subcarriers > 1 and not watch.tones

    def _most_blocks(self) -> int:
        return min(max(MAX_READ_BYTES // block_bytes(self._guard.declared, self._guard.frame), 1), MAX_BLOCKS)

    def _queue_length(self) -> int:
        return min(max(math.ceil(QUEUE_S * self._guard.frame.blocks_per_s), 2), self._most_blocks())

    def _new_queue(self) -> deque[tuple[Block, Truth | None]]:
        return deque(maxlen=self._queue_length())


def _too_wide(frame: Frame) -> RefusedError:
    return RefusedError(
        f"The stream has {frame.subcarriers} subcarriers, and this client would misread them as a single "
        "carrier. Upgrade fdtwin at the client, or watch with tones = true."
    )


def _nothing_streams(ending: Exception | None) -> RefusedError:
    why = f" The last stream ended thus: {ending}" if ending else ""
    return RefusedError(f"Nothing is streaming. Start the front end, or watch once a controller has.{why}")
