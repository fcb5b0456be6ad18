import dataclasses
import os

import pytest
import zmq

import hwif
from tests.hwif.fake import ANY_PORT, FRAME, Fake, served


def pair(folder):
    return [hwif.load_keys(path) for path in hwif.make_keys(folder)]


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "localhost.example"])
def test_binding_beyond_loopback_is_refused(host, monkeypatch):
    # Should the guard break, the test still opens nothing.
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("the server went on to bind"))
    with pytest.raises(hwif.EndpointError, match="CURVE keys"):
        hwif.Server(Fake(), f"tcp://{host}:5555")


def test_only_the_matching_client_gets_in(tmp_path, connect):
    server_keys, client_keys = pair(tmp_path / "ours")
    _, stranger = pair(tmp_path / "theirs")
    driver = Fake()
    with served(driver, keys=server_keys) as server:
        unknown = dataclasses.replace(stranger, peers=client_keys.peers)
        for keys in (None, stranger, unknown):
            with pytest.raises(hwif.FrontEndError, match="keys"):
                connect(server.endpoint, keys).start(FRAME, "lockstep")
        assert driver.clock is None
        client = connect(server.endpoint, client_keys)
        client.start(dataclasses.replace(FRAME, symbols=1000), "lockstep")
        # Large enough to fill a frame to its limit.
        assert len(client.read(300, 0)) == 300


def test_a_client_with_keys_does_not_talk_in_the_clear(tmp_path, connect):
    with pytest.raises(hwif.FrontEndError, match="keys"):
        connect(Fake(), pair(tmp_path)[1]).capabilities()


def test_each_end_needs_its_own_file(tmp_path):
    server_keys, client_keys = pair(tmp_path)
    with pytest.raises(hwif.KeyFileError, match=r"client\.key"):
        hwif.Client(keys=server_keys)
    with pytest.raises(hwif.KeyFileError, match=r"server\.key"):
        hwif.Server(Fake(), ANY_PORT, keys=client_keys)


def test_keys_are_private_and_never_overwritten(tmp_path):
    server, client = hwif.make_keys(tmp_path)
    keys = hwif.load_keys(client)
    assert keys.secret not in repr(keys)
    assert os.name == "nt" or client.stat().st_mode & 0o077 == 0
    server.unlink()
    with pytest.raises(hwif.KeyFileError, match="never overwritten"):
        hwif.make_keys(tmp_path)
    assert hwif.load_keys(client) == keys
    assert not server.exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_key_file_survives_an_editor(tmp_path, encoding):
    path, _ = hwif.make_keys(tmp_path)
    keys = hwif.load_keys(path)
    path.write_text("# café\n" + path.read_text(), encoding, newline="\r\n")
    assert hwif.load_keys(path) == keys


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("version = 1", "version = 2"),
        ('secret = "', 'secret = "é'),
        ("peers", "peer"),
        ("=", ""),
        ("#", "#" * 70_000),
    ],
    ids=["version", "secret", "peers", "syntax", "size"],
)
def test_a_damaged_key_file_is_named(tmp_path, old, new):
    path, _ = hwif.make_keys(tmp_path)
    path.write_text(path.read_text().replace(old, new), "utf-8")
    with pytest.raises(hwif.KeyFileError, match=r"server\.key.*make new keys"):
        hwif.load_keys(path)
