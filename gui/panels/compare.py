"""Keeps or loads a reference run, and shows its figures beside those of the present one."""

import math
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QAbstractItemView, QHBoxLayout, QHeaderView, QPushButton

from gui.dialogs import ask_file, refuse
from gui.labels import Line, tip
from gui.link import Link
from gui.models.reference import Reference, run_name, run_start_s
from gui.panels.table import TablePanel
from twin.errors import InputError
from twin.station import Event, figure_words

_NONE = "No reference. Keep this run, or load a log."
_POLL_MS = 50
# Figures that cover this much more than the run's own time began before a restart.
_EARLIER_S = 1.0


class ComparePanel(TablePanel):
    """The reference is the store's, and so lasts until it is cleared or the window closes."""

    period_s = 0.5

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Compare", 3)
        self.buttons: dict[str, QPushButton] = {}
        self.reference_name = Line(_NONE, "note")
        row = QHBoxLayout()
        row.setSpacing(4)
        for name, hint, act in (
            ("Keep this run", "Keep the present run's traces and figures as the reference", self.keep),
            ("Load a log…", "Take the reference from a file that fdtwin run --log wrote", self._ask_for_log),
            ("Clear", "Forget the reference", self.clear),
        ):
            button = self.buttons[name] = QPushButton(name)
            button.setToolTip(hint)
            button.clicked.connect(lambda _=False, act=act: act())
            row.addWidget(button)
        row.addStretch()
        self.body.insertLayout(0, row)
        self.body.insertWidget(1, self.reference_name)
        self.grid.setHorizontalHeaderLabels(["Figure", "This run", "Reference"])
        self.grid.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        self.grid.setAlternatingRowColors(True)
        self.grid.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self._kept_start_s = math.nan
        """When the run that was kept started."""
        self._loading: Future[Reference] | None = None
        # Of its own, since a panel that has been hidden meanwhile gets no ticks.
        self._poll = QTimer(self, interval=_POLL_MS)
        self._poll.timeout.connect(self._take_up)
        self.redraw()
        for index, (_, _, meaning) in enumerate(figure_words.rows({})):
            for column in range(3):
                self.cell(index, column).setToolTip(tip(meaning))
                if item := self.grid.horizontalHeaderItem(column):
                    item.setTextAlignment(self.cell(index, column).data(Qt.ItemDataRole.TextAlignmentRole))

    def keep(self) -> None:
        """Make the present run the reference."""
        try:
            self._adopt(Reference.of(self.store.latest, self.store.traces, self.store.truth_traces))
            self._kept_start_s = run_start_s(self.store.latest)
        except InputError as error:
            refuse(self, "Keep this run", str(error))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Make a log the reference, once it has been read. A fault is shown, and changes nothing."""
        self._loading = Future()
        # A daemon, so that a long file does not keep the console from closing.
        threading.Thread(target=_read, args=(Path(path), self._loading), daemon=True).start()
        self._poll.start()
        self.invalidate()

    def clear(self) -> None:
        """Forget the reference, and any log that is being read."""
        self._adopt(None)

    def redraw(self) -> None:
        reference, (now, kept) = self.store.reference, self._figures()
        rows = [
            (name, text, other if reference else "")
            for (name, text, _), (_, other, _) in zip(
                figure_words.rows(now), figure_words.rows(kept), strict=True
            )
        ]
        self.fill(rows)
        for index, texts in enumerate(rows):
            for column in (1, 2):
                role = "muted" if texts[column] == figure_words.UNKNOWN else "text"
                self.cell(index, column).setForeground(QColor(self.theme[role]))
        self.buttons["Keep this run"].setEnabled(bool(self.store.traces and self.store.latest.readings))
        self.buttons["Clear"].setEnabled(bool(reference or self._loading))
        if self._loading:
            self.reference_name.say("Reading the log…")
        elif reference:
            first_s, last_s = reference.span_s
            self.reference_name.say(f"Reference: {reference.name}, from {first_s:z.1f} to {last_s:.1f} s")
        else:
            self.reference_name.say(_NONE)

    def remark(self) -> str:
        latest = self.store.latest
        run_s = latest.status.elapsed_s - run_start_s(latest)
        if self._figures()[0].get("sim_s", 0) > run_s + _EARLIER_S:
            return "This run's figures include the time before the restart."
        if self.store.reference and abs(run_start_s(latest) - self._kept_start_s) < _EARLIER_S:
            return "Make your change, and then press Restart."
        return f"This run: {run_name(latest)}"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        both, names = self._figures(), figure_words.keys()
        return ("figure", "this_run", "reference"), [
            (name, *(each.get(name, math.nan) for each in both)) for name in names
        ]

    def release(self) -> None:
        self._poll.stop()

    def _figures(self) -> tuple[Mapping[str, float], Mapping[str, float]]:
        readings, reference = self.store.latest.readings, self.store.reference
        return readings.figures if readings else {}, reference.figures if reference else {}

    def _ask_for_log(self) -> None:
        ask_file(self, "Load a log", "Logs (*.csv);;All files (*)", self.load)

    def _take_up(self) -> None:
        if self._loading and not self._loading.done():
            return
        self._poll.stop()
        loading, self._loading = self._loading, None
        self.invalidate()
        try:
            if loading:
                self._adopt(loading.result())
        except InputError as error:
            self.store.log(Event(self.store.latest.status.elapsed_s, str(error), warning=True))
            refuse(self, "Load a log", str(error))

    def _adopt(self, reference: Reference | None) -> None:
        self.store.reference, self._loading, self._kept_start_s = reference, None, math.nan
        text = f"The reference is {reference.name}." if reference else "The reference is cleared."
        self.store.log(Event(self.store.latest.status.elapsed_s, text))


def _read(path: Path, result: Future[Reference]) -> None:
    try:
        result.set_result(Reference.load(path))
    except Exception as error:  # It is raised again on the window's thread.
        result.set_exception(error)
