"""The scene editor, through its own controls, against the running loop."""

import tomllib

import numpy as np
import pytest
from PySide6.QtCore import QSettings, Qt
from PySide6.QtWidgets import QFileDialog, QLineEdit, QMessageBox

from gui.models.recent import Recent
from tests.station.rig import TARGET_M, fdtwin_gui, radio_at
from twin.scenario import load

LEFT = Qt.MouseButton.LeftButton
BUTTONS = QMessageBox.StandardButton


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("editor")


@pytest.fixture(scope="module")
def console(folder, console_on):
    settings = QSettings(str(folder / "console.ini"), QSettings.Format.IniFormat)
    with fdtwin_gui(folder, "--no-window") as process, console_on(process.endpoint, settings) as console:
        assert not console.editor.findChildren(QLineEdit), "the editor is built before it is shown"
        console.choose_task("Set up")
        yield console


class Operator:
    def __init__(self, console, qtbot, wait):
        self.console, self.qtbot, self.wait = console, qtbot, wait
        wait(lambda: console.editor.on_show)
        self.space = console.editor.workspace

    @property
    def now(self):
        self.wait(lambda: not self.space.editing.busy)
        return self.space.editing.now

    @property
    def status(self):
        return self.console.link.store.latest.status

    def press(self, name):
        own = name in self.space.tools
        bar = self.space.tool_bar if own else self.space.file_bar
        action = (self.space.tools if own else self.console.editor.commands)[name]
        self.qtbot.mouseClick(bar.widgetForAction(action), LEFT)
        return self.now

    def click(self, *places):
        for place in places:
            self.qtbot.mouseClick(self.space.plan, LEFT, pos=self.space.plan.view.at(place).toPoint())
        return self.now

    def drag(self, start, end):
        plan = self.space.plan
        start, end = (plan.view.at(place).toPoint() for place in (start, end))
        self.qtbot.mousePress(plan, LEFT, pos=start)
        self.qtbot.mouseMove(plan, end)
        self.qtbot.mouseRelease(plan, LEFT, pos=end)
        return self.now

    def choose(self, name):
        entries = self.space.entries
        (item,) = entries.findItems(f"  {name}", Qt.MatchFlag.MatchExactly)
        self.qtbot.mouseClick(entries.viewport(), LEFT, pos=entries.visualItemRect(item).center())

    def type(self, key, text):
        box = self.space.form.fields[key].box if key else self.space.typed
        box.selectAll()
        self.qtbot.keyClick(box, Qt.Key.Key_Backspace)
        self.qtbot.keyClicks(box, text)
        self.qtbot.keyClick(box, Qt.Key.Key_Return)
        return self.now

    def dialog(self, kind):
        def shown():
            return [each for each in self.console.findChildren(kind) if each.isVisible()]

        self.wait(shown)
        (dialog,) = shown()
        assert not dialog.isModal()
        return dialog

    def answer(self, button):
        self.qtbot.mouseClick(self.dialog(QMessageBox).button(button), LEFT)
        return self.now

    def name_file(self, path):
        dialog = self.dialog(QFileDialog)
        dialog.findChild(QLineEdit).setText(str(path))
        dialog.accept()
        return self.now

    def told(self, words):
        self.wait(lambda: words in self.space.message.text())


@pytest.fixture
def operator(console, qtbot, wait):
    operator = Operator(console, qtbot, wait)
    wait(lambda: operator.status.blocks)
    # A loop that nothing here looks at would take a core from the other tests.
    console.link.send(lambda station: station.pause())
    if operator.press("New").modified:
        operator.answer(BUTTONS.Discard)
    return operator


def test_the_running_scenario_is_edited_and_run_unsaved(operator):
    operator.press("From running")
    operator.told("Editing still")
    assert operator.now.scenario.targets[0].position_m == TARGET_M
    assert operator.now.path is None
    moved_m = operator.drag(TARGET_M, (0.2, 3.1)).scenario.targets[0].position_m
    np.testing.assert_allclose(moved_m, (0.2, 3.1, 1), atol=0.051)
    operator.press("Run")
    operator.told("is running")
    store = operator.console.link.store
    operator.wait(lambda: store.tracks and np.linalg.norm(store.tracks[0].position_m - moved_m) < 0.1)
    assert operator.now.modified


def test_a_room_is_built_with_the_mouse_and_undone(operator):
    operator.press("Person")
    assert operator.click((1, 3)).scenario.sensing.target_model == "person"
    operator.told("frame.subcarriers = 128")
    operator.press("Path")
    walker = operator.click((1, 5), (-1, 4), (1, 3)).scenario.targets[0]
    assert walker.loop
    assert [row[1:3] for row in walker.waypoints] == [(1, 3), (1, 5), (-1, 4), (1, 3)]
    assert operator.drag((1, 5), (2, 5)).scenario.targets[0].waypoints[1][1:3] == (2, 5)
    operator.press("Wall")
    assert operator.drag((-1, 6), (1, 6)).scenario.room.reflectors[0].size_m[0] == 2
    operator.press("Furniture")
    assert operator.click((-2, 2)).scenario.room.furniture_m[0][:2] == (-2, 2)
    assert operator.press("Remove").scenario.room.furniture_m == ()
    assert operator.drag((3, 1), (3.5, 1)).scenario.sensing.room_m[0] == (-3, 3.5)
    operator.press("UE")
    operator.click((-2, 4))
    operator.press("Circle")
    built = operator.drag((-1.5, 2), (-1, 2))
    assert built.scenario.ue.circle.radius_m == 0.5
    assert operator.space.checks.text() == "Ready to run."
    for _ in range(9):
        undone = operator.press("Undo")
    assert undone.data == {"format": 1}
    for _ in range(9):
        redone = operator.press("Redo")
    assert redone.data == built.data
    assert (operator.console.width(), operator.console.height()) <= (1366, 768)


