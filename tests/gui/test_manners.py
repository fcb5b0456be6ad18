"""The window, on telemetry that the test makes up."""

import csv
import threading
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, QSettings, Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QFileDialog, QLabel, QLineEdit, QMessageBox

from gui.dialogs import ask_file
from gui.link import Link
from gui.models.maps import Mapper
from hwif import Beams
from tests.station.rig import bare_station, rows
from twin.control.settings import DesignSection
from twin.station import Estimate, Event, StationClient, Status
from twin.station.protocol import TX_OFF

STATUS = Status(state="tracking", tx_on=True, blocks=1, elapsed_s=3.0, design=DesignSection().model_dump())


def table():
    gains = np.ones((4, 256, 2), complex)
    return Beams(gains, np.ones((4, 2), complex), gains)


@pytest.fixture
def server(setup_of):
    with bare_station() as server:
        server.post(
            status=STATUS,
            setup=setup_of(),
            estimate=Estimate(3.0, np.array([-1.5, 5, 1]), (), np.zeros((0, 3))),
            traces=rows(
                [0.0, 1.0, 2.0, 3.0], peb_m=[0.01, np.nan, np.inf, 0.001], si_analog_w=[1e-6, 0, 1, 1]
            ),
        )
        yield server


@pytest.fixture
def console(server, open_console, wait):
    console = open_console(server.endpoint)
    wait(lambda: console.link.store.traces and console.controls.commands["Pause"].isEnabled())
    return console


def heights(panel, column):
    return next(item for series, item in panel.items.items() if series.column == column).points[:, 1]


