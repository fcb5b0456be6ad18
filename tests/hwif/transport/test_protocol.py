"""Speaks docs/protocol.md with only pyzmq and msgpack. A change that breaks this needs a new version."""

import re
import struct
import threading
from pathlib import Path

import msgpack
import pytest
import zmq

import hwif
from tests.hwif.fake import ANY_PORT, Fake, served, until

FRAME = {"symbols": 20, "slots": 2, "dwell": 5, "blocks_per_s": 100}


@pytest.fixture
def driver():
    return Fake()


@pytest.fixture
def endpoint(stack, driver):
    return stack.enter_context(served(driver)).endpoint


@pytest.fixture
def socket(stack):
    context = stack.enter_context(zmq.Context())

    def socket(kind):
        made = stack.enter_context(context.socket(kind))
        made.linger, made.rcvtimeo = 0, 20_000
        return made

    return socket


@pytest.fixture
def dealer(socket, endpoint):
    dealer = socket(zmq.DEALER)
    dealer.connect(endpoint)
    return dealer


def request(op, **fields):
    return msgpack.packb({"version": 1, "id": 7, "op": op, **fields})


def exchange(dealer, *frames):
    dealer.send_multipart(frames)
    frames = dealer.recv_multipart()
    return msgpack.unpackb(frames[0]), frames


def test_a_whole_session(dealer, driver):
    reply, frames = exchange(dealer, request("capabilities", from_a_later_release=1))
    positions = reply["capabilities"]["tx"]["positions_m"]
    assert (positions["dtype"], positions["shape"]) == ("float64", [8, 3])
    assert struct.unpack("<24d", frames[positions["frame"]])[5] == 5e-3
    feed = struct.unpack("<16d", frames[reply["capabilities"]["rx"]["feed"]["frame"]])

    reply, _ = exchange(dealer, request("start", frame=FRAME, clock="lockstep"))
    assert reply == {"version": 1, "id": 7, "sequence": 0}

    shapes = {"tx": [2, 8, 2], "precoder": [2, 2], "rx": [2, 8, 1]}
    table = {
        name: {"dtype": "complex64", "shape": shapes[name], "frame": n} for n, name in enumerate(shapes, 1)
    }
    rx = [complex(*feed[n : n + 2]) * (1j + 1) / 2 for n in range(0, 16, 2)]
    arrays = [struct.pack("<2f", 1, 0) * 32, struct.pack("<2f", 0.1, 0) * 4]
    arrays.append(b"".join(struct.pack("<2f", gain.real, gain.imag) for gain in rx * 2))
    reply, _ = exchange(dealer, request("set_beams", beams=table, at_block=1), *arrays)
    key = reply["key"]
    assert reply["sequence"] == 1
    assert exchange(dealer, request("set_tx", on=True))[0] == {"version": 1, "id": 7}

    reply, frames = exchange(dealer, request("read", max_blocks=3))
    columns = reply["blocks"]["columns"]
    assert set(reply) == {"version", "id", "blocks"}
    assert reply["blocks"]["count"] == 3
    assert (columns["sequence"], columns["clipped"]) == ([0, 1, 2], [False] * 3)
    assert (columns["samples"]["dtype"], columns["samples"]["shape"]) == ("complex64", [3, 2, 20])
    assert struct.unpack_from("<2f", frames[columns["samples"]["frame"]], 8 * (2 * 40 + 20 + 3)) == (23, 2)
    assert columns["ue"]["index"] == [None, 0, 1]
    assert columns["ue"]["values"]["position_error_m"] == [0.01, 0.01]
    assert columns["beams"]["keys"] == [None, key, key]
    (sent,) = columns["beams"]["tables"]
    assert (sent["key"], frames[sent["precoder"]["frame"]]) == (key, arrays[1])

    reply, frames = exchange(dealer, request("read", max_blocks=2, have=[key], topics=["truth"]))
    assert reply["blocks"]["columns"]["beams"] == {"keys": [key, key], "tables": []}
    truth = reply["topics"]["truth"]["columns"]
    assert truth["sequence"] == [3, 4]
    assert struct.unpack("<2d", frames[truth["values"]["rate_bps_hz"]["values"]["frame"]]) == (0.75, 1.0)

    exchange(dealer, request("stop"))
    assert not driver.tx_on
    assert exchange(dealer, request("read", max_blocks=1))[0]["error"]["kind"] == "not_started"


