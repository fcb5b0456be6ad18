"""Sound messages with one thing wrong, and both ends of a link without the sockets."""

import copy
import math

import msgpack
import numpy as np

import hwif
from hwif.transport.guard import Guard
from hwif.transport.link import Link
from hwif.transport.service import Service
from hwif.transport.wire import REPLY, Message

ODD = [None, True, -1, 0, 1, 2, 3, 4096, 2**31, 2**63 - 1, 2**64 - 1, -(2**63), 1.5, 1e-320, 1e308, -1e308]
ODD += [
    math.nan,
    math.inf,
    "",
    "\x1b]0;x\a",
    "int8",
    "fda",
    "realtime",
    b"x",
    [],
    [None],
    [[]],
    [0, 2**62],
    {},
]


def places(node):
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def damaged(frames, rng):
    frames, header = [bytes(frame) for frame in frames], msgpack.unpackb(frames[0])
    node, key = rng.choice(list(places(header)))
    shapes = [node[key] for node, key in places(header) if key == "shape"]
    kind = rng.randrange(8)
    if kind == 0:
        del node[key]
    elif kind == 1 and shapes:
        # The same bytes in another shape.
        shape = rng.choice(shapes)
        shape[:] = rng.choice([shape[::-1], [*shape, 1], [*shape[:1], math.prod(shape[1:])], shape[1:]])
    elif kind < 5:
        node[key] = copy.deepcopy(rng.choice(ODD))
    frames[0] = msgpack.packb(header)
    at = rng.randrange(len(frames))
    if kind == 5 and frames[at]:
        byte = rng.randrange(len(frames[at]))
        frames[at] = frames[at][:byte] + rng.randbytes(1) + frames[at][byte + 1 :]
    elif kind == 6:
        frames[at] = frames[at][: rng.randrange(len(frames[at]) + 1)]
    elif kind == 7:
        frames[at] = np.full(len(frames[at]), rng.choice([0, 0x7F, 0xFF]), np.uint8).tobytes()
    return frames


class Wire(Link):
    """Hands each request straight to a service. `request` and `reply` may change the frames."""

    alive = True

    def __init__(self, driver, request=lambda frames: frames, reply=lambda frames: frames):
        self._ids, self._request, self._reply = iter(range(1, 10**9)), request, reply
        self.replies = []
        self._service = Service(Guard(driver, None), lambda peer, frames: self.replies.append(frames))

    def call(self, number, frames, timeout_s):
        count = len(self.replies)
        self._service.handle(b"peer", 1, self._request(frames))
        while len(self.replies) == count:
            self._service.work()
        assert len(self.replies) == count + 1
        return Message(self._reply(self.replies[-1]), REPLY)

    def close(self):
        pass

    def client(self):
        client = hwif.Client()
        client._link = self
        return client


def once(turn, rng):
    """Damages the message of that number alone."""
    turns = iter(range(10**9))
    return lambda frames: damaged(frames, rng) if next(turns) == turn else frames
