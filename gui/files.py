"""The File menu: what the controller runs on, and what it saves. Each is one call of `StationClient`."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtCore import QSettings, Qt
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QMenu, QWidget

from gui.dialogs import ask_file, ask_text, refuse
from gui.labels import tip
from gui.link import Link
from gui.models.controls import obstacle
from gui.models.recent import Recent
from twin import bundled
from twin.station import StationClient

SCENARIOS = "Scenarios (*.toml)"
_RECORDINGS = "Recordings (*.sigmf-meta)"
# On a screen 1366 pixels wide, a menu beside the File menu then stops short of "TX off".
_MENU_PX = 800


class Files:
    """The File menu's commands."""

    def __init__(self, link: Link, window: QWidget, settings: QSettings | None = None) -> None:
        self.commands: dict[str, QAction] = {}
        self.bundled = bundled_menu("Open &bundled scenario", window, self._open_bundled)
        self._recent = Recent(settings)
        self.recent = recent_menu("Open &recent", window, self._recent, self._open)
        self._link, self._window = link, window
        self._endpoint = "tcp://127.0.0.1:5555"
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
        menu.addMenu(self.recent)
        for group in (actions[:3], actions[3:]):
            menu.addActions(group)
            menu.addSeparator()

    def redraw(self, now_s: float) -> None:
        store = self._link.store
        recording, reason = store.latest.status.recording, obstacle(store, now_s, "controller")
        self.bundled.setEnabled(not reason)
        self.recent.setEnabled(not reason)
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

    def _send(
        self, failure: str, command: Callable[[StationClient], None], used: tuple[str, Path] | None = None
    ) -> None:
        """`used` is the kind and the path of a file, which becomes a recent one if all goes well."""

        def answered(reason: str) -> None:
            if reason:
                refuse(self._window, failure, reason)
            elif used:
                self._recent.add(*used)

        self._link.send(command, answered, slow=True)

    def _open_bundled(self, path: Path) -> None:
        self._send("Not opened", lambda station: station.open_scenario(path))

    def _open(self, kind: str, path: Path) -> None:
        opener = StationClient.open_scenario if kind == "scenario" else StationClient.open_recording
        self._send("Not opened", lambda station: opener(station, path), (kind, path))

    def _open_scenario(self) -> None:
        ask_file(
            self._window,
            "Open scenario",
            SCENARIOS,
            partial(self._open, "scenario"),
        )

    def _open_recording(self) -> None:
        ask_file(
            self._window,
            "Open recording",
            "Recordings (*.sigmf-meta *.sigmf *.sigmf.gz *.sigmf.xz *.sigmf.zip)",
            partial(self._open, "recording"),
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
        if recording := self._link.store.latest.status.recording:
            self._send("Not saved", StationClient.stop_recording, ("recording", Path(recording)))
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
        def chosen(path: Path) -> None:
            if bundled.holds(path):
                refuse(self._window, "Not saved", f"{path} is among the bundled scenarios. Save elsewhere.")
                return
            self._send(
                "Not saved", lambda station: station.save_scenario(path, overwrite=True), ("scenario", path)
            )

        ask_file(self._window, "Save settings as scenario", SCENARIOS, chosen, "toml")


def bundled_menu(title: str, parent: QWidget, chosen: Callable[[Path], object]) -> QMenu:
    """Each bundled scenario, with what it shows."""
    menu = QMenu(title, parent)
    for name, path in bundled.scenarios().items():
        _entry(menu, f"{name}  –  {bundled.description(path)}", partial(chosen, path)).setData(name)
    return menu


def recent_menu(
    title: str, parent: QWidget, recent: Recent, chosen: Callable[[str, Path], object], only: str = ""
) -> QMenu:
    """The recent files, or those of the kind `only`. It is filled as it opens, since others add to them."""
    menu = QMenu(title, parent)

    def fill() -> None:
        menu.clear()
        files = [(kind, path) for kind, path in recent.files() if only in ("", kind)]
        for kind, path in files:
            _entry(menu, f"{path.name}  –  {path.parent}", partial(chosen, kind, path))
        menu.addSeparator()
        _entry(menu, "Clear the list" if files else "No recent files", recent.clear).setEnabled(bool(files))

    menu.aboutToShow.connect(fill)
    return menu


def _entry(menu: QMenu, words: str, work: Callable[[], object]) -> QAction:
    words = menu.fontMetrics().elidedText(" ".join(words.split()), Qt.TextElideMode.ElideMiddle, _MENU_PX)
    action = menu.addAction(words.replace("&", "&&"))
    action.triggered.connect(lambda: work())
    return action
