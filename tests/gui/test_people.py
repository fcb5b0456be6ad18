"""The console on people, with telemetry from a short run in lockstep."""

from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import QPointF, QSettings, Qt
from PySide6.QtWidgets import QTabBar

from gui.models.spectrogram import levelled_db, spectrogram
from hwif import Truth
from tests.independent_room import Furnished, Walker
from tests.station.rig import bare_station
from twin.scenario import Session, load
from twin.station import MicroDoppler, Setup, Status
from twin.station.aggregator import Aggregator
from twin.station.protocol import MICRO_DOPPLER

MEASURED_M = np.array([[-3.1, 2.9], [-0.4, 7.1], [-1.1, 2.1]])
ROOM = {"room_m": np.array([[-3.0, 3], [-0.5, 7], [-1, 2]]), "furniture_m": np.array([[2.0, 6, 0]])}
# One comes straight towards the node at 1 m/s, and the other goes straight away.
WALKS = ([[0, -1.5, 4.8], [2, -0.9, 2.89]], [[0, 0.7, 2.0], [2, 1.36, 3.89]])


@pytest.fixture(scope="module")
def posts():
    front_end, aggregator = Furnished(*(Walker(walk, seed) for seed, walk in enumerate(WALKS))), Aggregator()
    keys = {"sensing.target_model": "person", "sensing.room_m": MEASURED_M.tolist()}
    settings, items = load("wideband", keys).settings, []
    with Session(front_end, settings, "lockstep") as session:
        while session.sim_s < 0.8:
            batch, controller = session.step(), session.controller
            if not items:
                volume = (1.5, 6.0), (40.0, 90.0), (30.0, 150.0)
                aggregator.begin(Setup(controller.capabilities, controller.frame, *volume, True, MEASURED_M))
            truths = [Truth(truth.sequence, {**truth.values, **ROOM}) for truth in batch.truths]
            aggregator.add(replace(batch, truths=truths), settings.design, 0.02, True, controller.radio)
            items += aggregator.take()
    design = settings.design.model_dump(mode="json")
    status = Status(state="tracking", tx_on=True, paused=True, blocks=40, design=design)
    return [*items, ("status", replace(status, elapsed_s=aggregator.elapsed_s))]


@pytest.fixture
def server(posts):
    with bare_station() as server:
        server._buffer.post(posts)
        yield server


def test_the_room_and_its_people_are_drawn_and_no_designer_is_claimed(server, open_console, wait):
    console = open_console(server.endpoint)
    room, limits = console.panels["above"], console.panels["limits"]
    wait(lambda: room.shown.get("track 2 outline") is not None and console.headline.tiles[2][1].text() != "—")
    for name, box in (("measured walls", MEASURED_M), ("true walls", ROOM["room_m"])):
        corners = room.items[name].points
        np.testing.assert_array_equal(np.c_[corners.min(0), corners.max(0)], box[:2])
    assert room.items["furniture"].points.tolist() == [[2, 6]]
    (left, right), (near, far) = room.plot.view.viewRange()
    assert left < -3.1 < 3 < right
    assert near < -0.5 < 7.1 < far
    assert min(right - left - 6.1, far - near - 7.6) < 1
    for track, hue in zip(console.link.store.tracks, ("track", "track 2"), strict=True):
        outline, cells = (
            room.items[f"{hue} {part}"].points - track.position_m[:2] for part in ("outline", "detection")
        )
        assert 0.1 < np.nanmax(np.hypot(*outline.T)) < 0.6
        assert np.median(np.hypot(*cells.T)) < 0.5

    name, value, _ = console.headline.tiles[2]
    assert "PEB" not in name.text()
    assert value.property("tone") == "plain"
    assert not np.isfinite(console.link.store.traces["peb_m"]).any()
    assert console.link.store.truth_traces["error_m"][-1] < 0.3
    wait(lambda: limits.notes["max_peb_m"].text() == "unused")
    assert [limits.fields[key].isEnabled() for key in ("max_peb_m", "max_si_dbm")] == [False, True]
    assert not console.controls.commands["Redesign"].isEnabled()
    console.docks["redesign"].show()
    wait(lambda: "not used" in console.panels["redesign"].veil.text())


def test_the_spectrogram_is_of_the_track_that_was_clicked_or_listed(
    server, open_console, wait, qtbot, tmp_path
):
    console = open_console(server.endpoint)
    room, panel, store = console.panels["above"], console.panels["micro-doppler"], console.link.store

    def shows(track):
        if not (panel.shown and panel.track.currentData() == track.id):
            return False
        peak_m_s = panel.shown.rates_m_s[np.nanmean(panel.shown.power_db, 1).argmax()]
        return abs(peak_m_s - (1 if track.position_m[0] > 0 else -1)) < 0.4

    wait(lambda: store.tracks and shows(store.tracks[0]) and room.redraws)
    first, second = store.tracks
    where = room.plot.canvas.mapFromScene(room.plot.view.mapViewToScene(QPointF(*second.position_m[:2])))
    qtbot.mouseClick(room.plot.canvas.viewport(), Qt.MouseButton.LeftButton, pos=where)
    wait(lambda: shows(second))
    qtbot.keyClick(panel.track, Qt.Key.Key_Up)
    wait(lambda: shows(first))
    assert not panel.export(tmp_path / "walk.csv")
    assert np.isfinite(np.loadtxt(tmp_path / "walk.csv", delimiter=",", skiprows=1)).all()

    assert server._buffer.wanted(MICRO_DOPPLER)
    console.docks["range"].raise_()
    wait(lambda: not server._buffer.wanted(MICRO_DOPPLER))


def test_people_and_points_each_keep_their_own_layout(server, posts, open_console, wait, tmp_path):
    settings, setup = (
        QSettings(str(tmp_path / "console.ini"), QSettings.Format.IniFormat),
        dict(posts)["setup"],
    )
    first = open_console(server.endpoint, settings)
    wait(lambda: first.panels["micro-doppler"].on_show)
    assert first.panels["above"].height() > first.height() * 0.6
    assert (first.width(), first.height()) == (1366, 768)
    wait(lambda: sum(tabs.isVisible() for tabs in first.findChildren(QTabBar)) == 3)
    first.docks["events"].close()
    first.close()
    second = open_console(server.endpoint, settings)
    for people in (True, False, True):
        server.post(setup=replace(setup, people=people))
        wanted = {"micro-doppler": people, "music": not people, "events": not people}
        wait(lambda wanted=wanted: {name: second.panels[name].on_show for name in wanted} == wanted)


def test_a_spectrogram_bridges_one_lost_block_and_leaves_a_longer_gap_clear():
    spectra = [MicroDoppler(time_s, (4,), 0.5, np.full((1, 4), time_s)) for time_s in (1, 2, 4, 9)]
    found = spectrogram(spectra, 4, 9.0, 8.0, 1.0)
    np.testing.assert_array_equal(found.power_db[0], [1, 2, 2, 4, 4, np.nan, np.nan, 9, 9])
    assert found.rates_m_s.tolist() == [-1, -0.5, 0, 0.5]
    assert spectrogram(spectra, 5, 9.0, 8.0, 1.0) is None


def test_a_far_walker_is_as_bright_as_a_near_one_and_noise_stays_dark():
    power_db = np.repeat([[70.0, np.nan, 50, 1], [40, np.nan, 20, 0]], 50, axis=1)
    np.testing.assert_allclose(
        levelled_db(power_db, 40)[:, 25::50], [[0, np.nan, 0, -39], [-30, np.nan, -30, -40]]
    )
