"""The tracks as numbers. A click on a row chooses its track for every panel."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtGui import QIcon, QPixmap, QResizeEvent
from PySide6.QtWidgets import QHeaderView, QTableWidgetItem

from gui.labels import tip
from gui.link import Link
from gui.panels.table import TablePanel
from twin.station.figure_words import UNKNOWN
from twin.station.readings import TrackReading

_PADDING_PIXELS = 9
_SWATCH_PIXELS = 10
_PLACE = range(1, 4)


class _Column(NamedTuple):
    key: str
    heading: str
    form: str
    widest: str
    """A text as wide as any that it usually holds."""
    meaning: str
    scale: float = 1.0


_COLUMNS = (
    _Column("track", "Track", "d", "00000", "The track's id, and its colour in every panel."),
    _Column("x_m", "x\n(m)", "z.3f", "-0.000", "Sideways from the middle of the node."),
    _Column("y_m", "y\n(m)", "z.3f", "00.000", "Straight ahead of the node."),
    _Column("z_m", "z\n(m)", "z.3f", "-0.000", "Above the foot of the panels."),
    _Column("range_m", "Range\n(m)", ".3f", "00.000", "Half the echo's path between the two panels."),
    _Column("speed_m_s", "Speed\n(m/s)", ".2f", "00.00", "How fast it moves, in any direction."),
    _Column(
        "snr_db",
        "SNR\n(dB)",
        "z.1f",
        UNKNOWN,
        "The energy of its echo in one block, over the noise. It is unknown while the track coasts.",
    ),
    _Column(
        "sigma_m",
        "σ\n(mm)",
        ".1f",
        "000.0",
        "The tracker's own estimate of its error, as a root mean square. A person's is on the floor plan.",
        1e3,
    ),
    _Column("age_s", "Age\n(s)", ".1f", "0000.0", "The time since the track was confirmed."),
    _Column(
        "state", "State", "s", "coasting", "A track is coasting while it has only a prediction to go by."
    ),
)


class TracksPanel(TablePanel):
    """The chosen track's row is highlighted."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Tracks", len(_COLUMNS))
        for index, column in enumerate(_COLUMNS):
            heading = QTableWidgetItem(column.heading)
            heading.setToolTip(tip(column.meaning))
            side = Qt.AlignmentFlag.AlignRight if index else Qt.AlignmentFlag.AlignLeft
            heading.setTextAlignment(side | Qt.AlignmentFlag.AlignTop)
            self.grid.setHorizontalHeaderItem(index, heading)
        self.grid.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self.grid.horizontalHeader().setSectionsClickable(False)
        self.grid.setAutoScroll(False)
        self.grid.itemSelectionChanged.connect(self._choose)
        self._tracks: tuple[TrackReading, ...] = ()
        self._swatches: dict[str, QIcon] = {}

    def redraw(self) -> None:
        readings, chosen = self.store.latest.readings, self.store.chosen
        # Readings lapse while the panel is hidden. Until they are back, the rows of present tracks stay.
        kept = tuple(track for track in self._tracks if track.id in self.store.hues)
        self._tracks = readings.tracks if readings else kept
        ids = [track.id for track in self._tracks]
        # Rows that come and go are no choice of the operator's.
        with QSignalBlocker(self.grid):
            self.fill([list(map(_text, _COLUMNS, _values(track))) for track in self._tracks])
            for row, track in enumerate(ids):
                self.cell(row, 0).setIcon(self._swatch(self.theme[self.store.hues.get(track, "faint")]))
            if chosen and chosen.id in ids:
                self.grid.selectRow(ids.index(chosen.id))
            else:
                self.grid.clearSelection()

    def remark(self) -> str:
        if (chosen := self.store.chosen) is None:
            return "There is no track."
        advice = " Click a row to follow another." if len(self._tracks) > 1 else ""
        return f"The maps follow track {chosen.id}.{advice}"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return [column.key for column in _COLUMNS], [_values(track) for track in self._tracks]

    def resizeEvent(self, event: QResizeEvent) -> None:
        """Share the width out. Columns that followed their numbers would never stand still."""
        advance = self.grid.fontMetrics().horizontalAdvance
        least = [
            max(map(advance, [column.widest, *column.heading.split()])) + _PADDING_PIXELS
            for column in _COLUMNS
        ]
        room = self.grid.width() - self.grid.verticalScrollBar().sizeHint().width()
        # The place is the first to give way, as the maps show it too.
        shown = [i for i in range(len(least)) if sum(least) <= room or i not in _PLACE]
        spare = max(room - sum(least[index] for index in shown), 0)
        for index, pixels in enumerate(least):
            self.grid.setColumnHidden(index, index not in shown)
            self.grid.setColumnWidth(index, pixels + spare // len(shown))

    def _swatch(self, colour: str) -> QIcon:
        if colour not in self._swatches:
            square = QPixmap(_SWATCH_PIXELS, _SWATCH_PIXELS)
            square.fill(colour)
            self._swatches[colour] = QIcon(square)
            # Qt would tint the chosen row's, and the colour is what tells the tracks apart.
            self._swatches[colour].addPixmap(square, QIcon.Mode.Selected)
        return self._swatches[colour]

    def _choose(self) -> None:
        for index in self.grid.selectionModel().selectedRows():
            self.store.choose(self._tracks[index.row()].id)
        self.invalidate()


def _values(track: TrackReading) -> tuple[Any, ...]:
    return (
        track.id,
        *track.position_m.tolist(),
        track.range_m,
        track.speed_m_s,
        track.snr_db,
        track.sigma_m,
        track.age_s,
        track.state,
    )


def _text(column: _Column, value: Any) -> str:
    if not isinstance(value, float):
        return format(value, column.form)
    return format(value * column.scale, column.form) if math.isfinite(value) else UNKNOWN
