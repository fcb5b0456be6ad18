"""Zooming, hiding and reading the plots, on telemetry that the test makes up."""

from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, QRect, Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QApplication

from gui.models.maps import coordinates
from gui.models.time_axis import TimeAxis, thinned
from gui.panels import PlotPanel
from gui.plot import Plot
from hwif import Beams
from tests.gui.test_theme import contrast, luminance
from tests.station.rig import bare_station, rows
from twin.control.settings import DesignSection
from twin.station import Estimate, Status, Target
from twin.station.records import Timeline

STATUS = Status(tx_on=True, paused=True, blocks=1, elapsed_s=100.0, design=DesignSection().model_dump())
PLACES_M = {1: (1.2, 2.6, 1.0), 2: (-1.0, 4.6, 2.0)}
LEFT = Qt.MouseButton.LeftButton


@pytest.fixture(scope="module")
def opened(console_on, setup_of):
    times_s, si_w = np.linspace(0, 100, 10001), np.full(10001, 1e-7)
    si_w[1234] = 1e-1
    tracks = tuple(
        Target(key, np.array(at), np.zeros(3), 1e-4 * np.eye(3), 100.0, False) for key, at in PLACES_M.items()
    )
    gains = np.ones((4, 256, 2), complex)
    with bare_station() as server, console_on(server.endpoint) as console:
        server.post(
            status=STATUS,
            setup=setup_of(),
            beams=Beams(gains, np.ones((4, 2), complex), gains),
            estimate=Estimate(100.0, np.array([-1.5, 5, 1]), tracks, np.zeros((0, 3))),
            traces=rows(times_s, si_analog_w=si_w, noise_w=1e-12, peb_m=0.005, rate_bps_hz=9.0),
        )
        yield console, server


@pytest.fixture
def console(opened, wait):
    console = opened[0]
    wait(lambda: console.link.store.traces)
    console.reset_zoom()
    return console


def pixel(plot, across, up):
    return plot.canvas.mapFromScene(plot.view.mapViewToScene(QPointF(across, up)))


def wheel(plot, at, steps):
    viewport, none = plot.canvas.viewport(), (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier)
    places = QPointF(at), QPointF(viewport.mapToGlobal(at))
    event = QWheelEvent(*places, QPoint(), QPoint(0, 120 * steps), *none, Qt.ScrollPhase.NoScrollPhase, False)
    QApplication.sendEvent(viewport, event)


def click_entry(qtbot, panel, words):
    qtbot.mouseClick(panel.legend, LEFT, pos=panel.legend.place_of(words).center())


def test_charts_zoom_in_time_together_and_a_peak_of_one_block_is_drawn_in_full(console, wait):
    peb, si, rate = (console.panels[name] for name in ("peb", "si", "rate"))
    assert si.plot.view.viewRange()[1][1] < 0
    wheel(peb.plot, peb.plot.canvas.rect().center(), -8)
    since, until = peb.plot.view.viewRange()[0]
    assert since < -90
    assert si.plot.view.viewRange()[0] == rate.plot.view.viewRange()[0] == [since, until]
    line = next(item for series, item in si.items.items() if series.column == "si_analog_w")
    assert len(line.points) < 3100
    assert line.points[line.points[:, 1].argmax()] == pytest.approx([12.34 - 100, 20])
    assert si.plot.view.viewRange()[1][1] > 20
    console.reset_zoom()
    assert si.plot.view.viewRange()[0] == rate.plot.view.viewRange()[0] == [-15, 0]


