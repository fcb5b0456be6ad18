"""The transport beside bare pyzmq, each answering requests for the same blocks from another process."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import zmq

from hwif import Block, Client, Frame, Server
from twin.bench.row import Row
from twin.scenario import load

_ANY_PORT = "tcp://127.0.0.1:*"
_FRAME = Frame(blocks_per_s=750)
_SIZES = (1, 8, 64)


def throughput(rounds: int) -> Iterator[Row]:
    """Bare pyzmq sends each block's samples, symbols and UE channel as three frames, with no header."""
    with (
        _served(_ours) as ours,
        _served(_bare) as bare,
        Client(ours) as client,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as socket,
    ):
        socket.linger = 0
        socket.connect(bare)
        client.start(_FRAME, "lockstep")

        def read_bare(count: int) -> object:
            socket.send(b"%d" % count)
            return [np.frombuffer(frame, np.complex64) for frame in socket.recv_multipart()]

        for count in _SIZES:
            readers = (lambda count: client.read(count, 0), read_bare)
            ours_s, bare_s = np.median(
                [[_time_s(read, count) for read in readers] for _ in range(rounds)], axis=0
            )
            detail = f"{count / ours_s:.0f} blocks/s, against bare pyzmq's {count / bare_s:.0f}"
            yield Row(f"throughput, {count} a read", float(bare_s / ours_s), "×", detail)


def _time_s(read: Callable[[int], object], count: int) -> float:
    began = time.perf_counter()
    for _ in range(10):
        read(count)
    return (time.perf_counter() - began) / 10


@contextmanager
def _served(serve: Callable[[Connection], None]) -> Iterator[str]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=serve, args=(theirs,), daemon=True)
    child.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        child.kill()
        child.join()
        ours.close()


def _blocks() -> tuple[Any, list[Block]]:
    twin = load("lab").twin()
    twin.start(_FRAME, "lockstep")
    return twin, twin.read(max(_SIZES), 0)


def _ours(parent: Connection) -> None:
    twin, blocks = _blocks()
    twin.read = lambda count, timeout_s: blocks[:count]
    with Server(twin, _ANY_PORT) as server:
        parent.send(server.endpoint)
        server.serve()


def _bare(parent: Connection) -> None:
    payloads: list[Any] = [(b.samples, b.symbols, b.ue and b.ue.channel) for b in _blocks()[1]]
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind(_ANY_PORT)
        parent.send(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        while True:
            peer, count = socket.recv_multipart()
            socket.send_multipart([peer, *(array for payload in payloads[: int(count)] for array in payload)])
