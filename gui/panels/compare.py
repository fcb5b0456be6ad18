"""Placeholder."""

from gui.link import Link
from gui.panels.base import Panel


class ComparePanel(Panel):
    def __init__(self, link: Link) -> None:
        super().__init__(link, "Compare")

    def redraw(self) -> None:
        pass
