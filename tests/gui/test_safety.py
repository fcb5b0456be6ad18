"""The window beside a transmitter, on telemetry that the test makes up."""

import csv
import os
import subprocess
import sys
from dataclasses import replace
from datetime import datetime

import pytest
from PySide6.QtCore import QLocale, QPoint, QPointF, Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QApplication, QDialog, QInputDialog, QMessageBox

from gui.inputs import NumberBox
from tests.station.rig import bare_station, rows
from twin.control.settings import DesignSection
from twin.station import Event, Status
from twin.station.protocol import TX_OFF, Command

TERMS = "radio at tcp://127.0.0.1:5555 radiate up to 24 dBm"
STATUS = Status(
    front_end="tcp://127.0.0.1:5555",
    state="TX off",
    blocks=1,
    elapsed_s=3.0,
    design=DesignSection().model_dump(),
    source="remote",
    arming=TERMS,
)


@pytest.fixture
def server(setup_of):
    setup = setup_of()
    with bare_station() as server:
        radio = replace(setup.capabilities, name="radio", radiates=True)
        server.post(status=STATUS, setup=replace(setup, capabilities=radio), traces=rows([2.0, 3.0], peb_m=1))
        yield server


@pytest.fixture
def console(server, open_console, wait):
    console = open_console(server.endpoint)
    wait(lambda: console.link.store.traces and console.controls.commands["TX on"].isEnabled())
    return console


@pytest.fixture
def heard(console, server, wait):
    """The commands that the window has given since this was last asked."""

    def given():
        commands = []
        wait(
            lambda: (
                server.dispatch(lambda command, _: commands.append(command) or "") or not console.link._sent
            )
        )
        return commands

    return given


def shown(console, kind):
    return [dialog for dialog in console.findChildren(kind) if dialog.isVisible()]


def test_arming_shows_the_name_and_the_power_and_enter_does_not_arm(console, heard, qtbot):
    console.controls.commands["TX on"].trigger()
    (box,) = shown(console, QMessageBox)
    assert TERMS in box.text()
    qtbot.keyClick(box, Qt.Key.Key_Return)
    assert (shown(console, QMessageBox), heard()) == ([], [])
    console.controls.commands["TX on"].trigger()
    shown(console, QMessageBox)[0].button(QMessageBox.StandardButton.Yes).click()
    assert heard() == [Command("set_tx", {"on": True, "seen": TERMS})]

    console.files.commands["Connect to a front end"].trigger()
    shown(console, QInputDialog)[0].accept()
    assert heard()[0].arguments["needs_arming"]


def test_tx_is_shown_as_reported_and_not_confirmed_once_reports_stop(console, server, wait):
    badge = console.controls.tx

    def report(text, **fields):
        wait(lambda: server.post(status=replace(STATUS, **fields)) or badge.text() == text)

    report("TX off", tx="off", tx_on=True)
    report("TX on, 20.0 dBm", tx="on", tx_on=False, radiated_w=0.1)
    button = console.controls.widgetForAction(console.controls.commands["TX off"])
    state, off = (widget.grab().toImage().pixelColor(5, 5).value() for widget in (badge, button))
    assert state > 200 > 100 > off
    assert console.controls.source.text() == "Remote front end"
    assert console.controls.title.text().startswith("radio at tcp://127.0.0.1:5555")
    # The loop is stuck, and then the whole controller.
    wait(lambda: badge.text() == "TX not confirmed")
    report("TX off", tx="off")
    server.close()
    wait(lambda: badge.text() == "TX not confirmed")


def test_esc_is_tx_off_once_wherever_the_keyboard_is(console, heard, qtbot):
    def menu():
        console.files.bundled.popup(QPoint(50, 50))
        return console.files.bundled

    def drop_down():
        console.controls.algorithm.showPopup()
        return console.controls.algorithm.view()

    def dialog(action):
        action.trigger()
        (opened,) = shown(console, QDialog)
        return opened

    for opened in (
        menu,
        drop_down,
        lambda: dialog(console.files.commands["Open scenario"]),
        lambda: dialog(console.controls.commands["TX on"]),
        lambda: console.panels["limits"].fields["max_power_dbm"],
    ):
        qtbot.keyClick(opened(), Qt.Key.Key_Escape)
        assert heard() == [TX_OFF]
        assert (QApplication.activePopupWidget(), shown(console, QDialog)) == (None, [])


