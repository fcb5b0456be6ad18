"""Comparing runs and exporting figures, through the real controls against the running loop."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtGui import QImage
from PySide6.QtWidgets import QFileDialog, QLineEdit, QMessageBox

from gui.export import Reference, export
from gui.panels.figure_dialog import FigureDialog
from tests.station.rig import fdtwin_gui
from twin.errors import InputError
from twin.station import StationClient

RELEASED = Path(__file__).parents[1] / "compatibility" / "version1" / "log.csv"
SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="module")
def running(tmp_path_factory, console_on):
    folder = tmp_path_factory.mktemp("compare")
    with (
        fdtwin_gui(folder, "--no-window") as process,
        console_on(process.endpoint) as console,
        StationClient(process.endpoint) as station,
    ):
        console.choose_task("Review")
        for name in ("compare", "rate"):
            console.docks[name].raise_()
        yield console, station, folder


@pytest.fixture
def console(running, wait):
    console = running[0]
    wait(lambda: console.link.store.tracks and console.link.store.latest.status.time_s > 0.5)
    return console


@pytest.fixture
def press(console, qtbot, wait):
    def pressed(name):
        button = console.panels["compare"].buttons[name]
        wait(button.isEnabled)
        qtbot.mouseClick(button, Qt.MouseButton.LeftButton)

    return pressed


def shown(console, kind):
    return [dialog for dialog in console.findChildren(kind) if dialog.isVisible()]


def name_file(console, path):
    (dialog,) = shown(console, QFileDialog)
    dialog.findChild(QLineEdit).setText(str(path))
    dialog.accept()


def summaries(console):
    grid = console.panels["compare"].grid
    texts = [[grid.item(row, column).text() for column in range(3)] for row in range(grid.rowCount())]
    return {name: both for name, *both in texts}


def test_a_kept_run_outlasts_its_scenario_and_lies_under_the_next_at_the_same_times(
    console, running, press, wait
):
    store, rate, (_, station, folder) = console.link.store, console.panels["rate"], running
    ((series, stroke),) = rate.references.items()
    press("Keep this run")
    kept, since_s = store.reference, store.latest.status.since_s
    wait(lambda: summaries(console)["Mean rate"][1].endswith("bit/s/Hz"))
    station.open_scenario(folder / "still.toml")
    wait(lambda: store.latest.status.since_s > since_s and store.latest.status.time_s > 0.3)
    before_s = store.latest.status.elapsed_s - store.latest.status.time_s
    station.restart()
    wait(lambda: store.latest.status.elapsed_s - store.latest.status.time_s > before_s + 0.1)
    station.pause()
    wait(lambda: store.latest.status.paused)
    assert store.reference is kept
    # Its first block lies at this run's first block.
    wait(lambda: stroke.points[0, 0] == pytest.approx(-store.latest.status.time_s, abs=0.01))
    np.testing.assert_array_equal(rate.chart.points(series, store)[1], kept.traces["rate_bps_hz"])
    station.pause(False)
    press("Clear")
    wait(lambda: not len(stroke.points) and summaries(console)["Mean rate"][1] == "")


def test_a_log_is_loaded_with_the_figures_that_it_has_and_a_wrong_file_changes_nothing(
    console, press, wait, tmp_path
):
    press("Load a log…")
    name_file(console, RELEASED)
    wait(lambda: summaries(console)["Track error"][1].endswith("mm"))
    assert summaries(console)["Most TX power"][1] == "unknown"
    wait(lambda: "Rate (ref.)" in [item.words for item in console.panels["rate"].legend.items])
    (tmp_path / "<b>.csv").write_text("a,b\n1,2\n")
    press("Load a log…")
    name_file(console, tmp_path / "<b>.csv")
    wait(lambda: shown(console, QMessageBox))
    (box,) = shown(console, QMessageBox)
    assert "<b>.csv has no header with a column time_s" in box.text()
    box.close()
    assert console.link.store.reference.name == "log.csv"


def test_a_figure_is_exported_from_the_menu_at_the_size_that_was_typed(console, qtbot, wait, tmp_path):
    rate = console.panels["rate"]
    next(action for action in rate.actions() if action.text().startswith("Export")).trigger()
    (dialog,) = shown(console, FigureDialog)
    assert not dialog.isModal()
    for typed in ("9", "900"):
        assert dialog.isVisible()
        dialog.sides[0].selectAll()
        qtbot.keyClicks(dialog.sides[0], typed)
        qtbot.keyClick(dialog.sides[0], Qt.Key.Key_Return)
    name_file(console, tmp_path / "rate")
    wait(lambda: any("rate.png" in event.text for event in console.link.store.events))
    assert QImage(str(tmp_path / "rate.png")).size().toTuple() == (900, 750)


def test_a_script_keeps_a_run_and_exports_figures_that_are_vectors(console, tmp_path):
    endpoint = console.link.endpoint
    kept = Reference.keep(endpoint)
    assert kept.span_s[0] < 0.1 < kept.figures["sim_s"]
    files = {"a.svg": "rate", "a.pdf": "rate", "a.csv": "compare"}
    export(endpoint, {tmp_path / f: name for f, name in files.items()}, 0.5, size=(960, 480), reference=kept)
    drawing = ElementTree.parse(tmp_path / "a.svg").getroot()
    words = " ".join(text.text for text in drawing.iter(f"{SVG}text"))
    assert drawing.get("viewBox") == "0 0 960 480"
    assert not list(drawing.iter(f"{SVG}image"))
    for part in ("Downlink rate", "still", "Rate (ref.)", "Rate (bit/s/Hz)"):
        assert part in words
    assert re.search(r"at \d+\.\d\d s", words)
    document = (tmp_path / "a.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[0 0 720\.?0* 360\.?0*\]", document)
    assert b"/Image\n" not in document
    table = {row[0]: row[2] for row in csv.reader((tmp_path / "a.csv").read_text().splitlines())}
    assert float(table["sim_s"]) == kept.figures["sim_s"]


@pytest.mark.parametrize(("options", "words"), [({"size": (10, 10)}, "320 × 240"), ({"theme": "x"}, "light")])
def test_a_script_s_wrong_size_or_theme_is_refused(console, options, words):
    with pytest.raises(InputError, match=words):
        export(console.link.endpoint, {"a.png": "rate"}, **options)
