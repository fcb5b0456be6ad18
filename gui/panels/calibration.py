"""Placeholder."""

from gui.link import Link
from gui.panels.base import Panel


class CalibrationPanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "Calibration")

    def redraw(self) -> None:
        pass
