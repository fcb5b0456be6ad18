"""The tables and the analyser, through their real controls against a running loop."""

import csv
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QGuiApplication, QIcon
from PySide6.QtWidgets import QFileDialog, QLineEdit

from gui.models.analyser import Trace, next_peak
from gui.models.store import Store
from gui.panels.samples import HeadroomPanel
from tests.station.rig import fdtwin_gui
from twin.node import NodeSection
from twin.station import Telemetry

TARGETS_M = [[1.2, 2.6, 1.0], [-0.6, 4.2, 1.4]]
SCENE = f"""
format = 1
[node]
symbol_rate_hz = 30e3
noise_figure_db = 10
[impairments]
full_scale_dbm = -15
[frame]
dwell = 1
blocks_per_s = 20
subcarriers = 32
spacing_hz = 15e6
[ue]
position_m = [-1.5, 5.0, 1.0]
[[targets]]
position_m = {TARGETS_M[0]}
[[targets]]
position_m = {TARGETS_M[1]}
"""


@pytest.fixture(scope="module")
def console(tmp_path_factory, console_on):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.station.rig.SCENARIO", SCENE)
        with fdtwin_gui(tmp_path_factory.mktemp("analyser"), "--no-window") as process:
            patch.undo()
            with console_on(process.endpoint) as console:
                yield console


@pytest.fixture
def show(console, wait):
    def shown(task, name):
        wait(lambda: len(console.link.store.tracks) == 2)
        console.choose_task(task)
        console.docks[name].raise_()
        panel = console.panels[name]
        wait(lambda: panel.on_show and len(list(panel.table()[1])) > 1)
        return panel

    return shown


@pytest.fixture
def click(qtbot):
    def clicked(widget, at=None):
        at = at or widget.rect().center()
        qtbot.mouseClick(widget, Qt.MouseButton.LeftButton, pos=at)

    return clicked


def test_a_click_on_a_row_chooses_the_track_that_the_spectra_follow(console, show, click, wait):
    panel, store = show("Review", "tracks"), console.link.store
    grid, second = panel.grid, store.tracks[1]
    assert [index.row() for index in grid.selectionModel().selectedRows()] == [0]
    places_m = [[float(grid.item(row, column).text()) for column in (1, 2, 3)] for row in range(2)]
    assert np.array(sorted(places_m)) == pytest.approx(np.array(sorted(TARGETS_M)), abs=0.15)
    swatch = grid.item(1, 0).icon().pixmap(8, QIcon.Mode.Selected).toImage()
    assert swatch.pixelColor(4, 4).name() == panel.theme[store.hues[second.id]]

    click(grid.viewport(), grid.visualItemRect(grid.item(1, 4)).center())
    assert store.chosen.id == second.id
    wait(lambda: f"follow track {second.id}" in panel.note.text())

    radio, places_m = NodeSection().radio(), np.array([track.position_m for track in store.tracks])
    steering = radio.tx.steering(places_m), radio.rx.steering(places_m)
    show("Signal", "doppler")
    wait(lambda: store.latest.spectra and np.diff(store.latest.spectra.music_db(*steering)) > 10)
    show("Review", "tracks")
    store.choose(store.tracks[0].id)
    wait(lambda: [index.row() for index in grid.selectionModel().selectedRows()] == [0])
    assert not grid.isColumnHidden(1)
    show("Operate", "tracks")
    wait(lambda: grid.horizontalHeader().length() <= grid.viewport().width())


def test_the_tables_are_copied_and_saved(console, show, click, wait, tmp_path):
    tracks, summary = show("Review", "tracks"), show("Review", "summary")
    click(tracks.copy_button)
    heading, *rows = (line.split("\t") for line in QGuiApplication.clipboard().text().splitlines())
    assert (heading[6], len(rows)) == ("SNR (dB)", 2)

    wait(lambda: summary.grid.item(2, 1).text().endswith(" mm"))
    click(summary.save_button)
    (dialog,) = (each for each in console.findChildren(QFileDialog) if each.isVisible())
    dialog.findChild(QLineEdit).setText(str(tmp_path / "run.csv"))
    dialog.accept()
    saved = dict(csv.reader((tmp_path / "run.csv").read_text().splitlines()))
    assert f"{float(saved['track_rmse_m']) * 1e3:.1f} mm" == summary.grid.item(2, 1).text()
    assert saved["reacquired_s"] == ""


