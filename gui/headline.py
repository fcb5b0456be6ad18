"""The row of large figures, to be read from across the room."""

from PySide6.QtWidgets import QFrame, QHBoxLayout, QSizePolicy, QVBoxLayout, QWidget

from gui.labels import Line
from gui.models.store import Store
from gui.theme import set_tone
from twin.station import Telemetry
from twin.station.summary import figures


class Headline(QWidget):
    """A tile for each of the headline's figures."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Line] = {}
        self.tiles: list[tuple[Line, Line, Line]] = []
        """Each figure's name, value and note."""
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

    def redraw(self, store: Store, now_s: float) -> None:
        stale = store.staleness(now_s)
        shown = figures(store.latest, store.traces, store.truth_traces)
        for figure, (name, value, note) in zip(shown, self.tiles, strict=True):
            # The controller's state is still news while it answers, even with no data.
            old = not store.connected(now_s) if figure.name == "Controller" else stale
            name.say(figure.name)
            value.say(figure.value)
            note.say(figure.note)
            set_tone(value, "stale" if old else figure.tone)
