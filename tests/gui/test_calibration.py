"""Calibrating through the real controls, against the running loop."""

from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFileDialog, QLineEdit, QMessageBox

from tests.station import rig
from twin.calibrate import Calibration
from twin.scenario import load
from twin.station import StationClient, StationError

SMALL = ("--set", "node.elements_per_chain=32")


def clicker(console, qtbot, wait):
    console.choose_task("Set up")
    console.docks["calibration"].raise_()
    panel = console.panels["calibration"]

    def click(name):
        wait(panel.buttons[name].isEnabled)
        qtbot.mouseClick(panel.buttons[name], Qt.MouseButton.LeftButton)

    return panel, click


def name_file(console, qtbot, path):
    (dialog,) = [each for each in console.findChildren(QFileDialog) if each.isVisible()]
    field = dialog.findChild(QLineEdit, "fileNameEdit")
    field.setText(str(path))
    qtbot.keyClick(field, Qt.Key.Key_Return)


def test_a_calibration_is_measured_used_saved_cleared_and_loaded(tmp_path, open_console, qtbot, wait):
    faults = ("--set", "impairments.chain_phase_deg=180", "--set", "impairments.preset=d-band")
    with rig.fdtwin_gui(tmp_path, "--no-window", *SMALL, *faults) as process:
        console = open_console(process.endpoint)
        (panel, click), header, store = (
            clicker(console, qtbot, wait),
            console.tasks.calibration,
            console.link.store,
        )
        wait(lambda: header.text() == "No calibration" and store.latest.status.blocks)
        click("Start")
        wait(lambda: "TX elements" in panel.findings.text())
        run = store.latest.calibration
        assert (panel.progress.value(), len(run.tx_gains), len(run.rx_chain_gains)) == (100, 64, 2)
        assert run.peb_m[1] < run.peb_m[0]
        wait(lambda: header.text() == "No calibration")

        click("Use it")
        wait(lambda: "not saved" in header.text())
        click("Save…")
        name_file(console, qtbot, tmp_path / "bench.npz")
        wait(lambda: header.text() == "Calibration: bench.npz")
        assert np.allclose(Calibration.load(tmp_path / "bench.npz").tx_gains, run.tx_gains, atol=1e-6)
        with StationClient(process.endpoint) as station:
            station.save_scenario(tmp_path / "kept.toml")
        assert load(tmp_path / "kept.toml").settings.calibration is not None

        click("Clear")
        wait(lambda: header.text() == "No calibration")
        click("Load…")
        name_file(console, qtbot, tmp_path / "bench.npz")
        wait(lambda: header.text() == "Calibration: bench.npz")
        blocks = store.latest.status.blocks
        wait(lambda: store.latest.status.blocks > blocks)

        (tmp_path / "other.npz").write_bytes(b"not one")
        click("Load…")
        name_file(console, qtbot, tmp_path / "other.npz")
        wait(panel.refusal.text)
        assert header.text() == "Calibration: bench.npz"


def test_a_real_front_end_needs_consent_waits_for_the_reflector_and_is_left_off(
    tmp_path, open_console, qtbot, wait, monkeypatch
):
    declared, make = rig.Radio.capabilities, rig.NodeSection
    monkeypatch.setattr(rig.Radio, "capabilities", lambda self: replace(declared(self), controls=()))
    monkeypatch.setattr(rig, "NodeSection", lambda: make(elements_per_chain=32))
    with (
        rig.radio_at() as radio,
        rig.fdtwin_gui(tmp_path, "--no-window", "--connect", radio.endpoint) as process,
    ):
        console = open_console(process.endpoint)
        (panel, click), store = clicker(console, qtbot, wait), console.link.store
        wait(lambda: store.latest.status.sounding)
        with StationClient(process.endpoint) as station:
            with pytest.raises(StationError, match="not agreed"):
                station.calibrate()
            click("Start")
            (box,) = [each for each in console.findChildren(QMessageBox) if each.isVisible()]
            assert "radiate up to 10 dBm" in box.text()
            assert store.latest.calibration is None
            qtbot.mouseClick(box.button(QMessageBox.StandardButton.Yes), Qt.MouseButton.LeftButton)
            wait(panel.buttons["Continue"].isEnabled)
            with pytest.raises(StationError, match="under way"):
                station.set_tx(True)
        switched = len(radio.switched)
        qtbot.keyClick(panel, Qt.Key.Key_Escape)
        wait(lambda: store.latest.calibration.stage == "cancelled" and store.latest.status.tx == "off")
        assert True not in radio.switched[switched:]
        assert not store.latest.status.tx_on