def test_markers_are_placed_by_the_mouse_and_by_peak_search(show, click, wait):
    panel = show("Signal", "spectrum")
    wait(lambda: len(panel.lines["After"].points))
    at = panel.plot.canvas.mapFromScene(
        panel.plot.view.mapViewToScene(QPointF(97.5, panel.noise.points[0, 1]))
    )
    click(panel.plot.canvas.viewport(), at)
    ((trace, offset_hz, level_dbm),) = panel.markers()
    assert (trace, offset_hz) == ("Before", 97.5e6)
    assert level_dbm == panel.lines["Before"].points[22, 1]

    click(panel.delta)
    panel.marked.setCurrentText("Mark after")
    click(panel.search)
    reference, marker = panel.markers()
    assert reference[:2] == ("Before", 97.5e6)
    assert marker[2] == panel.lines["After"].points[:, 1].max()
    wait(lambda: "Δ to M2 after" in panel.numbers.text())
    click(panel.clear)
    assert not panel.markers()


def test_the_peak_hold_gathers_until_it_is_reset_and_the_key_hides_it(show, click, wait):
    panel = show("Signal", "spectrum")
    held, live = panel.holds["After"], panel.lines["After"]
    click(panel.hold)
    wait(lambda: len(held.points) and len(live.points) and (held.points > live.points).any())
    assert (held.points >= live.points).all()
    panel.redraw()
    click(panel.reset)
    panel.redraw()
    assert np.array_equal(held.points, live.points)
    wait(lambda: panel.legend.items)
    click(panel.legend, panel.legend.place_of("After").center())
    assert (held.hidden, live.hidden, panel.lines["Before"].hidden) == (True, True, False)
    click(panel.legend, panel.legend.place_of("After").center())


def test_the_chosen_chain_is_drawn_against_time_and_as_a_constellation(console, show, qtbot):
    panel = show("Signal", "samples")
    panel.redraw()
    qtbot.keyClick(panel.chain, Qt.Key.Key_Down)
    panel.redraw()
    samples, drawn = (
        console.link.store.latest.signal.samples[1],
        panel.i.points[:, 1] + 1j * panel.q.points[:, 1],
    )
    assert any(np.allclose(drawn * unit, samples, atol=0) for unit in (1e-3, 1e-6))
    qtbot.keyClick(panel.form, Qt.Key.Key_Down)
    panel.redraw()
    assert np.array_equal(panel.dots.points @ [1, 1j], drawn)
    assert not len(panel.i.points)


def test_the_headroom_holds_a_peak_and_tells_of_clipping(console, show, qtbot, click, wait):
    live = show("Signal", "headroom")
    wait(lambda: "dB left" in live.numbers.text() and console.link.store.latest.signal)
    assert all(room == pytest.approx(-15 - peak) for _, peak, _, room in live.table()[1])

    quiet = replace(console.link.store.latest.signal, peak_dbm=np.array([-40.0, -30.0]), clipped_blocks=0)
    panel = HeadroomPanel(SimpleNamespace(store=Store()))
    qtbot.addWidget(panel)

    def verdict(**changes):
        panel.store.absorb(Telemetry(signal=replace(quiet, **changes)), 0)
        panel.redraw()
        return panel.verdict.text()

    assert verdict(peak_dbm=np.array([-40.0, -15.1]), clipping=True).startswith("Clipping")
    assert np.nanmean(panel.bars["bad"].points[:, 0]) == pytest.approx(1)
    assert verdict(clipped_blocks=3).startswith("3 blocks have clipped")
    assert panel.numbers.text() == "Chain 1 has 15.0 dB left. Held: 0.1 dB."
    click(panel.reset)
    assert "declares no full scale" in verdict(full_scale_dbm=np.nan)
    assert panel.numbers.text() == "Chain 1 peaks at -30.0 dBm. Held: -30.0 dBm."


def test_an_average_is_of_watts_and_the_next_peak_is_a_lower_summit():
    trace = Trace()
    for watts in (1.0, 3.0):
        trace.add(10 * np.log10([watts]))
    assert trace.now(average=True) == pytest.approx(10 * np.log10([2.0]))
    levels = np.array([5.0, 0, 8, 9, 1, 3, 2])
    assert [next_peak(levels, start) for start in (3, 0, 5)] == [0, 5, 5]
