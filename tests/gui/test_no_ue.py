"""A node that serves nobody: the report, the log and the console give no rate, and say why."""

import csv
from dataclasses import replace

import numpy as np

from tests.station.rig import bare_station
from twin.scenario import Session, load
from twin.station import Design, Setup, Status
from twin.station.aggregator import Aggregator

PLANAR = {"node.tx.columns": 4, "node.tx.rows": 8, "node.rx.columns": 2, "node.rx.rows": 4}


def test_nothing_shows_a_rate_without_a_ue(tmp_path, open_console, wait):
    scenario, aggregator = load("empty", PLANAR | {"ue.present": False}), Aggregator()
    with Session(scenario.twin(), scenario.settings, "lockstep", log=tmp_path / "log.csv") as session:
        batches = [session.step() for _ in range(4)]
        controller, volume = session.controller, ((1.5, 6.0), (40.0, 90.0), (30.0, 150.0))
        aggregator.begin(Setup(controller.capabilities, controller.frame, *volume))
        report = session.report(load("lab").expect)
    assert report.blocks > 0
    assert report.rate_bps_hz is None
    assert any(text.startswith("rate_bps_hz was not measured: there was no UE") for text in report.unmet)
    with (tmp_path / "log.csv").open() as file:
        assert {row["rate_bps_hz"] for row in csv.DictReader(file)} == {""}

    for batch in batches:
        aggregator.add(batch, scenario.design, 0.01)
    status = Status(state="searching", tx_on=True, paused=True, blocks=4, design={"max_peb_m": 0.01})
    design = Design("warm start", 5.0, 14.0, 0.01, True, (), np.array([[13.0, 0.02], [14.0, 0.01]]))
    posts = [
        *aggregator.take(),
        ("design", design),
        ("status", replace(status, elapsed_s=aggregator.elapsed_s)),
    ]
    with bare_station() as server:
        server._buffer.post(posts)
        console = open_console(server.endpoint)
        _, value, note = console.headline.tiles[3]
        wait(lambda: note.text() == "no UE reports" and "no rate" in console.panels["rate"].veil.text())
        wait(
            lambda: "UE" in console.panels["above"].shown and console.panels["redesign"].describe(2, 0) != "—"
        )
        assert value.text() == "—"
        assert not len(console.panels["above"].shown["UE"])
        assert console.panels["redesign"].describe(2, 0) == "2: 10.0 mm"
