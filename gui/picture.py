"""A grid of values on a plot, with its colour bar."""

import pyqtgraph as pg
from PySide6.QtCore import QRectF

from gui.plot import Plot
from gui.theme import COLOUR_MAP
from hwif.arrays import Real


class Picture:
    def __init__(self, plot: Plot, quantity: str) -> None:
        self.image = plot.add(pg.ImageItem(axisOrder="row-major"))
        self.bar = pg.ColorBarItem(colorMap=COLOUR_MAP, values=(0, 1), interactive=False, width=10)
        self.bar.setImageItem(self.image, insert_in=plot.item)
        self.bar.getAxis("left").setWidth(0)
        self.bar.axis.setLabel(quantity)
        self.bar.axis.setWidth(42)
        plot.adopt_axis(self.bar.axis)

    def recolour(self, name: str, reverse: bool = False) -> None:
        colours = pg.colormap.get(name, skipCache=True)
        if reverse:
            colours.reverse()
        self.bar.setColorMap(colours)

    def show(self, across: Real, up: Real, values: Real, levels: tuple[float, float]) -> None:
        """`values` (up, across) lie at the middles of their pixels."""
        if levels != tuple(self.bar.levels()):
            self.bar.setLevels(levels)
        self.image.setImage(values.clip(*levels), autoLevels=False)
        wide, high = (float(axis[1] - axis[0]) if len(axis) > 1 else 1.0 for axis in (across, up))
        self.image.setRect(QRectF(across[0] - wide / 2, up[0] - high / 2, wide * len(across), high * len(up)))
        self.image.show()

    def hide(self) -> None:
        self.image.hide()
