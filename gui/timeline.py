"""Placeholder."""

from PySide6.QtGui import QAction
from PySide6.QtWidgets import QToolBar

from gui.link import Link


class Timeline(QToolBar):
    def __init__(self, link: Link) -> None:
        super().__init__("Timeline")
        self.setObjectName("timeline")
        self.commands: dict[str, QAction] = {}

    def redraw(self, now_s: float) -> None:
        pass
