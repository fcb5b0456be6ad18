"""What every dockable view shares."""

import csv
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QComboBox, QHBoxLayout, QVBoxLayout, QWidget

from gui.dialogs import ask_file, refuse
from gui.inputs import Choice
from gui.labels import Label, Line
from gui.link import Link
from gui.models.reference import run_name, run_start_s
from gui.panels.figure import DEFAULT_SIZE, FORMATS, Figure, Size
from gui.panels.figure_dialog import FigureDialog, FigureOptions
from gui.panels.legend import Entry, Legend, resolve
from gui.plot import Plot
from gui.theme import THEMES, Theme
from twin.errors import InputError
from twin.station import Event
from twin.support.outputs import write_output

# A new key has the window laid out again.
_KEY_S = 0.5
_SOURCES = {"twin": "Twin", "recording": "Recording", "remote": "Front end"}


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
        return self._tell(path, _attempt(path, partial(self._write, path)))

    def _write(self, path: Path) -> None:
        if path.suffix.lower() == ".csv":
            heading, rows = self.table()
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([heading, *([_cell(cell) for cell in row] for row in rows)])
        elif not self.grab().save(str(path), "PNG"):
            raise OSError(0, "it cannot be written")

    def _tell(self, path: Path, fault: str) -> str:
        self.store.log(Event(self.store.latest.status.elapsed_s, fault or f"Saved {path}.", bool(fault)))
        return fault

    def _ask(self, suffix: str) -> None:
        ask_file(self, f"Save {self.title}", f"{suffix.upper()} (*.{suffix})", self.export, suffix)


class PlotPanel(DataPanel):
    """A panel around one plot, with a key above it. It is veiled while its data is stale."""

    _saved = Signal(object, str)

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
        self._options = FigureOptions()
        self._saving: list[threading.Thread] = []
        self._saved.connect(self._report)
        self.veil.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        self.addAction("Reset zoom").triggered.connect(self.plot.reset_zoom)
        self.addAction("Export as PNG, SVG or PDF…").triggered.connect(self._ask_for_figure)
        self.addAction("Save data as CSV…").triggered.connect(lambda: self._ask("csv"))

    @property
    def _echoes(self) -> bool:
        """Whether TX is on, or a recording has ended and its last picture should stay."""
        return self.store.latest.status.tx_on or self.store.latest.status.ended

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

    def export(self, path: Path, size: Size = DEFAULT_SIZE, theme: str = "") -> str:
        """Save the data if `path` ends in .csv, else a figure: an SVG or a PDF by its ending, or a PNG.

        `size` is in pixels. `theme` is "dark" or "light", or else the window's. Returns any fault.
        """
        if path.suffix.lower() == ".csv":
            return super().export(path)
        return self._tell(path, self._figure_job(path, size, theme)())

    def _figure_job(self, path: Path, size: Size, theme: str) -> Callable[[], str]:
        """Takes the figure now. Any thread may then save it."""
        figure = self._figure(THEMES.get(theme, self.theme))
        kind = ending if (ending := path.suffix.lower()[1:]) in FORMATS else "png"
        return partial(_attempt, path, lambda: write_output(path, figure.render(kind, size)))

    def _figure(self, theme: Theme) -> Figure:
        self._write_key()
        latest = self.store.latest
        chosen = [box.currentText() for box in self.findChildren(QComboBox) if box.window() is self.window()]
        title = ": ".join(filter(None, (self.title, ", ".join(filter(None, chosen)))))
        status = latest.status
        at_s = status.elapsed_s if status.source == "recording" else status.elapsed_s - run_start_s(latest)
        source = f"{_SOURCES.get(status.source, 'Source')}: {run_name(latest)}, at {at_s:.2f} s"
        saved = f"Saved {datetime.now().astimezone():%Y-%m-%d %H:%M:%S %Z}"
        caption = " ".join(f"{part.removesuffix('.')}." for part in (source, *self._remarks(), saved) if part)
        return Figure.of(self.plot, title, caption, self.legend.items, theme)

    def _remarks(self) -> list[str]:
        """What a figure's caption says besides its source and time."""
        return [line.text() for line in self.findChildren(Line)]

    def _ask_for_figure(self) -> None:
        theme = self._options.theme or next((name for name in THEMES if THEMES[name] is self.theme), "")
        FigureDialog(self, self.title, self._options._replace(theme=theme), self._ask_for_name).show()

    def _ask_for_name(self, options: FigureOptions) -> None:
        self._options, kind = options, options.kind
        ask_file(self, f"Export {self.title}", f"{kind.upper()} (*.{kind})", self._save_figure, kind)

    def _save_figure(self, path: Path) -> None:
        job = self._figure_job(path, self._options.size, self._options.theme)
        # A large one takes seconds, for which the window must not stand still.
        self._saving = [thread for thread in self._saving if thread.is_alive()]
        self._saving.append(threading.Thread(target=lambda: self._saved.emit(path, job())))
        self._saving[-1].start()

    def _report(self, path: Path, fault: str) -> None:
        if self._tell(path, fault):
            refuse(self, f"Export {self.title}", fault)

    def release(self) -> None:
        """Finish the figures that are being saved."""
        for thread in self._saving:
            thread.join()

    def resizeEvent(self, event: QResizeEvent) -> None:
        """Keep the veil over the whole panel."""
        self.veil.resize(event.size())


def _attempt(path: Path, write: Callable[[], None]) -> str:
    """Returns why `path` was not written, or nothing if it was."""
    try:
        if "\0" in str(path) or (path.exists() and not path.is_file()):
            raise ValueError("it is not the name of an ordinary file")
        write()
    except InputError as error:
        return str(error)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        return f"{path} was not saved: {cause}. Choose another name or folder."
    return ""


def _cell(value: Any) -> Any:
    return "" if isinstance(value, float) and math.isnan(value) else value
