"""A client behaves as the driver behind the server does."""

import dataclasses
import threading
import time

import numpy as np
import pytest

import hwif
from tests.hwif.fake import FRAME, Fake, beams, same, samples, served, until


def test_a_lockstep_run_is_the_same_through_the_wire(connect):
    def run(front_end):
        seen = [front_end.capabilities(), front_end.si_estimate(), front_end.start(FRAME, "lockstep")]
        seen += [front_end.set_beams(beams(0.5, 1), 2), front_end.set_beams(beams(0.2, 2), 5)]
        for count, on in ((1, False), (7, True), (300, True)):
            front_end.set_tx(on)
            seen += [front_end.read(count, 0), front_end.read_truth()]
        return seen

    drivers = Fake(), Fake()
    for driver in drivers:
        driver.si = np.asfortranarray(np.arange(64).reshape(8, 8) * 1j)
    client = connect(drivers[0])
    assert isinstance(client, hwif.TruthSource)
    assert same(run(client), run(drivers[1]))


def test_blocks_under_one_table_share_one_object(connect):
    class Copying(Fake):
        def block(self, sequence):
            block = super().block(sequence)
            return dataclasses.replace(block, beams=dataclasses.replace(block.beams))

    client = connect(Copying())
    client.start(FRAME, "lockstep")
    client.set_beams(beams())
    assert len({id(block.beams) for block in client.read(3, 0) + client.read(3, 0)}) == 1


def test_a_reused_id_or_buffer_never_shows_a_stale_table(connect):
    client = connect(Fake())
    client.start(FRAME, "lockstep")
    table = beams(1.0)
    # More tables than either end remembers.
    for block in range(40):
        table.precoder[:] = 1e-3 * block
        client.set_beams(table, block)
    assert [block.beams.precoder[0, 0] for block in client.read(40, 0)] == [1e-3 * n for n in range(40)]


def test_real_time_runs_on_between_reads_and_drops_the_oldest(connect):
    driver = Fake()
    client = connect(driver)
    client.start(FRAME, "realtime")
    until(lambda: driver.sequence > 70)
    blocks = client.read(1000, 10)
    first = blocks[0].sequence
    assert first > 10
    assert [block.sequence for block in blocks] == list(range(first, first + 50))
    assert np.array_equal(blocks[-1].samples, samples(first + 49))
    assert [truth.sequence for truth in client.read_truth()] == list(range(first, first + 50))


def test_a_read_waits_for_its_first_block_without_spinning(connect):
    driver = Fake()
    client = connect(driver)
    began = time.monotonic()
    client.start(dataclasses.replace(FRAME, blocks_per_s=2.0), "realtime")
    assert client.read(1, 30)[0].sequence == 0
    assert driver.reads < 200 * (time.monotonic() - began)
    client.start(dataclasses.replace(FRAME, blocks_per_s=1e-3), "realtime")
    assert client.read(1, 0.02) == client.read_truth() == []


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_the_end_of_a_stream_comes_after_its_last_block(connect, clock):
    driver = Fake()
    driver.length = 5
    client = connect(driver)
    client.start(FRAME, clock)
    client.set_tx(True)
    assert [client.read(1, 30)[0].sequence for _ in range(5)] == [0, 1, 2, 3, 4]
    for _ in range(2):
        with pytest.raises(EOFError, match="has ended"):
            client.read(1, 30)
        client.set_tx(True)
        assert not driver.tx_on
    client.start(FRAME, clock)
    assert client.read(1, 30)[0].sequence == 0


@pytest.mark.parametrize("kind", [hwif.FrontEndError, hwif.RefusedError, hwif.LinkError, EOFError])
def test_errors_keep_their_type(connect, kind):
    driver = Fake()
    client = connect(driver)
    client.start(FRAME, "lockstep")
    driver.error = kind("the cause")
    with pytest.raises(kind, match=r"^the cause$") as caught:
        client.read(1, 0)
    assert caught.type is kind


def test_controls_carry_plain_data_and_may_stop_the_stream(connect):
    driver = Fake()
    client = connect(driver)
    client.start(FRAME, "realtime")
    client.control("note", {"body": np.int64(1), "position_m": np.array([1.0, 2.0]), "on": True})
    assert driver.notes == [{"body": 1, "position_m": [1.0, 2.0], "on": True}]
    for name, arguments in (("absent", {}), ("note", {"code": print}), ("note", {1: 2})):
        with pytest.raises(hwif.RefusedError):
            client.control(name, arguments)
    assert client.read(1, 30)
    driver.declared = dataclasses.replace(driver.declared, name="changed")
    client.control("restart", {})
    assert client.capabilities().name == "changed"
    client.start(FRAME, "lockstep")
    assert client.read(1, 0)[0].sequence == 0