def test_the_wheel_on_the_upright_axis_zooms_that_alone(console):
    plot = console.panels["si"].plot
    across, up = plot.view.viewRange()
    wheel(plot, QPoint(plot.overlay.x() - 8, plot.height() // 3), 3)
    console.panels["si"].redraw()
    assert plot.view.viewRange()[0] == across
    assert np.ptp(plot.view.viewRange()[1]) < np.ptp(up) / 2


def test_a_click_in_the_key_hides_a_trace_and_frees_the_axis(console, qtbot, wait):
    si = console.panels["si"]
    wait(lambda: si.legend.items)
    before, top = si.plot.overlay.grab().toImage(), si.plot.view.viewRange()[1][1]
    click_entry(qtbot, si, "After beams")
    wait(lambda: si.plot.view.viewRange()[1][1] < top - 20)
    assert "After beams" not in si.describe(-1, 0)
    click_entry(qtbot, si, "After beams")
    wait(lambda: si.plot.overlay.grab().toImage() == before)


@pytest.mark.parametrize("name", ["above", "close-up", "beams"])
def test_the_key_hides_marks_too(console, qtbot, wait, name):
    panel = console.panels[name]
    console.docks[name].raise_()
    wait(lambda: panel.legend.items and panel._written == panel._entries and getattr(panel, "map", True))
    qtbot.wait(50)
    before = panel.plot.overlay.grab().toImage()
    click_entry(qtbot, panel, "Track")
    assert panel.plot.overlay.grab().toImage() != before
    click_entry(qtbot, panel, "Track")
    assert panel.plot.overlay.grab().toImage() == before


def test_the_readout_never_lies_over_the_data(console, wait):
    for panel in (p for p in console.panels.values() if isinstance(p, PlotPanel) and p.on_show):
        plot = panel.plot
        plot.canvas.scene().sigMouseMoved.emit(plot.view.sceneBoundingRect().center())
        readout, data = (QRect(w.mapToGlobal(QPoint()), w.size()) for w in (plot.readout, plot.overlay))
        assert plot.readout.isVisible()
        assert not readout.intersects(data)
        assert console.geometry().contains(readout)


def test_the_maps_follow_the_chosen_track(console, wait):
    beams, area = console.panels["beams"], console.panels["area"]
    for name in ("beams", "area"):
        console.docks[name].raise_()
    area.reach.setCurrentText("Near the track")
    for track in (2, 1):
        console.link.store.choose(track)
        place = coordinates(np.array(PLACES_M[track]))
        wait(lambda at=place: area.map and area.map.cut.origin and np.allclose(area.map.cut.origin, at))
        wait(lambda at=place: beams.map and abs(beams.map.cut.held_at - at[0]) < 0.4)
        np.testing.assert_allclose(area._tracks[console.link.store.hues[track]].points, [[0, 0]])


def test_a_recording_has_its_own_seconds_and_a_click_goes_there(console, opened, qtbot, wait, monkeypatch):
    gone, plot = [], console.panels["rate"].plot
    monkeypatch.setattr(console.link, "go_to", gone.append)
    opened[1].post(status=replace(STATUS, source="recording"), timeline=Timeline(0.0, 200.0, 200.0))
    wait(lambda: plot.view.viewRange()[0] == pytest.approx([85, 100]))
    assert plot.item.getAxis("bottom").labelText == "Time in the recording (s)"
    qtbot.mouseClick(plot.canvas.viewport(), LEFT, pos=pixel(plot, 90, 9))
    wait(lambda: gone)
    assert gone == [pytest.approx(90, abs=0.1)]
    opened[1].post(status=STATUS, timeline=None)
    wait(lambda: plot.view.viewRange()[0] == [-15, 0])


def test_the_maps_stay_when_a_recording_has_ended_but_not_while_tx_is_off(console, opened, wait):
    beams = console.panels["beams"]
    console.docks["beams"].raise_()
    opened[1].post(status=replace(STATUS, tx_on=False))
    wait(lambda: beams.map is None)
    opened[1].post(status=replace(STATUS, tx_on=False, halted="Ended.", ended=True))
    wait(lambda: beams.map)
    opened[1].post(status=STATUS)


@pytest.mark.parametrize("ground", ["#fcffa4", "#3cc8f0", "#000004"])
def test_a_ring_shows_on_a_map_of_any_brightness(qtbot, ground):
    plot = Plot(lambda *_: "")
    qtbot.addWidget(plot)
    plot.overlay.theme = {"surface": ground}
    plot.frame((-1, 1), (-1, 1))
    plot.stroke("#3cc8f0", "ring", 15, rim=True).points = np.zeros((1, 2))
    plot.show()
    seen = luminance(plot.overlay.grab().toImage())
    assert (contrast(seen, np.median(seen)) > 4.5).sum() > 50


def test_thinning_keeps_every_peak_and_dip_at_its_time_and_a_gap_stays_one():
    times_s, values = np.arange(100_000.0), np.zeros(100_000)
    values[[17, 50_001, 99_998]], values[70_000:71_000] = (5, -3, 7), np.nan
    points = thinned(times_s, values)
    assert len(points) <= 3002
    assert points[np.abs(points[:, 1]) > 0].tolist() == [[17, 5], [50_001, -3], [99_998, 7]]
    assert np.isnan(points[:, 1]).any()


def test_a_zoom_in_a_recording_follows_the_playing_position_unless_panned_away():
    axis = TimeAxis()
    assert axis.span(15, 3.0, 0.0) == (0, 15)
    axis.chosen = (1.0, 4.0)
    assert axis.span(15, 4.5, 0.0) == pytest.approx((2.5, 5.5))
    axis.chosen = (0.0, 3.0)
    assert axis.span(15, 5.0, 0.0) == (0, 3)
    assert axis.span(15, 30.0, 0.0, jumps=1) == pytest.approx((28, 31))
    assert axis.span(15, 30.0, None, jumps=1) == (-15, 0)
