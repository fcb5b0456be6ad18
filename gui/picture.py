"""A grid of values on a plot, with its colour bar."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtGui import QImage

from gui.plot import Plot
from gui.theme import COLOUR_MAP
from hwif.arrays import Real

_SHADES = 256


class Picture:
    """Colours a grid of values, beneath the plot's strokes."""

    def __init__(self, plot: Plot, quantity: str, *, smooth: bool = False) -> None:
        self._overlay = plot.overlay
        self._overlay.smooth = smooth
        self.bar = plot.bar = pg.ColorBarItem(values=(0, 1), interactive=False, width=10)
        plot.item.layout.addItem(self.bar, 2, 5)
        plot.item.layout.setColumnFixedWidth(4, 5)
        self.bar.getAxis("left").setWidth(0)
        self.bar.axis.setLabel(quantity)
        self.bar.axis.setWidth(46)
        plot.adopt_axis(self.bar.axis)
        self.recolour(COLOUR_MAP)

    def recolour(self, name: str, reverse: bool = False) -> None:
        colours = pg.colormap.get(name, skipCache=True)
        if reverse:
            colours.reverse()
        self.bar.setColorMap(colours)
        red, green, blue = colours.getLookupTable(nPts=_SHADES, alpha=False).astype(np.uint32).T
        # The last is clear, for NaN.
        self._shades = np.append(0xFF000000 | red << 16 | green << 8 | blue, np.uint32(0))

    def show(self, across: Real, up: Real, values: Real, levels: tuple[float, float]) -> None:
        """`values` (up, across) lie at the middles of their pixels."""
        if levels != tuple(self.bar.levels()):
            self.bar.setLevels(levels)
        steps = ((values - levels[0]) * (_SHADES / (levels[1] - levels[0]))).clip(0, _SHADES - 1)
        missing = np.isnan(steps)
        steps[missing] = _SHADES
        pixels = self._shades.take(steps.astype(np.intp, order="C"))
        form = QImage.Format.Format_ARGB32_Premultiplied if missing.any() else QImage.Format.Format_RGB32
        wide, high = (float(axis[1] - axis[0]) if len(axis) > 1 else 1.0 for axis in (across, up))
        self._overlay.image = (
            QImage(pixels.data, len(across), len(up), form).copy(),
            QRectF(across[0] - wide / 2, up[0] - high / 2, wide * len(across), high * len(up)),
        )

    def hide(self) -> None:
        self._overlay.image = None
