"""Placeholder."""

from gui.link import Link
from gui.panels.base import Panel


class SamplesPanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "I and Q")

    def redraw(self) -> None:
        pass


class HeadroomPanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "Headroom")

    def redraw(self) -> None:
        pass
