"""The transport beside bare pyzmq, each answering requests for the same blocks from another process."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import zmq

from hwif import Block, Client, Frame, FrontEndError, Server
from twin.bench.row import Row
from twin.scenario import load
from twin.support import processes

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
def _served(serve: Callable[[], None]) -> Iterator[str]:
    with processes.ending(processes.start(serve)) as child:
        assert child.stdout is not None
        if not (endpoint := child.stdout.readline().decode().strip()):
            raise FrontEndError("The benchmark's server ended as it started. Check the free memory.")
        yield endpoint


def _announce(endpoint: str) -> None:
    """Tell the parent where to connect, and end when it does."""

    def follow_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    print(endpoint, flush=True)


def _blocks() -> tuple[Any, list[Block]]:
    twin = load("lab").twin()
    twin.start(_FRAME, "lockstep")
    return twin, twin.read(max(_SIZES), 0)


def _ours() -> None:
    twin, blocks = _blocks()
    twin.read = lambda count, timeout_s: blocks[:count]
    with Server(twin, _ANY_PORT) as server:
        _announce(server.endpoint)
        server.serve()


def _bare() -> None:
    payloads: list[Any] = [(b.samples, b.symbols, b.ue and b.ue.channel) for b in _blocks()[1]]
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind(_ANY_PORT)
        _announce(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        while True:
            peer, count = socket.recv_multipart()
            socket.send_multipart([peer, *(array for payload in payloads[: int(count)] for array in payload)])
