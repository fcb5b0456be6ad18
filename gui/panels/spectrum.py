"""Placeholder."""

from gui.link import Link
from gui.panels.base import Panel


class SpectrumPanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "Spectrum")

    def redraw(self) -> None:
        pass
