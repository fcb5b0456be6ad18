"""Placeholder."""

from PySide6.QtGui import QAction
from PySide6.QtWidgets import QMainWindow

from gui.link import Link


class Reporting:
    def __init__(self, link: Link, window: QMainWindow) -> None:
        self.commands: dict[str, QAction] = {}

    def redraw(self, now_s: float) -> None:
        pass

    def release(self) -> None:
        pass
