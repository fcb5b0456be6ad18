"""Placeholder."""

from gui.link import Link
from gui.panels.base import Panel


class SummaryPanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "Summary")

    def redraw(self) -> None:
        pass
