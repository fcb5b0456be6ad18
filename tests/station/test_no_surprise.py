"""Neither a restart, a saved scenario, a stall nor a reconnection undoes what the operator chose."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from hwif import Client
from tests.station.rig import PATIENCE_S, radio_at, until
from twin.scenario import load
from twin.station import StationClient
from twin.station.service import Station
from twin.station.source import Source
from twin.station.tx_gate import TxGate


@contextmanager
def running(radio, *events):
    changes = [{"time_s": time_s, "kind": "set", "design": {"max_power_dbm": dbm}} for time_s, dbm in events]
    source, stop = Source.remote(load("empty", {"events": changes}), radio.endpoint), threading.Event()
    with Station() as station, ThreadPoolExecutor(1) as pool, StationClient(station.endpoint) as client:
        pool.submit(station.run, source, stop)
        client.off_waiting = station._server.off_waiting
        try:
            when(client, lambda status: status.tx == "on")
            yield client
        finally:
            stop.set()


def when(client, condition):
    return client.wait_for(lambda news: condition(news.status), PATIENCE_S, extras=()).status


def test_a_restart_raises_no_power_and_a_saved_scenario_keeps_the_cap(tmp_path):
    with radio_at() as radio, running(radio, (1e6, 24), (0.1, 0)) as client:
        when(client, lambda status: status.design["max_power_dbm"] == 0 and not status.pending)
        radio.powers_w.clear()
        client.restart()
        until(lambda: radio.switched.count(True) > 1 and radio.powers_w)
        assert max(radio.powers_w) <= 1.001e-3
        client.configure(max_power_dbm=-5)
        client.save_scenario(tmp_path / "a.toml")
    saved = load(tmp_path / "a.toml")
    assert [event.design["max_power_dbm"] for event in saved.events] == [-5, -5]


@pytest.mark.parametrize("outage", [False, True], ids=["stall", "lost link"])
def test_a_waiting_off_is_obeyed_before_tx_comes_back(monkeypatch, outage):
    held, freed = threading.Event(), threading.Event()
    owner, name = (Client, "capabilities") if outage else (TxGate, "read_truth")
    call = getattr(owner, name)

    def hold(front_end):
        held.set()
        assert freed.wait(PATIENCE_S)
        return call(front_end)

    with ExitStack() as serving, ThreadPoolExecutor(1) as pool:
        radio = serving.enter_context(radio_at())
        with running(radio) as client:
            monkeypatch.setattr(owner, name, hold)
            if outage:
                serving.close()
                radio = serving.enter_context(radio_at(radio.endpoint))
            assert held.wait(PATIENCE_S)
            until(lambda: outage or not radio.switched[-1])
            radio.switched.clear()
            off = pool.submit(client.set_tx, False)
            until(client.off_waiting)
            freed.set()
            off.result(PATIENCE_S)
            when(client, lambda status: status.tx == "off")
    assert True not in radio.switched
