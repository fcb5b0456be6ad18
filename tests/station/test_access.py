"""Who may use a station's port, and terminals that misbehave."""

import os
import stat
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from tests.station.rig import PATIENCE_S, bare_station, dead_endpoint, until
from twin.cli.app import app
from twin.station import Event, StationClient, StationError, Status, terminal
from twin.station.protocol import TX_OFF

posix = pytest.mark.skipif(sys.platform == "win32", reason="modes and pipes differ")


@pytest.fixture(autouse=True)
def move_home(tmp_path, monkeypatch):
    def moved(name):
        for variable in ("HOME", "USERPROFILE"):
            monkeypatch.setenv(variable, str(tmp_path / name))

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "owner").mkdir()
    moved("owner")
    return moved


@pytest.mark.parametrize("guess", ["", "a wrong secret, und nicht ASCII: ü"])
def test_a_stranger_can_neither_watch_nor_steer(move_home, monkeypatch, guess):
    with bare_station() as server, StationClient(server.endpoint) as client:
        server.post(status=Status())
        move_home("stranger")
        monkeypatch.setenv("FDTWIN_STATION_SECRET", guess)
        for attempt in (lambda: client.watch(PATIENCE_S), lambda: client.set_tx(True), client.shut_down):
            with pytest.raises(StationError, match="only the account that started it"):
                attempt()
        server.dispatch(lambda command, _: pytest.fail(f"{command} got through"))
        result = CliRunner().invoke(app, ["gui", "--attach", server.endpoint, "--no-window"])
        assert result.exit_code == 2
        assert "only the account" in result.stderr


@posix
@pytest.mark.parametrize("home", ["owner", "missing"])
def test_the_secret_is_private_new_each_time_and_gone_afterwards(tmp_path, move_home, home):
    move_home(home)
    found = []
    for _ in range(2):
        with (
            bare_station() as server,
            StationClient(server.endpoint.replace("127.0.0.1", "localhost")) as client,
        ):
            (file,) = tmp_path.rglob("*.secret")
            assert [stat.S_IMODE(path.stat().st_mode) for path in (file, file.parent)] == [0o600, 0o700]
            found.append(file.read_text())
            assert client.watch(PATIENCE_S).run
    assert found[0] != found[1]
    assert not file.exists()


def test_a_command_given_before_the_station_runs_is_carried_out_once():
    with dead_endpoint() as endpoint:
        pass
    heard = []
    with StationClient(endpoint, timeout_s=PATIENCE_S) as client, ThreadPoolExecutor(1) as pool:
        answer = pool.submit(client.set_tx, False)
        assert client.watch(0.2) is None
        with bare_station(endpoint) as server:
            until(lambda: server.dispatch(lambda command, _: heard.append(command) or "") or answer.done())
            assert client.watch(PATIENCE_S).run
    assert (answer.result(), heard) == (None, [TX_OFF])


@posix
@pytest.mark.parametrize("fault", ["stopped", "broken", "absent"])
def test_the_terminal_view_ends_on_time_whatever_becomes_of_its_output(monkeypatch, fault):
    reading, writing = os.pipe()
    with bare_station() as server, open(reading, "rb") as reader, open(writing, "w") as stream:
        if fault == "broken":
            reader.close()
        monkeypatch.setattr(sys, "stdout", None if fault == "absent" else stream)
        # More than a pipe holds.
        server.post(status=Status(blocks=1), events=Event(0, "x" * 200_000))
        stop = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            shown = pool.submit(terminal.show, server.endpoint, stop, 0.2)
            try:
                assert shown.exception(PATIENCE_S) is None
            finally:
                reader.close()
