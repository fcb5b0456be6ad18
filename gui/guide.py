"""Placeholder."""

from PySide6.QtGui import QAction
from PySide6.QtWidgets import QMainWindow


def commands(window: QMainWindow) -> dict[str, QAction]:
    return {}
