"""The row of large figures, to be read from across the room."""

from PySide6.QtWidgets import QFrame, QHBoxLayout, QSizePolicy, QVBoxLayout, QWidget

from gui.labels import Line, tip
from gui.models.store import Store
from gui.theme import set_tone
from twin.station import Telemetry
from twin.station.summary import Figure, figures, meaning


class Headline(QWidget):
    """A tile for each of the headline's figures."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Line] = {}
        self.tiles: list[tuple[Line, Line, Line]] = []
        """Each figure's name, value and note."""
        self._shown: list[Figure] = []
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 4)
        row.setSpacing(6)
        for figure in figures(Telemetry(), {}, {}):
            value = self.values[figure.name] = Line(figure.value, "value")
            self.tiles.append((Line(figure.name, "note"), value, Line(figure.note, "note")))
            tile = QFrame()
            tile.setObjectName("tile")
            lines = QVBoxLayout(tile)
            lines.setContentsMargins(11, 5, 6, 5)
            lines.setSpacing(0)
            for line in self.tiles[-1]:
                lines.addWidget(line)
            row.addWidget(tile, 1)
            self._shown.append(figure)
            _say(figure, *self.tiles[-1])

    def redraw(self, store: Store, now_s: float) -> None:
        stale = store.staleness(now_s)
        shown = figures(store.latest, store.traces, store.truth_traces)
        for figure, before, (name, value, note) in zip(shown, self._shown, self.tiles, strict=True):
            # The controller's state is still news while it answers, even with no data.
            old = not store.connected(now_s) if figure.name == "Controller" else stale
            if figure != before:
                _say(figure, name, value, note)
            set_tone(value, "stale" if old else figure.tone)
        self._shown = shown


def _say(figure: Figure, name: Line, value: Line, note: Line) -> None:
    """The whole tile has one tool tip. It starts with the tile's own words, which may be cut short."""
    words = "".join(map(tip, [f"{figure.name}: {figure.value} ({figure.note})", *meaning(figure)]))
    for line, text in ((name, figure.name), (value, figure.value), (note, figure.note)):
        line.say(text)
        line.setToolTip(words)
    if tile := name.parentWidget():
        tile.setToolTip(words)