def test_calls_before_start_are_refused(connect):
    client = connect(Fake())
    for call in (lambda: client.set_tx(True), lambda: client.set_beams(beams()), lambda: client.read(1, 0)):
        with pytest.raises(hwif.RefusedError, match="Start"):
            call()
    client.stop()


def test_a_slow_driver_is_waited_for(connect):
    driver = Fake(radiates=True)
    client = connect(driver)
    client.start(FRAME, "realtime")
    client.set_tx(True)
    driver.delay_s = 1.0
    assert client.si_estimate() is None
    client.set_beams(beams())
    assert driver.tx_on


def test_a_late_reply_is_not_taken_for_the_next():
    class Stuck(Fake):
        def si_estimate(self):
            free.wait(30)
            return np.ones((8, 8), complex) * next(answers)

    free, answers = threading.Event(), iter((1, 2))
    with served(Stuck()) as server, hwif.Client(server.endpoint, timeout_s=0.3) as client:
        with pytest.raises(hwif.LinkError, match="no answer"):
            client.si_estimate()
        free.set()
        client._timeout_s = 30
        assert client.si_estimate()[0, 0] == 2


def test_the_largest_si_estimate_crosses_and_a_larger_is_named(connect):
    driver = Fake()
    client = connect(driver)
    row = np.arange(4096) * 1j
    driver.si = np.broadcast_to(row, (4096, 4096))
    assert np.array_equal(client.si_estimate(), driver.si)
    driver.si = np.broadcast_to(np.complex64(0), (8192, 8192))
    with pytest.raises(hwif.FrontEndError, match=r"SI estimate .* 384 MiB"):
        client.si_estimate()


def test_oversized_requests_are_refused_and_change_nothing(connect):
    client = connect(Fake())
    client.start(FRAME, "lockstep")
    with pytest.raises(hwif.RefusedError, match="64 MiB"):
        client.set_beams(dataclasses.replace(beams(), tx=np.broadcast_to(0j, (1 << 12, 1 << 12, 64))))
    with pytest.raises(hwif.RefusedError, match="header"):
        client.control("note", {"text": "x" * 300_000})
    with pytest.raises(hwif.RefusedError, match="4096"):
        client.read(10**9, 0)
    assert client.read(1, 0)[0].sequence == 0


def test_a_restarted_server_is_noticed_and_works_after_a_new_start():
    with served(Fake()) as server:
        client = hwif.Client(server.endpoint)
        client.start(FRAME, "lockstep")
        client.set_beams(beams(0.5))
    with client:
        with pytest.raises(hwif.LinkError):
            client.read(1, 0)
        with served(Fake(), server.endpoint):
            with pytest.raises(hwif.LinkError, match="not been started"):
                client.read(1, 0)
            client.start(FRAME, "lockstep")
            client.set_beams(beams(0.1))
            assert same(client.read(1, 0)[0].beams, beams(0.1))
    with pytest.raises(hwif.RefusedError, match="closed"):
        client.capabilities()


def test_a_watcher_sees_the_stream_and_never_drives_it(connect):
    driver = Fake()
    controller = connect(driver)
    watcher = connect(controller.endpoint)
    controller.start(FRAME, "lockstep")
    controller.set_beams(beams())
    assert watcher.read(10, 0) == []
    assert same(controller.read(4, 0), watcher.read(10, 30))
    assert same(controller.read_truth(), watcher.read_truth())
    controller.read(200, 0)
    assert [block.sequence for block in watcher.read(1000, 30)] == list(range(154, 204))
    assert watcher.capabilities().name == "fake"
    for call in (watcher.si_estimate, lambda: watcher.control("restart", {})):
        with pytest.raises(hwif.LinkError, match="Another controller"):
            call()
    with pytest.raises(hwif.RefusedError, match="Another controller"):
        watcher.set_tx(True)
    watcher.close()
    assert controller.read(1, 0)[0].sequence == 204


def test_a_watcher_is_told_when_the_stream_stops(connect):
    controller = connect(Fake())
    watcher = connect(controller.endpoint)
    for _ in range(2):
        controller.start(FRAME, "realtime")
        assert watcher.read(1, 30)
        controller.stop()
        with pytest.raises(hwif.RefusedError, match="Nothing is streaming"):
            until(lambda: not watcher.read(100, 30))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "5555",
        "127.0.0.1:5555",
        "ipc:///x",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:70000",
        "tcp://127.0.0.300:1",
    ],
)
def test_a_bad_endpoint_is_named(text):
    for make in (hwif.Client, lambda text: hwif.Server(Fake(), text)):
        with pytest.raises(hwif.EndpointError, match=repr(text)):
            make(text)


def test_a_taken_port_and_a_wildcard_client_are_named(connect):
    with pytest.raises(hwif.EndpointError, match="free port"):
        hwif.Server(Fake(), connect(Fake()).endpoint)
    with pytest.raises(ValueError, match="own host and port"):
        hwif.Client("tcp://127.0.0.1:*")
