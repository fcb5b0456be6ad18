"""In real time only progress keeps TX on, and the server says who did what."""

import logging

import msgpack
import pytest
import zmq

import hwif.transport.service
import hwif.transport.watchdog
from hwif.transport.messages import MAX_WAIT_S
from tests.hwif.fake import FRAME, Fake, served, until

STALL_S = 0.3


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr("hwif.transport.service.STALL_S", STALL_S)
    monkeypatch.setattr("hwif.transport.watchdog.STALL_S", STALL_S)


def transmit(client, clock="realtime", frame=FRAME):
    client.start(frame, clock)
    client.set_tx(True)
    return client


def test_the_limit_leaves_room_within_the_promise():
    assert hwif.transport.watchdog.STALL_S + MAX_WAIT_S < 1.5


@pytest.mark.parametrize(
    "lacking", ["hwif.transport.service", "hwif.transport.watchdog"], ids=["old server", "old client"]
)
def test_either_end_alone_switches_tx_off_for_a_stall(connect, hasty, monkeypatch, lacking):
    monkeypatch.setattr(f"{lacking}.STALL_S", 1e4)
    driver = Fake()
    client = transmit(connect(driver))
    until(lambda: not driver.tx_on)
    until(lambda: any(block.symbols.any() for block in client.read(1000, 1)))


def test_pings_do_not_keep_tx_on(hasty):
    driver = Fake()
    with served(driver) as server, zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(server.endpoint)

        def call(op, **fields):
            socket.send(msgpack.packb({"version": 1, "id": 1, "op": op, **fields}))
            return "error" not in msgpack.unpackb(socket.recv_multipart()[0])

        assert call("start", frame=vars(FRAME), clock="realtime")
        assert call("set_tx", on=True)
        until(lambda: call("ping") and not driver.tx_on)


def test_tx_off_during_a_stall_outlasts_it(connect, hasty):
    driver = Fake()
    client = transmit(connect(driver))
    until(lambda: not driver.tx_on)
    driver.set_tx = (switched := []).append
    client.set_tx(False)
    client.read(1, 0)
    assert set(switched) == {False}


def test_neither_waiting_for_a_slow_block_nor_a_pause_in_lockstep_is_a_stall(connect):
    slow, paused = Fake(), Fake()
    transmit(lockstep := connect(paused), "lockstep")
    client = transmit(connect(slow), frame=hwif.Frame(20, 2, 5, blocks_per_s=0.7))
    slow.set_tx = paused.set_tx = (switched := []).append
    assert client.read(1, 30)
    assert lockstep.read(1, 0)
    assert switched == []


def test_the_log_tells_of_controllers_and_of_tx(connect, hasty, monkeypatch, caplog):
    monkeypatch.setattr("hwif.transport.watchdog.STALL_S", 1e4)
    caplog.set_level(logging.INFO, "hwif.transport.server")
    driver = Fake()
    client = transmit(connect(driver))
    until(lambda: not driver.tx_on)
    monkeypatch.setattr("hwif.transport.service.STALL_S", 1e4)
    client.read(1, 0)
    client.close()
    until(lambda: len(caplog.messages) >= 6)
    assert caplog.messages == [
        "Controller 1 connected, and started a realtime stream.",
        "TX on: the controller asked for it.",
        "TX off: the controller made no progress for 1 s.",
        "TX on: the controller went on.",
        "TX off: the controller stopped.",
        "Controller 1 left. The front end is free.",
    ]


def test_tx_is_off_before_a_failure_is_logged(connect):
    driver, seen = Fake(), []
    client = transmit(connect(driver), "lockstep")
    handler = logging.Handler()
    handler.emit = lambda record: seen.append(driver.tx_on)
    logging.getLogger("hwif.transport.server").addHandler(handler)
    try:
        driver.error = hwif.FrontEndError("Too hot.")
        with pytest.raises(hwif.FrontEndError):
            client.read(1, 0)
    finally:
        logging.getLogger("hwif.transport.server").removeHandler(handler)
    assert set(seen) == {False}
