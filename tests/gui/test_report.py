"""Write report and the tool tips, through the real controls against the running loop."""

import shutil
import time
from pathlib import Path

import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication, QFileDialog, QLineEdit

from hwif.recording import Files
from tests.report.reading import MARKUP, Page
from tests.station.rig import bare_station, fdtwin_gui
from twin.report import write_live_report
from twin.station import StationClient, StationError, Status

RELEASED = Path(__file__).parents[1] / "recording" / "data" / "version1"


@pytest.fixture(scope="module")
def running(tmp_path_factory, console_on):
    with (
        fdtwin_gui(tmp_path_factory.mktemp("report"), "--no-window") as process,
        console_on(process.endpoint) as console,
    ):
        yield console


@pytest.fixture
def console(running, wait):
    wait(lambda: running.link.store.tracks)
    return running


@pytest.fixture
def write(console, wait):
    def written(out):
        action = console.reporting.commands["Write report"]
        wait(action.isEnabled)
        action.trigger()
        (dialog,) = (d for d in console.findChildren(QFileDialog) if d.isVisible())
        dialog.findChild(QLineEdit).setText(str(out))
        dialog.accept()
        assert QApplication.activeModalWidget() is None
        wait(lambda: not console.reporting.dialog.words.text().startswith("Writing"))
        return console.reporting.dialog.words.text()

    return written


def test_every_headline_figure_is_explained_with_its_terms(console, wait):
    wait(lambda: "Tracking means" in console.headline.values["Controller"].toolTip())
    tips = {}
    for name, value, note in console.headline.tiles:
        assert name.toolTip() == value.toolTip() == note.toolTip()
        assert value.toolTip().count("<p>") >= 2
        tips[name.text().partition(" (")[0]] = value.toolTip()
    assert "SI is self-interference" in tips["SI after beams"]
    assert "PEB is the position error bound" in tips["Error bound"]
    assert "σ is the track" in tips["Error bound"]


def test_a_limit_explains_pending_and_binds(console, wait):
    limits = console.panels["limits"]
    console.docks["limits"].show()
    console.docks["limits"].raise_()
    field, note = limits.fields["max_power_dbm"], limits.notes["max_power_dbm"]
    wait(lambda: field.isEnabled() and field.value() == 24)
    assert "The most power" in field.toolTip()
    field.setValue(12)
    limits.redraw()
    assert note.text() == "pending"
    assert "is pending until" in note.toolTip()
    wait(lambda: note.text() == "binds")
    assert "A limit binds when" in note.toolTip()


def test_a_live_run_is_written_from_the_menu(console, write, wait, tmp_path):
    with StationClient(console.link.endpoint) as station:
        station.configure(max_si_dbm=-31)
    wait(lambda: console.link.store.latest.status.design["max_si_dbm"] == -31)
    blocks = console.link.store.latest.status.blocks
    assert write(tmp_path / "live") == f"Wrote {tmp_path / 'live.html'}."
    page = Page(tmp_path / "live.html")
    assert (page.values["Source"], page.values["max_si_dbm"]) == ("Twin: still", "-31.0")
    assert int(page.values["Blocks"].replace(",", "")) >= blocks
    assert "The charts cover 0.0 s to" in page.text
    assert page.text.count("Connected to") == 1
    assert len(page.plots) == 4
    assert {"Track 1", "Truth", "UE"} <= set(page.plots["Floor plan"])


def test_a_page_that_cannot_be_written_is_explained(console, wait, tmp_path):
    console.reporting.write(tmp_path / "gone" / "live.html")
    wait(lambda: "cannot be written" in console.reporting.dialog.words.text())
    assert not console.reporting.dialog.browse.isEnabled()


def test_a_live_run_is_written_from_python(console, tmp_path):
    page = Page(write_live_report(console.link.endpoint, tmp_path / "live.html", watch_s=0.2))
    assert "The floor plan covers" in page.text
    assert len(page.plots["Self-interference"]["After beams"]) > 2


def test_a_station_without_blocks_has_nothing_to_report(tmp_path):
    with bare_station() as server:
        server.post(status=Status())
        with pytest.raises(StationError, match="No block has come"):
            write_live_report(server.endpoint, tmp_path / "none.html")
    assert list(tmp_path.iterdir()) == []


def test_a_whole_recording_is_written_by_a_process_that_can_be_cancelled(console, qtbot, wait, tmp_path):
    reporting, recording = console.reporting, Files.of(RELEASED).meta
    reporting.write(tmp_path / "cancelled.html", recording)
    reporting.redraw(time.monotonic())
    assert not reporting.commands["Write report"].isEnabled()
    qtbot.mouseClick(reporting.dialog.dismiss, Qt.MouseButton.LeftButton)
    wait(reporting.commands["Write report"].isEnabled)
    assert reporting.dialog.isHidden()
    reporting.write(tmp_path / "whole.html", recording, ["sensing.tracker=imm"])
    wait(reporting.dialog.browse.isEnabled)
    assert [path.name for path in tmp_path.iterdir()] == ["whole.html"]
    assert Page(tmp_path / "whole.html").values["tracker"] == "imm"


def test_an_open_recording_is_written_with_its_bookmarks(console, write, wait, tmp_path):
    for path in Files.of(RELEASED):
        shutil.copy(path, tmp_path)
    with StationClient(console.link.endpoint) as station:
        station.open_recording(tmp_path / "version1.sigmf-meta")
        wait(lambda: console.link.store.latest.status.ended)
        station.add_bookmark(MARKUP, 0.1)
    wait(lambda: console.headline.values["Controller"].text() == "Ended")
    assert console.headline.tiles[0][2].text() == "1 track"
    assert write(tmp_path / "played.html").startswith("Wrote")
    page = Page(tmp_path / "played.html")
    assert "version1.sigmf-meta" in page.values["Source"]
    assert page.values["Blocks"] == str(console.link.store.latest.status.blocks)
    assert f"Bookmark: {MARKUP}" in page.text
    assert "Connected to twin" not in page.text
    assert "processed again" in page.values["Run"]
    assert len(page.plots) == 4