def test_the_manuals_example_runs(endpoint, capsys):
    page = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text("utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code.replace(hwif.DEFAULT_ENDPOINT, endpoint), {})
    assert capsys.readouterr().out == "[0, 1] [2, 2, 200] (0.0, 0.0)\n"


def test_malformed_messages_get_an_error_and_harm_nothing(dealer, driver):
    exchange(dealer, request("start", frame=FRAME, clock="lockstep"))
    exchange(dealer, request("set_tx", on=True))
    huge = {"dtype": "complex128", "shape": [1 << 40, 1 << 40], "frame": 1}
    for frames in (
        [b""],
        [b"\xc1"],
        [b"hello"],
        [b"\x91" * 5000],
        [b"\xdd\xff\xff\xff\xff"],
        [request("ping") + b"\0"],
        [msgpack.packb({"version": 1, "op": "stop"})],
        [request("reboot")],
        [request("set_tx", on=0)],
        [request("start", frame=FRAME, clock="fast")],
        [request("start", frame={"symbols": 20.0}, clock="lockstep")],
        [request("set_beams", beams={"tx": huge}), b"12345678"],
        [request("set_beams", beams={"tx": huge | {"dtype": "object", "shape": [1]}}), b"12345678"],
        [request("control", name="note", arguments={"x": msgpack.ExtType(1, b"")})],
        [request("ping", padding=bytes(300_000))],
        [request("ping"), *[b""] * 64],
    ):
        assert exchange(dealer, *frames)[0]["error"]["kind"] == "malformed", frames[0][:80]
    assert driver.tx_on
    assert exchange(dealer, request("read", max_blocks=1))[0]["blocks"]["columns"]["sequence"] == [0]


def test_an_oversized_frame_drops_that_connection_alone(dealer, driver, connect, endpoint):
    exchange(dealer, request("start", frame=FRAME, clock="lockstep"))
    dealer.send_multipart([request("ping"), bytes(5 << 20)])
    until(lambda: driver.clock is None)
    assert connect(endpoint).capabilities().name == "fake"


def test_a_silent_controller_is_told_why_it_lost_a_radiating_front_end(dealer, driver):
    driver.declared = Fake(radiates=True).declared
    exchange(dealer, request("start", frame=FRAME, clock="realtime"))
    exchange(dealer, request("set_tx", on=True))
    until(lambda: not driver.tx_on)
    error = exchange(dealer, request("set_tx", on=True))[0]["error"]
    assert error["kind"] == "link"
    assert "silent" in error["message"]


def test_a_watcher_that_never_listens_stalls_nobody(dealer, connect, endpoint):
    client = connect(endpoint)
    client.start(hwif.Frame(symbols=1000), "lockstep")
    for turn in range(60):
        dealer.send(request("watch", max_blocks=100))
        assert client.read(20, 0)[0].sequence == 20 * turn


def test_the_server_names_a_version_mismatch(dealer):
    reply, _ = exchange(dealer, msgpack.packb({"version": 2, "id": 3}))
    assert (reply["version"], reply["id"], reply["error"]["kind"]) == (1, 3, "version")


@pytest.mark.parametrize(
    ("replies", "words"),
    [
        ([{"version": 2}], r"version 2 .* version 1"),
        ([[1, 2]], "malformed"),
        ([{"version": 1, "id": None, "error": {"kind": "new", "message": "unreadable"}}], "unreadable"),
        ([{"version": 1, "id": 99, "si": None}, {"version": 1, "id": 1, "si": 5}], "si must be an array"),
    ],
)
def test_the_client_does_not_take_a_foreign_server_for_a_dead_link(socket, connect, replies, words):
    def answer():
        peer, _ = router.recv_multipart()
        for reply in replies:
            router.send_multipart([peer, msgpack.packb(reply)])

    router = socket(zmq.ROUTER)
    router.bind(ANY_PORT)
    client = connect(router.last_endpoint.decode())
    thread = threading.Thread(target=answer)
    thread.start()
    with pytest.raises(hwif.FrontEndError, match=words) as caught:
        client.si_estimate()
    thread.join()
    assert caught.type is hwif.FrontEndError
