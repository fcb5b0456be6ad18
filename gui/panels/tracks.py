"""Placeholder."""

from gui.link import Link
from gui.panels.base import Panel


class TracksPanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "Tracks")

    def redraw(self) -> None:
        pass
