"""Placeholder."""

from PySide6.QtCore import QSettings
from PySide6.QtGui import QAction

from gui.link import Link
from gui.panels.base import Panel


class EditorPanel(Panel):
    def __init__(self, link: Link, settings: QSettings | None) -> None:
        super().__init__(link, "Scene")
        self.commands: dict[str, QAction] = {}

    def may_close(self) -> bool:
        """Whether the window may close now."""
        return True

    def redraw(self) -> None:
        pass
