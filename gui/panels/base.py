"""What every dockable view shares."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar

from PySide6.QtCore import Qt
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QComboBox, QHBoxLayout, QVBoxLayout, QWidget

from gui.dialogs import ask_file
from gui.inputs import Choice
from gui.labels import Label
from gui.link import Link
from gui.panels.legend import Entry, Legend, resolve
from gui.plot import Plot
from gui.theme import THEMES, Theme
from twin.station import Event

# A new key has the window laid out again.
_KEY_S = 0.5


class Panel(QWidget):
    """A subclass fills `body` and draws the store in `redraw`, which is called only while it can be seen."""

    period_s: ClassVar[float] = 0.0
    """The least time between redraws."""
    extras: ClassVar[frozenset[str]] = frozenset()
    """The costly topics that it needs. They are asked for only while it can be seen."""

    def __init__(self, link: Link, title: str) -> None:
        super().__init__()
        self.link, self.store, self.title = link, link.store, title
        self.theme = THEMES["dark"]
        self.redraws = 0
        self.setObjectName("panel")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.body = QVBoxLayout(self)
        self.body.setContentsMargins(8, 2, 6, 4)
        self.body.setSpacing(2)
        self._drawn = -1
        self._due_s = -math.inf

    @property
    def on_show(self) -> bool:
        """False when closed, behind another tab or minimised."""
        return self.isVisible() and not self.visibleRegion().isEmpty() and not self.window().isMinimized()

    def tick(self, now_s: float) -> None:
        """Redraw if there is something new and the panel has rested."""
        if self._drawn != self.store.revision and now_s >= self._due_s:
            self._drawn = self.store.revision
            period_s = self.rest_s()
            self._due_s = max(self._due_s + period_s, now_s + period_s / 2)
            self.redraw()
            self.redraws += 1

    def rest_s(self) -> float:
        """The least time until the next redraw."""
        return self.period_s

    def invalidate(self) -> None:
        """Redraw at the next tick, though no telemetry is new."""
        self._drawn = -1

    def redraw(self) -> None:
        """Show what the store holds now."""
        raise NotImplementedError

    def restyle(self, theme: Theme) -> None:
        """Take up a theme's colours."""
        self.theme = theme
        self.invalidate()

    def release(self) -> None:
        """The window is closing."""


class DataPanel(Panel):
    """A panel that can be saved."""

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        """The heading and the rows of the data on show."""
        raise NotImplementedError

    def export(self, path: Path) -> str:
        """Save the data if `path` ends in .csv, else the picture. Logs how it went, and returns any fault."""
        try:
            if "\0" in str(path) or (path.exists() and not path.is_file()):
                raise ValueError("it is not the name of an ordinary file")
            if path.suffix.lower() == ".csv":
                heading, rows = self.table()
                with path.open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerows([heading, *([_cell(cell) for cell in row] for row in rows)])
            elif not self.grab().save(str(path), "PNG"):
                raise OSError(0, "it cannot be written")
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            text, failed = f"{path} was not saved: {cause}. Choose another name or folder.", True
        else:
            text, failed = f"Saved {path}.", False
        self.store.log(Event(self.store.latest.status.elapsed_s, text, failed))
        return text if failed else ""

    def _ask(self, suffix: str) -> None:
        ask_file(self, f"Save {self.title}", f"{suffix.upper()} (*.{suffix})", self.export, suffix)


class PlotPanel(DataPanel):
    """A panel around one plot, with a key above it. It is veiled while its data is stale."""

    def __init__(self, link: Link, title: str) -> None:
        super().__init__(link, title)
        self.plot = Plot(self.describe)
        self.legend = Legend()
        self.legend.toggled.connect(self._toggled)
        self._entries: Sequence[Entry] = ()
        self._written: Sequence[Entry] = ()
        self._written_s = -math.inf
        self._choices = QHBoxLayout()
        self._choices.addStretch()
        self.body.addLayout(self._choices)
        self.body.addWidget(self.legend)
        self.body.addWidget(self.plot, 1)
        self.veil = Label(name="veil", parent=self)
        self.veil.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.veil.setWordWrap(True)
        self.veil.hide()
        self._stale = ""
        self.veil.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        self.addAction("Reset zoom").triggered.connect(self.plot.reset_zoom)
        self.addAction("Save picture as PNG…").triggered.connect(lambda: self._ask("png"))
        self.addAction("Save data as CSV…").triggered.connect(lambda: self._ask("csv"))

    def describe(self, across: float, up: float) -> str:
        """The values at a point of the plot."""
        raise NotImplementedError

    def veiled_because(self, now_s: float) -> str:
        """Why the plot shows nothing live. Empty when it does."""
        return self.store.staleness(now_s)

    def choice(self, options: Iterable[str], hint: str, chosen: str = "") -> QComboBox:
        """A drop-down list above the plot."""
        box = Choice()
        box.addItems(list(options))
        box.setCurrentText(chosen)
        box.setToolTip(hint)
        box.setAccessibleName(hint)
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        box.setMinimumWidth(60)
        box.currentIndexChanged.connect(self.invalidate)
        self._choices.insertWidget(self._choices.count() - 1, box)
        return box

    def set_key(self, entries: Sequence[Entry]) -> None:
        """Each entry is a sign, its colour's role, and the words for it. A click on one hides its trace.

        The trace is every stroke of that role, unless the entry lists its strokes as a fourth part.
        """
        self._entries = entries

    def _write_key(self) -> None:
        self._written = self._entries
        self.legend.write([resolve(entry, self.plot.overlay.strokes) for entry in self._entries], self.theme)

    def _toggled(self) -> None:
        self.invalidate()
        self.plot.overlay.update()

    def tick(self, now_s: float) -> None:
        """Redraw if it is due, and keep the key and the veil up to date."""
        super().tick(now_s)
        if self._entries != self._written and now_s >= self._written_s + _KEY_S:
            self._written_s = now_s
            self._write_key()
        if (stale := self.veiled_because(now_s)) != self._stale:
            self._stale = stale
            self.veil.setText(stale)
            self.veil.setVisible(bool(stale))
            self.veil.raise_()

    def redraw(self) -> None:
        """`draw`, and then `present`."""
        self.draw()
        self.present()

    def draw(self) -> None:
        """Give the plot's strokes their points."""
        raise NotImplementedError

    def present(self) -> None:
        """Have the plot painted, with the values under the cursor."""
        self.plot.overlay.update()
        self.plot.read_out()

    def restyle(self, theme: Theme) -> None:
        """Take up a theme's colours, in the plot and the key too."""
        super().restyle(theme)
        self.plot.restyle(theme)
        self._write_key()

    def export(self, path: Path) -> str:
        """Save the data if `path` ends in .csv, else the picture. Returns any fault."""
        self._write_key()
        return super().export(path)

    def resizeEvent(self, event: QResizeEvent) -> None:
        """Keep the veil over the whole panel."""
        self.veil.resize(event.size())


def _cell(value: Any) -> Any:
    return "" if isinstance(value, float) and math.isnan(value) else value
