"""The socket, the buffer and the client, with the test in the controller's place."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import msgpack
import numpy as np
import pytest
import zmq

from hwif import Beams
from tests.station.rig import PATIENCE_S, bare_station, dead_endpoint, rows, until
from twin.errors import InputError
from twin.station import Event, StationClient, StationError, Status
from twin.station.buffer import TelemetryBuffer
from twin.station.protocol import TX_OFF, Command, Watch, loopback


def table(number):
    gains = np.full((4, 8, 2), 1j)
    return Beams(gains, np.ones((4, 2), complex), gains, id=number)


@pytest.fixture
def server():
    with bare_station() as server:
        yield server


@pytest.fixture
def client(server):
    with StationClient(server.endpoint, timeout_s=PATIENCE_S) as client:
        yield client


def test_a_newcomer_gets_the_past_and_then_only_what_is_new(server, client):
    server.post(status=Status(blocks=1), beams=table(7), events=Event(0, "one"), traces=rows([0.0], peb_m=1))
    server.post(events=Event(1, "two"), traces=rows([1.0], peb_m=2))
    first = client.watch(PATIENCE_S)
    assert [event.text for event in first.events] == ["one", "two"]
    assert first.traces["peb_m"].tolist() == [1, 2]
    np.testing.assert_array_equal(first.beams.tx, table(7).tx)

    server.post(status=Status(blocks=2), traces=rows([2.0], peb_m=3))
    second = until(lambda: (news := client.watch()) and news.status.blocks == 2 and news)
    assert second.traces["peb_m"].tolist() == [3]
    assert second.events == ()
    assert second.beams is first.beams


def test_beams_go_only_to_those_who_ask(server, client):
    server.post(status=Status(), beams=table(7))
    assert client.watch(PATIENCE_S, extras=()).beams is None
    assert client.wait_for(lambda news: news.beams, PATIENCE_S).beams.id == 7


def test_a_watcher_that_froze_misses_nothing_and_is_at_once_up_to_date(server, client):
    server.post(status=Status())
    client.watch(PATIENCE_S)
    for block in range(1, 2001):
        server.post(status=Status(blocks=block), beams=table(block), traces=rows([float(block)]))
    answers = []
    while client.latest.status.blocks < 2000:
        answers.append(client.watch(PATIENCE_S))
    assert len(answers) <= 2
    assert np.concatenate([a.traces["elapsed_s"] for a in answers if a.traces]).tolist() == [*range(1, 2001)]
    assert client.latest.beams.id == 2000


def test_the_board_keeps_a_bounded_past():
    buffer = TelemetryBuffer()
    for index in range(10_000):
        buffer.post([("traces", rows([float(index)])), ("events", Event(index, ""))])
    reply = buffer.reply(Watch())
    assert len(reply.tables["traces"].rows) == 2 * 60 * 50
    assert len(reply.news.events) < 1000
    assert reply.news.events[-1].elapsed_s == 9999


def test_a_client_follows_a_station_that_is_started_again():
    with bare_station() as first, StationClient(first.endpoint) as client:
        first.post(status=Status(scenario="first"), beams=table(1))
        client.wait_for(lambda news: news.beams, PATIENCE_S)
        first.close()
        with bare_station(first.endpoint) as second:
            second.post(status=Status(scenario="second"))
            assert client.wait_for(lambda news: news.status.scenario == "second", PATIENCE_S).beams is None


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"\xc1 not msgpack", "cannot read"),
        (msgpack.packb({"version": 1, "op": "capabilities"}), "front end"),
        (msgpack.packb({"version": 1, "station": 99}), "version 99"),
        (msgpack.packb({"version": 1, "station": 1, "body": {"watch": {"have": 3}}}), "have"),
        (msgpack.packb({"version": 1, "station": 1, "body": {}}), "nothing"),
    ],
)
def test_a_malformed_request_is_refused_and_harms_nothing(server, client, frame, reason):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 1000 * PATIENCE_S
        socket.connect(server.endpoint)
        socket.send(frame)
        assert reason in msgpack.unpackb(socket.recv())["body"]["refusal"]
    server.post(status=Status(blocks=5))
    assert client.watch(PATIENCE_S).status.blocks == 5


def test_a_refusal_reaches_the_caller(server, client):
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(client.move, "ue", np.array([1.0, 2.0, 3.0]))
        until(
            lambda: (
                server.dispatch(lambda command, _: f"no {command.arguments['arguments']}") or answer.done()
            )
        )
    with pytest.raises(StationError, match=r"no .*\[1.0, 2.0, 3.0\]"):
        answer.result()


def test_tx_off_goes_first_and_voids_a_tx_on_that_was_waiting(server, client):
    heard = []
    with ThreadPoolExecutor(3) as pool:
        answers = []
        for command in (client.reacquire, partial(client.set_tx, True), partial(client.set_tx, False)):
            answers.append(pool.submit(command))
            until(lambda: len(server._commands) + len(server._stops) == len(answers))
        server.dispatch(lambda command, _: heard.append(command) or "")
    assert heard == [TX_OFF, Command("reacquire")]
    assert "TX stays off" in str(answers[1].exception())


def test_silence_is_an_error_that_names_the_endpoint():
    with dead_endpoint() as endpoint, StationClient(endpoint, timeout_s=0.05) as client:
        assert client.watch(0.05) is None
        with pytest.raises(StationError, match=endpoint):
            client.set_tx(False)
        with pytest.raises(TimeoutError, match="does not answer"):
            client.wait_for(bool, 0.05)


def test_unusable_endpoints_are_bad_input(server):
    with pytest.raises(InputError, match="loopback"):
        loopback("tcp://*:*", bind=True)
    with pytest.raises(InputError, match="not an endpoint"):
        loopback("5556", bind=False)
    with pytest.raises(InputError, match="another port"), bare_station(server.endpoint):
        pass
