"""The run so far, with the report's figures."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from PySide6.QtGui import QColor
from PySide6.QtWidgets import QAbstractItemView, QHeaderView

from gui.labels import tip
from gui.link import Link
from gui.panels.table import TablePanel
from twin.station.figure_words import UNKNOWN, keys, rows


class SummaryPanel(TablePanel):
    """Each figure has a tool tip that says what it means."""

    period_s = 0.5

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Summary", 2)
        self.grid.setHorizontalHeaderLabels(["Figure", "So far"])
        self.grid.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        self.grid.setAlternatingRowColors(True)
        self.grid.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.grid.horizontalHeader().hide()
        self._figures: Mapping[str, float] = {}
        self.redraw()
        for row, (_, _, meaning) in enumerate(rows({})):
            for column in range(2):
                self.cell(row, column).setToolTip(tip(meaning))

    def redraw(self) -> None:
        if readings := self.store.latest.readings:
            self._figures = readings.figures
        worded = rows(self._figures)
        self.fill([(name, text) for name, text, _ in worded])
        for row, (_, text, _) in enumerate(worded):
            self.cell(row, 1).setForeground(QColor(self.theme["muted" if text == UNKNOWN else "text"]))

    def remark(self) -> str:
        return "Point at a figure for its meaning."

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("figure", "value"), [(key, self._figures.get(key, math.nan)) for key in keys()]