def test_the_wheel_changes_no_box(console, heard, wait, qapp):
    power = console.panels["limits"].fields["max_power_dbm"]
    wait(lambda: power.value() == 24 and power.isEnabled())
    for box, turn in ((power, 720), (console.controls.algorithm, -120)):
        rest = (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False)
        qapp.sendEvent(box, QWheelEvent(QPointF(5, 5), QPointF(5, 5), QPoint(), QPoint(0, turn), *rest))
    assert (power.value(), heard()) == (24, [])


@pytest.mark.parametrize("locale", ["de_DE", "en_US", "ar_EG"])
def test_a_typed_number_is_taken_as_meant_or_not_at_all(qtbot, locale):
    before = QLocale()
    QLocale.setDefault(QLocale(locale))
    try:
        box, misread = NumberBox(), []
        qtbot.addWidget(box)
        box.setRange(-300, 100)
        box.setSuffix(" dBm")
        box.setKeyboardTracking(False)
        box.misread.connect(misread.append)
        meant = {"1.5": 1.5, "1,5": 1.5, "-,5": -0.5, "3 dBm": 3}
        for text in (*meant, "1e1", "1 5", "1,000", "--9", "1.5.1", "-400", "_20", "20 mW"):
            box.setValue(-7)
            misread.clear()
            box.selectAll()
            qtbot.keyClicks(box, text)
            qtbot.keyClick(box, Qt.Key.Key_Return)
            assert (text, box.value(), bool(misread)) == (text, meant.get(text, -7), text not in meant)
    finally:
        QLocale.setDefault(before)


def test_charts_hold_one_source_and_events_have_the_time_of_day(
    console, server, wait, open_console, tmp_path
):
    noon = datetime(2026, 1, 2, 12, 30, 15).astimezone()
    server.post(
        status=replace(STATUS, elapsed_s=4.0, since_s=3.0),
        traces=rows([3.25, 4.0], peb_m=0.002),
        events=Event(3.0, "Opened.", wall_s=noon.timestamp()),
    )
    for window in (console, open_console(server.endpoint)):
        wait(window.panels["events"].lines.count)
        assert window.panels["events"].lines.item(0).text() == "12:30:15.0  Opened."
        tables = {}
        for name in ("peb", "events"):
            window.panels[name].export(tmp_path / "a.csv")
            tables[name] = list(csv.reader((tmp_path / "a.csv").read_text("utf-8").splitlines()))
        assert [row[1:] for row in tables["peb"] if row[0] == "PEB"] == [["3.25", "2.0"], ["4.0", "2.0"]]
        assert datetime.fromisoformat(tables["events"][1][0]) == noon


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("import gui.plot, pyqtgraph; print('bound to', pyqtgraph.Qt.QT_LIB)", "bound to PySide6"),
        ("import PyQt6.QtCore, gui.plot", "needs PySide6, and this process already uses PyQt6"),
    ],
)
def test_another_qt_binding_is_passed_over_or_named(tmp_path, script, said):
    (tmp_path / "PyQt6").mkdir()
    (tmp_path / "PyQt6/QtCore.py").touch()
    env = os.environ | {"PYQTGRAPH_QT_LIB": "PyQt6", "PYTHONPATH": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert said in result.stdout + result.stderr


def test_no_key_takes_ten_steps_and_esc_drops_what_was_typed(qtbot):
    box, changes = NumberBox(), []
    qtbot.addWidget(box)
    box.setKeyboardTracking(False)
    box.valueChanged.connect(changes.append)
    box.show()
    qtbot.keyClick(box, Qt.Key.Key_PageUp)
    box.selectAll()
    qtbot.keyClicks(box, "30")
    qtbot.keyClick(box, Qt.Key.Key_Escape)
    box.hide()
    assert (box.value(), box.text(), changes) == (0, "0.00", [])
    qtbot.keyClick(box, Qt.Key.Key_Up, Qt.KeyboardModifier.ControlModifier)
    assert changes == [1]
