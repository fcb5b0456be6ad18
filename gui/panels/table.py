"""What the panels of numbers share."""

import csv
import io
from collections.abc import Sequence

from PySide6.QtCore import Qt
from PySide6.QtGui import QGuiApplication, QKeySequence
from PySide6.QtWidgets import QAbstractItemView, QHBoxLayout, QPushButton, QTableWidget, QTableWidgetItem

from gui.labels import Line
from gui.link import Link
from gui.panels.base import DataPanel

_ROW_PIXELS = 22


class TablePanel(DataPanel):
    """A table of the station's readings that can be copied and saved. Its first column is of names."""

    period_s = 0.2
    extras = frozenset({"readings"})

    def __init__(self, link: Link, title: str, columns: int) -> None:
        super().__init__(link, title)
        self.grid = QTableWidget(0, columns)
        self.grid.setAccessibleName(title)
        self.grid.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.grid.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.grid.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.grid.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.grid.setTabKeyNavigation(False)
        self.grid.setShowGrid(False)
        self.grid.setWordWrap(False)
        self.grid.horizontalHeader().setHighlightSections(False)
        self.grid.verticalHeader().setDefaultSectionSize(_ROW_PIXELS)
        self.grid.verticalHeader().hide()
        self.note = Line(name="note")
        self.copy_button, self.save_button = QPushButton("Copy"), QPushButton("Save CSV…")
        self.copy_button.setToolTip("Copy the table as it is shown, for a spreadsheet or a notebook")
        self.save_button.setToolTip("Save the table's numbers in full")
        self.copy_button.clicked.connect(self.copy)
        self.save_button.clicked.connect(lambda: self._ask("csv"))
        foot = QHBoxLayout()
        foot.setSpacing(4)
        foot.addWidget(self.note, 1)
        foot.addWidget(self.copy_button)
        foot.addWidget(self.save_button)
        self.body.addWidget(self.grid, 1)
        self.body.addLayout(foot)

        self.grid.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        copy = self.grid.addAction("Copy the table")
        copy.setShortcut(QKeySequence.StandardKey.Copy)
        copy.setShortcutContext(Qt.ShortcutContext.WidgetShortcut)
        copy.triggered.connect(self.copy)
        self.grid.addAction("Save data as CSV…").triggered.connect(lambda: self._ask("csv"))

    def remark(self) -> str:
        """The line under the table, while its data is live."""
        return ""

    def tick(self, now_s: float) -> None:
        """Redraw if it is due, and say so if the numbers are not live."""
        super().tick(now_s)
        self.note.say(self.store.staleness(now_s) or self.remark())

    def fill(self, rows: Sequence[Sequence[str]]) -> None:
        """Show these texts. Only the cells that change are painted again."""
        self.grid.setRowCount(len(rows))
        for row, texts in enumerate(rows):
            for column, text in enumerate(texts):
                self.cell(row, column).setText(text)

    def cell(self, row: int, column: int) -> QTableWidgetItem:
        """The item at that place, which is made if there is none."""
        if (item := self.grid.item(row, column)) is None:
            item = QTableWidgetItem()
            side = Qt.AlignmentFlag.AlignRight if column else Qt.AlignmentFlag.AlignLeft
            item.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
            self.grid.setItem(row, column, item)
        return item

    def copy(self) -> None:
        """Put the table on the clipboard as it is shown, with tabs between its cells."""
        columns, text = range(self.grid.columnCount()), io.StringIO()
        writer = csv.writer(text, "excel-tab", lineterminator="\n")
        writer.writerow(
            " ".join(item.text().split()) for c in columns if (item := self.grid.horizontalHeaderItem(c))
        )
        writer.writerows([self.cell(row, c).text() for c in columns] for row in range(self.grid.rowCount()))
        QGuiApplication.clipboard().setText(text.getvalue())
