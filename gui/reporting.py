"""File > Write report. The page is made on another thread, or for a recording in another process."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QAction, QDesktopServices, QKeySequence
from PySide6.QtWidgets import QDialog, QHBoxLayout, QMainWindow, QProgressBar, QPushButton, QVBoxLayout

from gui.dialogs import ask_file
from gui.labels import Label, tip
from gui.link import Link
from gui.models.controls import obstacle
from gui.theme import set_tone
from twin.report.child import ReportProcess
from twin.report.live import Watched
from twin.report.page import recording_name
from twin.station import Event
from twin.station.output import one_line
from twin.support.tomlfile import Overrides

# Well within the 6 s of places that the store keeps.
_GATHER_S = 2.0
_DIALOG_WIDTH = 440


class Reporting:
    """It keeps a thinned history of the run, which lasts longer than the charts' two minutes."""

    def __init__(self, link: Link, window: QMainWindow) -> None:
        action = QAction("Write report…", window)
        action.setShortcut(QKeySequence("Ctrl+Shift+W"))
        action.triggered.connect(self._ask)
        self.commands = {"Write report": action}
        self.dialog: ReportDialog | None = None
        self._link, self._window = link, window
        self._watched, self._gathered_s = Watched(), -math.inf
        self._writer = ThreadPoolExecutor(1, "report")
        self._writing: Future[None] | None = None
        self._process: ReportProcess | None = None

    def write(self, out: Path, recording: Path | None = None, overrides: Overrides = ()) -> None:
        """Start on the page of a whole `recording`, or else of the run so far."""
        if self.dialog is None:
            self.dialog = ReportDialog(self._window)
            self.dialog.rejected.connect(self._cancel)
        self.dialog.show()
        if self._writing:
            return
        self.dialog.begin(out, cancellable=recording is not None)
        if recording:
            self._process = ReportProcess(recording, out, overrides)
            self._writing = self._writer.submit(self._process.wait)
        else:
            self._gather()
            self._writing = self._writer.submit(self._watched.write, self._link.endpoint, out)

    def redraw(self, now_s: float) -> None:
        if self._writing and self.dialog:
            self._follow(self._writing, self.dialog)
        # The writer's thread reads the history, which must stand still meanwhile.
        if now_s >= self._gathered_s + _GATHER_S and (self._process or not self._writing):
            self._gathered_s = now_s
            self._gather()
        store, action = self._link.store, self.commands["Write report"]
        reason = obstacle(store, now_s, "controller") or (
            "A report is being written."
            if self._writing
            else ""
            if store.latest.status.blocks
            else "No block has come from the front end yet."
        )
        action.setEnabled(not reason)
        action.setToolTip(
            tip(reason or "Write the run's settings, figures, plots and events as one HTML page")
        )

    def release(self) -> None:
        self._cancel()
        self._writer.shutdown(wait=False)

    def _ask(self) -> None:
        latest = self._link.store.latest
        name = recording_name(Path(latest.status.scenario).name)
        name += "" if latest.timeline else time.strftime("-%Y%m%d-%H%M%S")
        ask_file(self._window, "Write report", "Web pages (*.html)", self._chosen, "html", f"{name}.html")

    def _chosen(self, out: Path) -> None:
        timeline = self._link.store.latest.timeline
        # Through a tunnel the recording is out of reach, and the page is of what has been played.
        if timeline and Path(timeline.path).is_file():
            self.write(out, Path(timeline.path), timeline.overrides)
        else:
            self.write(out)

    def _gather(self) -> None:
        store = self._link.store
        self._watched.add(
            store.latest, store.traces, store.truth_traces, store.estimates, store.truths, store.events
        )

    def _follow(self, writing: Future[None], dialog: "ReportDialog") -> None:
        if not writing.done():
            if self._process:
                dialog.bar.setValue(self._process.percent)
            return
        self._writing = self._process = None
        error = writing.exception()
        # Closing the dialog cancels a recording's report, which is no fault.
        if error and dialog.cancellable and dialog.isHidden():
            return
        words = one_line(f"{error}" if error else f"Wrote {dialog.out}.")
        dialog.end(words, failed=bool(error))
        store = self._link.store
        store.log(Event(store.latest.status.elapsed_s, words, warning=bool(error)))

    def _cancel(self) -> None:
        if self._process:
            self._process.cancel()


class ReportDialog(QDialog):
    """How far the page is, and then where it lies. It is not modal."""

    def __init__(self, window: QMainWindow) -> None:
        super().__init__(window)
        self.setWindowTitle("Write report")
        self.setMinimumWidth(_DIALOG_WIDTH)
        self.out, self.cancellable = Path(), False
        self.words, self.bar = Label(), QProgressBar()
        self.words.setWordWrap(True)
        self.words.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.browse, self.dismiss = QPushButton("&Open in a browser"), QPushButton()
        self.browse.clicked.connect(lambda: QDesktopServices.openUrl(QUrl.fromLocalFile(self.out.absolute())))
        self.dismiss.clicked.connect(self.reject)
        buttons, column = QHBoxLayout(), QVBoxLayout(self)
        buttons.addStretch()
        buttons.addWidget(self.browse)
        buttons.addWidget(self.dismiss)
        column.addWidget(self.words)
        column.addWidget(self.bar)
        column.addLayout(buttons)

    def begin(self, out: Path, cancellable: bool) -> None:
        self.out, self.cancellable = out, cancellable
        self._say(one_line(f"Writing {out.name}…"), "plain", "Cancel" if cancellable else "Close")
        self.bar.setValue(0)
        self.bar.setVisible(cancellable)
        self.browse.setEnabled(False)

    def end(self, words: str, failed: bool) -> None:
        self._say(words, "bad" if failed else "plain", "Close")
        self.bar.hide()
        self.browse.setEnabled(not failed)
        if failed:
            self.show()

    def _say(self, words: str, tone: str, button: str) -> None:
        self.words.setText(words)
        set_tone(self.words, tone)
        self.dismiss.setText(button)
        self.adjustSize()
