"""The timeline's real controls, on the last seconds of a live run."""

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtWidgets import QFileDialog, QInputDialog, QLineEdit, QMessageBox

from tests.station.rig import PATIENCE_S, fdtwin_gui
from twin.station import Event, StationClient, StationError

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture(scope="module")
def running(tmp_path_factory, console_on):
    folder = tmp_path_factory.mktemp("timeline")
    with (
        fdtwin_gui(folder, "--no-window") as process,
        console_on(process.endpoint) as console,
        StationClient(process.endpoint) as station,
    ):
        yield console, station, folder / "last.sigmf-meta"


@pytest.fixture
def answer(running, wait):
    def answered(name, text):
        console = running[0]
        wait(console.timeline.commands[name].isEnabled)
        console.timeline.commands[name].trigger()
        kinds = (QFileDialog, QInputDialog)
        (dialog,) = (d for kind in kinds for d in console.findChildren(kind) if d.isVisible())
        assert not dialog.isModal()
        dialog.findChild(QLineEdit).setText(str(text))
        dialog.accept()

    return answered


@pytest.fixture
def console(running, answer, wait):
    """On a recording that was saved from the live run, played to its end."""
    console, station, path = running
    store = console.link.store
    if not path.exists():
        wait(lambda: store.tracks and store.latest.status.blocks > 40)
        assert console.timeline.isHidden()
        with pytest.raises(StationError, match="Only a recording"):
            station.seek(1)
        station.configure(max_power_dbm=21)
        blocks = station.wait_for(lambda news: news.status.blocks, PATIENCE_S).status.blocks
        wait(lambda: store.latest.status.blocks > blocks + 30)
        answer("Save the last 30 s…", path)
        wait(lambda: any(event.text.startswith("Saved") for event in store.events))
        station.open_recording(path)
        station.set_speed(8)
    if not station.wait_for(lambda news: news.timeline, PATIENCE_S).status.ended:
        station.pause(False)
    wait(lambda: store.latest.status.ended and console.timeline.progress.text() == "Ended")
    return console


@pytest.fixture
def press(console, qtbot):
    timeline = console.timeline
    return lambda name: qtbot.mouseClick(timeline.widgetForAction(timeline.commands[name]), LEFT)


def recorded(store):
    return [(event.elapsed_s, event.text) for event in store.events if event.recorded]


def test_seeking_and_stepping_show_what_was_played(console, press, qtbot, wait):
    store, scrubber = console.link.store, console.timeline.scrubber
    traces, events, end_s = store.traces, recorded(store), store.latest.status.elapsed_s
    assert console.timeline.isVisible()
    assert console.width() == 1366
    assert store.staleness(store._heard_s) == ""
    assert not console.timeline.commands["Save the last 30 s…"].isEnabled()

    qtbot.mouseClick(scrubber, LEFT, pos=QPoint(round(scrubber.x_of(end_s * 0.7)), 12))
    wait(lambda: store.latest.status.elapsed_s < end_s)
    at_s = store.latest.status.elapsed_s
    assert at_s == pytest.approx(end_s * 0.7, abs=0.3)
    assert store.latest.status.paused
    assert len(store.estimates) > 2
    kept = traces["elapsed_s"] <= at_s
    np.testing.assert_equal(store.traces, {name: column[kept] for name, column in traces.items()})
    assert recorded(store) == [event for event in events if event[0] <= at_s]

    press("Step on")
    wait(lambda: store.latest.status.elapsed_s > at_s and not console.timeline._stepping)
    press("Step back")
    wait(lambda: store.latest.status.elapsed_s == at_s)
    speed = console.timeline.speed
    speed.activated.emit(speed.findData(2.0))
    wait(lambda: store.latest.timeline.speed == 2 and console.timeline.commands["Play"].text() == "Play")
    press("Play")
    wait(lambda: store.latest.status.ended)
    np.testing.assert_equal(store.traces, traces)
    assert recorded(store) == events


def test_a_click_on_an_operators_command_goes_there(console, qtbot, wait):
    store, lines = console.link.store, console.panels["events"].lines
    (at_s,) = (when for when, text in recorded(store) if text == "Operator: Set max_power_dbm = 21.")
    wait(lambda: lines.findItems("Operator", Qt.MatchFlag.MatchContains))
    (line,) = lines.findItems("Operator", Qt.MatchFlag.MatchContains)
    lines.scrollToItem(line)
    qtbot.mouseClick(lines.viewport(), LEFT, pos=lines.visualItemRect(line).center())
    wait(lambda: store.latest.status.elapsed_s == at_s)
    assert recorded(store)[-1][0] == at_s


def test_bookmarks_are_added_gone_to_and_removed(console, running, answer, wait):
    store, menu = console.link.store, console.timeline.bookmarks
    answer("Go to time…", "0.5")
    wait(
        lambda: (
            store.latest.status.paused
            and not store.latest.status.ended
            and not store.latest.timeline.seeking_s
        )
    )
    at_s = store.latest.status.elapsed_s
    answer("Add bookmark…", "R&D <b>")
    wait(lambda: store.latest.timeline.bookmarks)
    assert "R&D" in running[2].with_suffix(".fdtwin-bookmarks").read_text()
    running[1].seek(0)
    wait(lambda: store.latest.status.elapsed_s < at_s)
    menu.aboutToShow.emit()
    assert menu.actions()[0].text().endswith("R&&D <b>")
    menu.actions()[0].trigger()
    wait(lambda: store.latest.status.elapsed_s == at_s)
    menu.actions()[-1].menu().actions()[0].trigger()
    wait(lambda: not store.latest.timeline.bookmarks)
    answer("Go to time…", "soon")
    (box,) = (box for box in console.findChildren(QMessageBox) if box.isVisible())
    assert "Give seconds" in box.text()
    box.close()


def test_a_long_warning_takes_two_lines_until_it_is_clicked(running, qtbot, wait):
    console = running[0]
    lines = console.panels["events"].lines
    console.link.store.log(Event(0.0, "A long warning, with its cause and remedy. " * 8, warning=True))
    wait(lambda: lines.count() and "long warning" in lines.item(0).text())
    lines.scrollToTop()
    folded = lines.visualItemRect(lines.item(0))
    assert folded.height() < 3 * lines.fontMetrics().lineSpacing()
    qtbot.mouseClick(lines.viewport(), LEFT, pos=folded.center())
    assert lines.visualItemRect(lines.item(0)).height() > 3 * folded.height()
