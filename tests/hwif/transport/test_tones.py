"""Wide frames: what is refused, and that no peer gets blocks that it would misread."""

import contextlib
import threading
from dataclasses import replace

import msgpack
import numpy as np
import pytest
import zmq

import hwif
from hwif.transport.codec import codec
from hwif.transport.wire import REPLY, Writer
from tests.hwif.fake import ANY_PORT, FRAME, Fake, beams, capabilities, same, served

OFFER = {"max_subcarriers": 4096, "max_bandwidth_hz": 2e9}
WIDE = replace(FRAME, subcarriers=8, spacing_hz=1e6)


class Wide(Fake):
    def __init__(self):
        super().__init__(**OFFER)

    def block(self, sequence):
        block = super().block(sequence)
        if not self.frame.tone_axis:
            return block
        tones = np.arange(1, 1 + self.frame.subcarriers, dtype=np.float32)
        samples, symbols = block.samples[..., None] * tones, block.symbols[:, None] * tones
        return replace(block, samples=samples, symbols=symbols)


@contextlib.contextmanager
def plain_client(endpoint):
    """Sends only the keys that it is given."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 20_000
        socket.connect(endpoint)

        def call(op, **fields):
            socket.send(msgpack.packb({"version": 1, "id": 1, "op": op, **fields}))
            return msgpack.unpackb(socket.recv_multipart()[0])

        yield call


@pytest.mark.parametrize(
    ("offer", "changes", "reason"),
    [
        ({}, {}, "only a single carrier"),
        (OFFER, {"subcarriers": 0}, "0 subcarriers"),
        (OFFER, {"subcarriers": 2.5}, "whole number"),
        (OFFER | {"max_subcarriers": 4}, {}, "Use 1 to 4"),
        (OFFER, {"spacing_hz": 0.0}, "spacing_hz is 0"),
        (OFFER, {"spacing_hz": -1e6}, "spacing_hz is -1"),
        (OFFER, {"spacing_hz": np.nan}, "spacing_hz is nan"),
        (OFFER, {"spacing_hz": 2.6e8}, "2080 MHz, above .* 2000 MHz"),
        (OFFER, {"subcarriers": 4096, "spacing_hz": 2e5, "symbols": 1000}, "93.8 MiB of memory.* 64 MiB"),
    ],
)
def test_a_frame_is_refused_by_name(offer, changes, reason):
    with pytest.raises(hwif.RefusedError, match=reason):
        hwif.check_frame(capabilities(**offer), replace(WIDE, **changes), "lockstep")


def test_impossible_offers_are_named():
    rx = capabilities().rx
    for changes, name in [
        ({"max_subcarriers": 0}, "max_subcarriers"),
        ({"max_subcarriers": 64}, "max_bandwidth_hz is 0"),
        ({"max_subcarriers": 64, "max_bandwidth_hz": 2.0}, "not gigahertz"),
        ({"tolerances": hwif.Tolerances(chain_delay_s=2.0)}, "chain_delay_s .*seconds"),
        ({"rx": replace(rx, feed_delay_s=np.zeros(3))}, "rx.feed_delay_s .* 8 floats"),
        ({"rx": replace(rx, feed_delay_s=np.full(8, np.nan))}, "rx.feed_delay_s holds NaN"),
    ]:
        with pytest.raises(hwif.FrontEndError, match=name):
            hwif.check_capabilities(replace(capabilities(), **changes))


def test_wide_blocks_reach_the_controller_and_a_watcher_exactly():
    driver = Wide()
    driver.declared = replace(driver.declared, rx=replace(driver.declared.rx, feed_delay_s=np.full(8, 1e-10)))
    with (
        served(driver) as server,
        hwif.Client(server.endpoint, connect_timeout_s=20) as client,
        hwif.Client(server.endpoint, connect_timeout_s=20) as watcher,
    ):
        assert same(client.capabilities(), driver.declared)
        client.start(WIDE, "lockstep")
        client.set_beams(beams())
        client.set_tx(True)
        assert watcher.read(3, 0.0) == []
        blocks = client.read(3, 1.0)
        assert driver.frame == WIDE
        assert blocks[0].samples.shape == (2, 20, 8)
        assert same(blocks, [driver.block(n) for n in range(3)])
        assert same(watcher.read(3, 1.0), blocks)


def test_a_read_counts_the_tones_in_its_size():
    with served(Wide()) as server, hwif.Client(server.endpoint, connect_timeout_s=20) as client:
        client.start(replace(WIDE, symbols=200, subcarriers=128), "lockstep")
        with pytest.raises(hwif.RefusedError, match=f"can carry {2**26 // (3 * 200 * 128 * 8)} "):
            client.read(110, 1.0)


def test_a_narrow_block_that_no_message_holds_is_refused_at_the_start():
    driver = Fake()
    rx = hwif.Panel(np.arange(1.0, 601)[:, None] * [-1e-3, 0, 0], 600, "fda")
    driver.declared = replace(driver.declared, rx=rx)
    with served(driver) as server, hwif.Client(server.endpoint, connect_timeout_s=20) as client:
        with pytest.raises(hwif.RefusedError, match="a message holds 384 MiB"):
            client.start(replace(FRAME, symbols=100_000, blocks_per_s=1.0), "lockstep")
        assert driver.clock is None


def test_a_driver_that_ignores_the_tones_is_stopped():
    driver = Fake(**OFFER)
    with served(driver) as server, hwif.Client(server.endpoint, connect_timeout_s=20) as client:
        client.start(WIDE, "lockstep")
        with pytest.raises(hwif.FrontEndError, match=r"not \(\(2, 20, 8\), \(20, 8\)\)"):
            client.read(1, 1.0)
        assert driver.clock is None


def test_a_watcher_that_knows_no_tones_is_refused_only_while_they_stream():
    with (
        served(Wide()) as server,
        hwif.Client(server.endpoint, connect_timeout_s=20) as client,
        plain_client(server.endpoint) as early,
        plain_client(server.endpoint) as late,
    ):
        client.start(FRAME, "lockstep")
        assert early("watch", max_blocks=1)["blocks"]["count"] == 0
        client.start(WIDE, "lockstep")
        client.read(2, 1.0)
        for watcher in (early, late, early):
            error = watcher("watch", max_blocks=1)["error"]
            assert error["kind"] == "refused"
            assert "8 subcarriers" in error["message"]
        assert len(client.read(1, 1.0)) == 1
        client.start(FRAME, "lockstep")
        client.read(1, 1.0)
        assert early("watch", max_blocks=1)["blocks"]["columns"]["samples"]["shape"] == [1, 2, 20]


def test_a_server_that_knows_no_tones_is_never_asked_to_start_them():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind(ANY_PORT)
        asked, done = [], threading.Event()

        def answer():
            while not done.is_set():
                if socket.poll(10):
                    peer, header, *_ = socket.recv_multipart()
                    request, writer = msgpack.unpackb(header), Writer(REPLY)
                    asked.append(request["op"])
                    declared = codec(hwif.Capabilities).write(capabilities(), writer, "")
                    for key in OFFER:
                        del declared[key]
                    reply = {"id": request["id"], "capabilities": declared, "sequence": 0}
                    socket.send_multipart([peer, *writer.finish(reply)])

        thread = threading.Thread(target=answer)
        endpoint = socket.last_endpoint.decode()
        thread.start()
        try:
            with hwif.Client(endpoint, connect_timeout_s=20) as client:
                with pytest.raises(hwif.RefusedError, match="only a single carrier"):
                    client.start(WIDE, "lockstep")
                assert "start" not in asked
                assert client.start(FRAME, "lockstep") == 0
        finally:
            done.set()
            thread.join()
