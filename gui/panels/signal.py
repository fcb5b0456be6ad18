"""What the analyser's panels share."""

from collections.abc import Callable, Iterable

from PySide6.QtWidgets import QCheckBox, QComboBox, QHBoxLayout, QPushButton, QSizePolicy, QWidget

from gui.inputs import Choice
from gui.labels import Line, tip
from gui.link import Link
from gui.models.analyser import Feed
from gui.overlay import NOWHERE
from gui.panels.base import PlotPanel
from twin.station import Signal


class SignalPanel(PlotPanel):
    """A plot of the station's signal, with a row of controls above it and a line of numbers below."""

    period_s = 1 / 12
    extras = frozenset({"signal"})

    def __init__(self, link: Link, title: str) -> None:
        super().__init__(link, title)
        self.plot.grid()
        self.numbers = Line(name="note")
        self.body.addWidget(self.numbers)
        self._feed = Feed()
        self._chain: QComboBox | None = None
        # A narrow panel cuts the row off, and does not widen the window.
        bar = QWidget()
        bar.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._row = QHBoxLayout(bar)
        self._row.setContentsMargins(0, 0, 0, 0)
        self._row.setSpacing(6)
        self._row.addStretch()
        self.body.insertWidget(0, bar)

    def drop_down(self, options: Iterable[str], hint: str) -> QComboBox:
        """A list in the row of controls."""
        box = Choice()
        box.addItems(list(options))
        box.setAccessibleName(hint)
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        box.currentIndexChanged.connect(self.invalidate)
        self._place(box, hint)
        return box

    def chains(self) -> QComboBox:
        """The list of receive chains, which follows the front end."""
        self._chain = self.drop_down(["Chain 0"], "The receive chain")
        return self._chain

    def switch(self, name: str, hint: str) -> QCheckBox:
        """A check box in the row of controls."""
        box = QCheckBox(name)
        box.toggled.connect(self.invalidate)
        self._place(box, hint)
        return box

    def button(self, name: str, hint: str, act: Callable[[], None]) -> QPushButton:
        """A button in the row of controls."""
        button = QPushButton(name)
        button.clicked.connect(lambda: act())
        button.clicked.connect(self.invalidate)
        self._place(button, hint)
        return button

    def draw(self) -> None:
        for stroke in self.plot.overlay.strokes:
            stroke.points = NOWHERE
        if (signal := self.store.latest.signal) is None:
            self.numbers.say("")
            return
        if self._chain is not None and self._chain.count() != (count := len(signal.samples)):
            chosen = min(self._chain.currentIndex(), count - 1)
            self._chain.clear()
            self._chain.addItems([f"Chain {index}" for index in range(count)])
            self._chain.setCurrentIndex(chosen)
        self.show_signal(signal, *self._feed.advance(self.store.latest, signal))

    def show_signal(self, signal: Signal, new: bool, void: bool) -> None:
        """Give the strokes their points. `new` and `void` are as in `Feed.advance`."""
        raise NotImplementedError

    def _place(self, control: QWidget, hint: str) -> None:
        control.setToolTip(tip(hint))
        self._row.insertWidget(self._row.count() - 1, control)