def test_a_missing_value_is_a_gap_on_screen_and_an_empty_cell_on_export(console, tmp_path):
    peb = console.panels["peb"]
    np.testing.assert_allclose(heights(peb, "peb_m"), [1, np.nan, np.nan, 0])
    np.testing.assert_allclose(heights(console.panels["si"], "si_analog_w"), [-30, np.nan, 30, 30])
    assert "PEB: 1.00 mm" in peb.describe(0.0, 0.0)
    assert "PEB: —" in peb.describe(-1.9, 0.0)
    for name in ("a.csv", "a.png", "missing/a.csv"):
        peb.export(tmp_path / name)
    with (tmp_path / "a.csv").open() as file:
        assert [row[2] for row in csv.reader(file) if row[0] == "PEB"] == ["10.0", "", "", "1.0"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert [event.warning for event in console.link.store.events] == [False, False, True]


def test_a_chart_that_slides_and_grows_looks_like_one_drawn_whole(console, server, wait):
    chart = console.panels["peb"]
    line = next(item for series, item in chart.items.items() if series.column == "peb_m")
    wait(lambda: chart._written == chart._entries)
    server.post(status=replace(STATUS, elapsed_s=4.0), traces=rows([3.5, 4.0], peb_m=[0.01, 0.001]))
    wait(lambda: len(line.points) == 6)
    server.post(
        status=replace(STATUS, elapsed_s=4.3),
        traces=rows([4.1, 4.15, 4.2, 4.3], peb_m=[0.008, np.nan, 0.002, 0.01]),
    )
    wait(lambda: line.slide)
    grown = chart.plot.overlay.grab().toImage()
    chart.invalidate()
    chart.redraw()
    assert (len(line.points), line.slide) == (10, 0)
    whole = chart.plot.overlay.grab().toImage()
    grown_pixels, whole_pixels = (np.frombuffer(image.constBits(), np.uint32) for image in (grown, whole))
    assert (grown_pixels != whole_pixels).sum() < 10

    # Only new data makes a frame.
    frames = chart.plot.overlay.frames
    chart.redraw()
    chart.plot.overlay.grab()
    assert chart.plot.overlay.frames == frames > 0


def test_tx_off_overtakes_unanswered_commands_and_no_earlier_tx_on_follows_it(server, wait):
    link, heard, first = Link(server.endpoint), [], Future()

    def dispatch():
        server.dispatch(lambda command, _: heard.append(command) or (first if len(heard) == 1 else ""))

    try:
        link.send(StationClient.redesign_now)
        wait(lambda: dispatch() or heard)
        link.set_tx(True)
        link.send(StationClient.reacquire)
        link.set_tx(False)
        wait(lambda: dispatch() or TX_OFF in heard)
        first.set_result("")
        wait(lambda: dispatch() or heard[-1].name == "reacquire")
        assert [command.name for command in heard] == ["redesign_now", "set_tx", "reacquire"]
    finally:
        link.close()


def test_a_redraw_never_resets_a_zoom(console, server, wait, qapp, setup_of):
    server.post(beams=table())
    wait(lambda: console.panels["beams"].map)
    console.docks["close-up"].setFloating(True)
    wait(lambda: console.panels["close-up"].plot.overlay.paints and console.panels["close-up"].redraws)
    # A key that wraps would resize its plot.
    wait(
        lambda: all(p._written == p._entries for p in map(console.panels.get, ("above", "beams", "close-up")))
    )
    plots = [console.panels[name].plot for name in ("peb", "above", "beams", "close-up")]
    for plot in plots:
        middle = QPointF(plot.canvas.rect().center())
        buttons, keys, phase = (
            Qt.MouseButton.NoButton,
            Qt.KeyboardModifier.NoModifier,
            Qt.ScrollPhase.NoScrollPhase,
        )
        everywhere = plot.canvas.viewport().mapToGlobal(middle)
        wheel = QWheelEvent(middle, everywhere, QPoint(), QPoint(0, 360), buttons, keys, phase, False)
        qapp.sendEvent(plot.canvas.viewport(), wheel)
    zoomed = [plot.view.viewRange() for plot in plots]
    server.post(
        status=replace(STATUS, blocks=2, elapsed_s=4.0, design={"max_peb_m": 0.5}),
        setup=replace(setup_of(), range_m=(1.0, 12.0), theta_deg=(20.0, 100.0)),
        traces=rows([4.0], peb_m=50),
    )
    wait(lambda: console.panels["beams"].map.up[0] < 20)
    for plot, before in zip(plots, zoomed, strict=True):
        np.testing.assert_allclose(plot.view.viewRange(), before, atol=1e-6)
    console.reset_zoom()
    assert all(plot.view.viewRange() != before for plot, before in zip(plots, zoomed, strict=True))


def test_maps_are_made_off_the_gui_thread_and_only_for_a_panel_on_show(console, server, wait, monkeypatch):
    threads, gain = [], Mapper.gain
    monkeypatch.setattr(
        Mapper, "gain", lambda *given: threads.append(threading.current_thread()) or gain(*given)
    )
    server.post(beams=table())
    wait(lambda: console.panels["beams"].map)
    assert len(threads) == 1
    assert threads[0] is not threading.main_thread()
    assert console.panels["beams2"].redraws == console.panels["side"].redraws == 0

    for name in ("beams", "beams2", "weights", "si"):
        console.docks[name].close()
    redraws = console.panels["si"].redraws
    server.post(status=replace(STATUS, blocks=2), beams=table())
    wait(lambda: console.link.store.latest.status.blocks == 2)
    assert console.link.store.latest.beams is None
    assert console.panels["si"].redraws == redraws
    console.docks["beams2"].show()
    wait(lambda: console.panels["beams2"].map)


def test_stale_data_looks_stale(console, server, wait, monkeypatch):
    server.post(status=replace(STATUS, paused=True))
    veil = console.panels["si"].veil
    wait(veil.isHidden)
    server.close()
    monkeypatch.setattr("gui.models.store._SILENT_S", 0.2)
    wait(lambda: veil.isVisible() and server.endpoint in console.warning.text())
    assert "No word from the controller" in veil.text()
    assert {value.property("tone") for value in console.headline.values.values()} == {"stale"}
    assert not console.controls.commands["Redesign"].isEnabled()


def test_a_recording_has_its_controls_disabled_and_its_name_stays_plain_text(console, server, wait, setup_of):
    name = "<b>tape</b>"
    capabilities = replace(setup_of().capabilities, name=name, steerable=False, controls=())
    server.post(
        status=replace(STATUS, scenario=name),
        setup=replace(setup_of(), capabilities=capabilities),
        events=Event(0, name),
    )
    pause, lines = console.controls.commands["Pause"], console.panels["events"].lines
    wait(lambda: lines.count() and name in console.controls.title.text())
    assert not pause.isEnabled()
    assert "&lt;b&gt;tape&lt;/b&gt; has no pause control" in pause.toolTip()
    assert not console.panels["limits"].fields["max_power_dbm"].isEnabled()
    assert name in lines.item(0).text()
    named = [label for label in console.findChildren(QLabel) if "tape" in label.text()]
    assert {label.textFormat() for label in named} == {Qt.TextFormat.PlainText}


def test_a_setting_is_pending_until_the_front_end_has_it(console, server, wait):
    limits, heard = console.panels["limits"], []
    wait(lambda: limits.fields["max_peb_m"].value() == 10)
    limits.fields["max_peb_m"].stepUp()
    wait(lambda: limits.notes["max_peb_m"].text() == "pending")
    applied = replace(STATUS, design={"max_peb_m": 0.011})
    server.post(status=replace(applied, pending=("max_peb_m",)))
    wait(lambda: console.link.store.latest.status.pending)
    wait(lambda: server.dispatch(lambda command, _: heard.append(command) or "") or heard)
    assert heard[0].arguments == {"design": {"max_peb_m": 0.011}}
    assert limits.notes["max_peb_m"].text() == "pending"
    server.post(status=applied)
    wait(lambda: not limits.notes["max_peb_m"].text())


def test_the_layout_and_theme_are_remembered_and_can_be_reset(server, open_console, tmp_path, wait):
    settings = QSettings(str(tmp_path / "console.ini"), QSettings.Format.IniFormat)
    first = open_console(server.endpoint, settings)
    first.docks["rate"].close()
    first.set_theme("light")
    first.close()
    second = open_console(server.endpoint, settings)
    assert not second.panels["rate"].on_show
    assert second.panels["si"].grab().toImage().pixelColor(1, 1).lightness() > 240
    second.reset_layout()
    wait(lambda: second.panels["rate"].on_show)
    assert second.minimumSizeHint().boundedTo(second.size()) == second.minimumSizeHint()
    assert (second.width(), second.height()) == (1366, 768)


def test_a_dotted_name_gets_its_suffix_and_never_replaces_a_file_unasked(console, tmp_path):
    parent, chosen = console, []

    def choose():
        ask_file(parent, "Save", "CSV (*.csv)", chosen.append, "csv")
        (dialog,) = (d for d in parent.findChildren(QFileDialog) if d.isVisible())
        dialog.findChild(QLineEdit).setText(str(tmp_path / "v1.2"))
        dialog.accept()
        return [box for box in parent.findChildren(QMessageBox) if box.isVisible()]

    assert (choose(), chosen) == ([], [tmp_path / "v1.2.csv"])
    chosen.pop().touch()
    choose()[0].button(QMessageBox.StandardButton.No).click()
    assert chosen == []
    choose()[0].button(QMessageBox.StandardButton.Yes).click()
    assert chosen == [tmp_path / "v1.2.csv"]
