import pytest

from twin.scenario import Scenario
from twin.session import Session
from twin.station.restarts import SinceRestart


def test_the_figures_since_a_restart_leave_out_what_came_before():
    scenario = Scenario(format=1, ue={"position_m": [-1.5, 5, 1]}, targets=[{"position_m": [1.2, 2.6, 1]}])
    figures, updates = SinceRestart(), []

    def run(count):
        updates.clear()
        while len(updates) < count:
            batch = session.step(max_blocks=1)
            figures.add(batch, session.controller)
            updates.extend(batch.updates)

    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        run(20)
        assert figures.report() is None
        session.controller.control("restart", {})
        run(12)
        report = figures.report()
        assert (report.blocks, report.tracks, session.report().blocks) == (12, 1, 32)
    assert report.sim_s == pytest.approx(12 / scenario.settings.frame.blocks_per_s)
    assert report.acquired_s == pytest.approx(
        next(update.block.time_s for update in updates if update.tracks)
    )
