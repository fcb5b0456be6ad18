"""Where the beams in force point."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QComboBox, QHBoxLayout

from gui.link import Link
from gui.models.maps import NAMES, PHI, RANGE, THETA, UNITS, Cut, GainMap, Mapper, Side, coordinates
from gui.panels.base import PlotPanel
from gui.theme import COLOUR_MAP, THEMES

_SIDES: dict[str, Side] = {"TX": "tx", "RX": "rx", "Two-way": "both"}
_CUTS = {
    "Azimuth–elevation": Cut(PHI, THETA),
    "Azimuth–range": Cut(PHI, RANGE),
    "Range–elevation": Cut(RANGE, THETA),
}
_DEPTH_DB = {"tx": 45, "rx": 45, "both": 75}


class BeamPanel(PlotPanel):
    """The cut passes through the first track, or through the UE while there is none."""

    period_s = 0.1
    extras = frozenset({"beams"})

    def __init__(self, link: Link, title: str, side: str, cut: str) -> None:
        super().__init__(link, title)
        self.map: GainMap | None = None
        self.maps_drawn = 0
        self.side = self._choice(list(_SIDES), side, "Which gain")
        self.plane = self._choice(list(_CUTS), cut, "Which cut through the room")
        self.slot = self._choice(["All slots"], "All slots", "One slot, or the mean of all")
        choices = QHBoxLayout()
        for box in (self.side, self.plane, self.slot):
            choices.addWidget(box)
        choices.addStretch()
        self.body.insertLayout(0, choices)

        plot = self.plot
        plot.canvas.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        self.image = plot.add(pg.ImageItem(axisOrder="row-major"))
        self._bar = pg.ColorBarItem(colorMap=COLOUR_MAP, values=(-20, 25), interactive=False, width=10)
        self._bar.setImageItem(self.image, insert_in=plot.item)
        self._bar.getAxis("left").setWidth(0)
        self._bar.axis.setLabel("Gain (dBi)")
        self._bar.axis.setWidth(30)
        plot.adopt_axis(self._bar.axis)
        # The map is dark in either theme.
        self._ue = plot.stroke(THEMES["dark"]["ue"], "diamond", 16, rim=True)
        self._tracks = plot.stroke(THEMES["dark"]["track"], "disc", 12, rim=True)

        self._worker = ThreadPoolExecutor(1, "maps")
        self._job: Future[GainMap] | None = None
        self._asked: tuple[Any, ...] = ()
        self._mapper: Mapper | None = None
        self._cut = _CUTS[cut]
        self.plane.currentTextChanged.connect(self._turn)
        self._turn(cut)

    def tick(self, now_s: float) -> None:
        if self._job and self._job.done():
            job, self._job = self._job, None
            if self._asked:
                self._show(job.result())
        super().tick(now_s)

    def redraw(self) -> None:
        latest = self.store.latest
        if not (latest.setup and latest.beams and latest.estimate and latest.status.tx_on):
            self._clear()
            return
        if not self._mapper or self._mapper.setup is not latest.setup:
            self._mapper, self._asked = Mapper(latest.setup), ()
            self._offer_slots(latest.setup.frame.slots)
        tracks = latest.estimate.tracks
        self._cut = self._mapper.through(self._cut, tracks[0].position_m if tracks else latest.estimate.ue_m)
        slot = self.slot.currentIndex() - 1 if self.slot.currentIndex() > 0 else None
        wanted = (latest.beams, self._cut, _SIDES[self.side.currentText()], slot)
        if self._job:
            self.invalidate()
        elif wanted != self._asked:
            self._asked = wanted
            self._job = self._worker.submit(self._mapper.gain, *wanted)
        else:
            self._mark()

    def describe(self, across: float, up: float) -> str:
        cut, found = self._cut, self.map
        text = f"{_words(cut.across, across)}, {_words(cut.up, up)}"
        if found and found.across[0] <= across <= found.across[-1] and found.up[0] <= up <= found.up[-1]:
            gain = found.gain_dbi[np.abs(found.up - up).argmin(), np.abs(found.across - across).argmin()]
            text += f": {gain:.1f} dBi"
        return text

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        heading = ("range_m", "theta_deg", "phi_deg", "gain_dbi")
        if not (found := self.map):
            return heading, ()
        rows = np.full((*found.gain_dbi.shape, 4), found.cut.held_at)
        rows[..., found.cut.across], rows[..., found.cut.up] = found.across, found.up[:, None]
        rows[..., 3] = found.gain_dbi
        return heading, rows.reshape(-1, 4).round(4).tolist()

    def release(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def _show(self, found: GainMap) -> None:
        self.map = found
        self.maps_drawn += 1
        top = round(found.peak_dbi)
        levels = (top - _DEPTH_DB[self._asked[2]], top)
        if levels != tuple(self._bar.levels()):
            self._bar.setLevels(levels)
        self.image.setImage(found.gain_dbi, autoLevels=False)
        across, up = ((float(axis[0]), float(axis[-1])) for axis in (found.across, found.up))
        # Each value belongs at the middle of its pixel.
        wide, high = float(found.across[1] - across[0]), float(found.up[1] - up[0])
        self.image.setRect(
            QRectF(across[0] - wide / 2, up[0] - high / 2, wide * len(found.across), high * len(found.up))
        )
        self.image.show()
        self.plot.frame(across, up)
        where = _words(found.cut.held, found.cut.held_at)
        self.set_key([("●", "track", "Track"), ("◆", "ue", "UE"), ("", "muted", f"Cut at {where}")])
        self._mark()

    def _mark(self) -> None:
        if estimate := self.store.latest.estimate:
            tracks_m = np.reshape([track.position_m for track in estimate.tracks], (-1, 3))
            for marks, points_m in ((self._ue, estimate.ue_m[None]), (self._tracks, tracks_m)):
                marks.points = coordinates(points_m)[:, [self._cut.across, self._cut.up]]

    def _clear(self) -> None:
        self.map, self._asked = None, ()
        self.image.hide()
        self._ue.points = self._tracks.points = np.empty((0, 2))
        self.set_key([("", "muted", "No beams" if self.store.latest.status.tx_on else "No beams: TX is off")])

    def _turn(self, name: str) -> None:
        cut = self._cut = _CUTS[name]
        self._clear()
        self.plot.label(*(f"{NAMES[axis]} ({UNITS[axis]})" for axis in (cut.across, cut.up)))
        # As seen from the node: up is up, and +x is to the right.
        self.plot.view.invertY(cut.up == THETA)
        self.plot.view.invertX(cut.across == PHI)
        self.plot.reset_zoom()

    def _offer_slots(self, slots: int) -> None:
        while self.slot.count() > slots + 1:
            self.slot.removeItem(self.slot.count() - 1)
        self.slot.addItems([f"Slot {slot}" for slot in range(self.slot.count(), slots + 1)])

    def _choice(self, options: list[str], chosen: str, hint: str) -> QComboBox:
        box = QComboBox()
        box.addItems(options)
        box.setCurrentText(chosen)
        box.setToolTip(hint)
        box.setAccessibleName(hint)
        box.currentIndexChanged.connect(self.invalidate)
        return box


def _words(axis: int, value: float) -> str:
    return f"range {value:.2f} m" if axis == RANGE else f"{NAMES[axis][0]} {value:.1f}°"
