"""The File menu: what the controller runs on, and what it saves. Each is one call of `StationClient`."""

import time
from collections.abc import Callable
from functools import partial

from PySide6.QtCore import QSettings
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QMenu, QWidget

from gui.dialogs import ask_file, ask_text, refuse
from gui.labels import tip
from gui.link import Link
from gui.models.controls import obstacle
from twin.bundled import scenarios
from twin.station import StationClient

_SCENARIOS = "Scenarios (*.toml)"
_RECORDINGS = "Recordings (*.sigmf-meta)"


class Files:
    """The File menu's commands."""

    def __init__(self, link: Link, window: QWidget, settings: QSettings | None = None) -> None:
        self.commands: dict[str, QAction] = {}
        self.bundled = QMenu("Open &bundled scenario", window)
        self._link, self._window = link, window
        self._endpoint = "tcp://127.0.0.1:5555"
        for name in scenarios():
            self.bundled.addAction(name).triggered.connect(partial(self._open_bundled, name))
        self._add("Open scenario", "Ctrl+O", self._open_scenario)
        self._add("Open recording", "Ctrl+Shift+O", self._open_recording)
        self._add("Connect to a front end", "Ctrl+K", self._connect)
        self._add("Record", "Ctrl+E", self._record)
        self._add("Save settings as scenario", "Ctrl+S", self._save)
        self.commands["Record"].setCheckable(True)

    def fill(self, menu: QMenu) -> None:
        actions = list(self.commands.values())
        menu.setToolTipsVisible(True)
        menu.addMenu(self.bundled)
        for group in (actions[:3], actions[3:]):
            menu.addActions(group)
            menu.addSeparator()

    def redraw(self, now_s: float) -> None:
        store = self._link.store
        recording, reason = store.latest.status.recording, obstacle(store, now_s, "controller")
        self.bundled.setEnabled(not reason)
        for name, action in self.commands.items():
            why, hint = reason, ""
            if name == "Record":
                why = reason or ("" if recording else obstacle(store, now_s))
                hint = f"Stop recording {recording}" if recording else "Record what the front end sends"
                hint += " (Ctrl+E)"
                action.setText("● Stop recording" if recording else "Record…")
                action.setChecked(bool(recording))
            action.setEnabled(not why)
            action.setToolTip(tip(why or hint))

    def _add(self, name: str, keys: str, work: Callable[[], None]) -> None:
        action = self.commands[name] = QAction(f"{name}…", self._window)
        action.setShortcut(QKeySequence(keys))
        action.triggered.connect(work)

    def _send(self, failure: str, command: Callable[[StationClient], None]) -> None:
        def answered(reason: str) -> None:
            if reason:
                refuse(self._window, failure, reason)

        self._link.send(command, answered, slow=True)

    def _open_bundled(self, name: str, _checked: bool = False) -> None:
        self._send("Not opened", lambda station: station.open_scenario(scenarios()[name]))

    def _open_scenario(self) -> None:
        ask_file(
            self._window,
            "Open scenario",
            _SCENARIOS,
            lambda path: self._send("Not opened", lambda station: station.open_scenario(path)),
        )

    def _open_recording(self) -> None:
        ask_file(
            self._window,
            "Open recording",
            "Recordings (*.sigmf-meta *.sigmf *.sigmf.gz *.sigmf.xz *.sigmf.zip)",
            lambda path: self._send("Not opened", lambda station: station.open_recording(path)),
        )

    def _connect(self) -> None:
        def given(endpoint: str) -> None:
            self._endpoint = endpoint
            self._send("Not connected", lambda station: station.connect(endpoint.strip(), needs_arming=True))

        question = (
            "The endpoint that fdtwin serve printed.\n"
            "Your settings are kept, and a transmitter stays off until you arm it."
        )
        ask_text(self._window, "Connect to a front end", question, self._endpoint, given)

    def _record(self) -> None:
        if self._link.store.latest.status.recording:
            self._send("Not saved", StationClient.stop_recording)
            return
        ask_file(
            self._window,
            "Record to",
            _RECORDINGS,
            lambda path: self._send("Not recording", lambda station: station.record(path, overwrite=True)),
            "sigmf-meta",
            time.strftime("run-%Y%m%d-%H%M%S"),
        )

    def _save(self) -> None:
        ask_file(
            self._window,
            "Save settings as scenario",
            _SCENARIOS,
            lambda path: self._send("Not saved", lambda station: station.save_scenario(path, overwrite=True)),
            "toml",
        )