def test_things_are_placed_by_typed_numbers(operator):
    operator.press("Target")
    assert operator.console.focusWidget() is operator.space.typed
    assert not operator.type("", "1,5 m").modified
    operator.told("Type x, y")
    assert operator.type("", "0.33, 2.5, 0.9").data["targets"] == [{"position_m": [0.33, 2.5, 0.9]}]
    typed = operator.type("targets.0.waypoints", "0, 0, 2, 1; 4, .5, 3, 1")
    assert typed.data["targets"] == [{"waypoints": [[0, 0, 2, 1], [4, 0.5, 3, 1]]}]
    assert operator.space.form.fields["targets.0.position_m"].text == ""


def test_the_schemas_message_stands_beside_a_refused_field_until_it_is_mended(operator):
    operator.choose("Band and frame")
    fields = operator.space.form.fields
    assert "The tones of an OFDM frame" in fields["frame.subcarriers"].box.toolTip()
    assert operator.type("frame.subcarriers", "64").data == {"format": 1}
    message = fields["frame.subcarriers"].message
    assert message.isVisible()
    assert "add spacing_hz" in message.text()
    assert operator.type("frame.spacing_hz", "7.68e6").data["frame"] == {
        "subcarriers": 64,
        "spacing_hz": 7.68e6,
    }
    assert not message.isVisible()
    operator.type("frame.slots", "<b>")
    assert "must be a number" in fields["frame.slots"].message.text()
    assert "subcarriers" not in operator.type("frame.subcarriers", "").data["frame"]

    operator.type("frame.blocks_per_s", "900")
    operator.press("Run")
    operator.told("Not run. frame.blocks_per_s")
    operator.choose("Faults")
    operator.qtbot.keyClick(operator.space.form.fields["impairments.preset"].box, Qt.Key.Key_End)
    assert operator.now.data["impairments"] == {"preset": "d-band"}
    assert operator.type("impairments.adc_bits", "false").scenario.impairments.value("adc_bits") is None


def test_a_bundled_scenario_is_saved_elsewhere_and_becomes_recent(operator, folder):
    console = operator.console
    for menu in (console.files.bundled, console.editor.bundled):
        (entry,) = (action for action in menu.actions() if action.data() == "mishaps")
        assert "A bad day" in entry.text()
    entry.trigger()
    operator.told("Editing mishaps")
    operator.choose("Whole run")
    operator.type("seed", "7")
    operator.press("Save")
    assert not operator.name_file(folder / "a&b.toml").modified
    assert load(folder / "a&b.toml") == load("mishaps", {"seed": 7})
    console.files.recent.aboutToShow.emit()
    assert console.files.recent.actions()[0].text().startswith("a&&b.toml")

    (folder / "bad.toml").write_text("format = 1\nsead = 1\n")
    operator.press("Open")
    assert operator.name_file(folder / "bad.toml").name == "a&b"
    operator.told("Did you mean seed?")


def test_running_asks_before_it_leaves_a_radio_or_ends_a_recording(operator, folder):
    link = operator.console.link
    with radio_at() as radio:
        link.send(lambda station: station.connect(radio.endpoint, needs_arming=True), slow=True)
        operator.wait(lambda: operator.status.source == "remote" and operator.status.arming)
        link.send(lambda station: station.record(folder / "kept"))
        operator.wait(lambda: operator.status.recording and operator.status.blocks > 5)
        operator.press("Run")
        question = operator.dialog(QMessageBox).text()
        assert radio.endpoint in question
        assert "kept" in question
        operator.answer(BUTTONS.No)
        assert operator.status.recording
        operator.press("Run")
        operator.answer(BUTTONS.Yes)
        operator.wait(lambda: operator.status.source == "twin")
        assert not any(radio.switched)
        assert (folder / "kept.sigmf-meta").exists()


def test_closing_offers_to_save(operator, folder, monkeypatch):
    editor, closed = operator.console.editor, []
    monkeypatch.setattr(operator.console, "close", lambda: closed.append(True))
    assert editor.may_close()
    operator.choose("Node")
    operator.qtbot.keyClicks(operator.space.form.fields["node.carrier_hz"].box, "140e9")
    assert not editor.may_close()
    operator.answer(BUTTONS.Cancel)
    assert not editor.may_close()
    operator.answer(BUTTONS.Save)
    assert not closed
    operator.name_file(folder / "last.toml")
    assert closed
    assert tomllib.loads((folder / "last.toml").read_text()) == {"format": 1, "node": {"carrier_hz": 140e9}}


def test_recent_files_outlast_the_console(tmp_path):
    def recent():
        return Recent(QSettings(str(tmp_path / "console.ini"), QSettings.Format.IniFormat))

    for index in (*range(12), 5):
        recent().add("recording", tmp_path / f"run, {index}")
    assert [path.name for _, path in recent().files()] == [
        f"run, {n}" for n in (5, 11, 10, 9, 8, 7, 6, 4, 3, 2)
    ]
