"""A conversation between a client and a server of version 1, played against today's server and client."""

import threading
from pathlib import Path

import msgpack
import numpy as np
import zmq

import hwif
from twin.scenario import load

CONVERSATION = msgpack.unpackb((Path(__file__).parent / "version1" / "wire.msgpack").read_bytes())


def decoded(frames):
    """The header, with each array in the place of its reference."""

    def fill(value):
        if isinstance(value, dict) and value.keys() == {"dtype", "shape", "frame"}:
            return np.frombuffer(frames[value["frame"]], value["dtype"]).reshape(value["shape"])
        if isinstance(value, dict):
            return {key: fill(item) for key, item in value.items()}
        return [fill(item) for item in value] if isinstance(value, list) else value

    return fill(msgpack.unpackb(frames[0]))


def assert_holds(new, old, where):
    """Readers ignore keys that they do not know, so `new` may have more."""
    assert type(new) is type(old), where
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        for item, was in zip(new, old, strict=True):
            assert_holds(item, was, where)
    elif isinstance(old, np.ndarray):
        assert (new.dtype, new.shape) == (old.dtype, old.shape), where
    elif not where.endswith(".key"):
        assert new == old or np.isclose(new, old, rtol=1e-9, atol=0), where


def test_today_s_server_answers_a_released_client():
    stop = threading.Event()
    twin = load("static", ["node.elements_per_chain=2"]).twin()
    with hwif.Server(twin, "tcp://127.0.0.1:*") as server, zmq.Context() as context:
        thread = threading.Thread(target=server.serve, args=(stop,))
        thread.start()
        try:
            with context.socket(zmq.DEALER) as socket:
                socket.rcvtimeo, socket.linger = 20_000, 0
                socket.connect(server.endpoint)
                for request, reply in CONVERSATION:
                    socket.send_multipart(request)
                    assert_holds(decoded(socket.recv_multipart()), decoded(reply), decoded(request)["op"])
        finally:
            stop.set()
            thread.join()


def test_today_s_client_works_with_a_released_server():
    script, heard = list(CONVERSATION), []

    def answer(socket):
        while script and socket.poll(20_000):
            peer, *frames = socket.recv_multipart()
            request, reply = decoded(frames), [msgpack.packb({"version": 1})]
            if request["op"] == decoded(script[0][0])["op"]:
                expected, reply = script.pop(0)
                heard.append((request | {"id": 0}, decoded(expected) | {"id": 0}))
            header = msgpack.unpackb(reply[0]) | {"id": request["id"]}
            socket.send_multipart([peer, msgpack.packb(header), *reply[1:]])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind("tcp://127.0.0.1:*")
        thread = threading.Thread(target=answer, args=(socket,))
        endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        thread.start()
        try:
            with hwif.Client(endpoint) as client:
                assert client.capabilities().rx.elements == 4
                assert client.si_estimate().shape == (4, 4)
                client.control("pause", {"on": False})
                client.start(hwif.Frame(8, 4, 1, 100.0), "lockstep")
                gains = np.ones((4, 4, 2), complex)
                client.set_beams(hwif.Beams(gains, np.full((4, 2), 0.01, complex), gains, 7, "pinned"))
                client.set_tx(True)
                first, second = client.read(2, 0.0)
                truths = client.read_truth()
                client.read(1, 0.0)
                client.stop()
        finally:
            thread.join()
    assert (first.samples.shape, second.sequence, second.beams.label) == ((2, 8), 1, "pinned")
    assert np.allclose(truths[0].values["targets_m"], [[1.2, 2.6, 1.0]])
    assert len(heard) == len(CONVERSATION)
    for request, expected in heard:
        assert_holds(request, expected, request["op"])
