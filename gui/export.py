"""Saving the console's plots from a script."""

import os
from collections.abc import Mapping
from pathlib import Path

from PySide6.QtCore import QEventLoop, Qt, QTimer
from PySide6.QtWidgets import QApplication

from gui.panels.base import DataPanel
from gui.window import Console
from twin.errors import InputError
from twin.station import StationClient
from twin.station.viewer import has_display

__all__ = ["export"]


def export(endpoint: str, files: Mapping[str | os.PathLike[str], str], watch_s: float = 1.0) -> None:
    """Save panels of the controller at `endpoint`. `files` gives each .png or .csv file its panel's name.

    Each panel is watched for `watch_s` first. Raises `InputError`, or `StationError` without a controller.
    """
    with StationClient(endpoint) as station:
        setup = station.wait_for(lambda news: news.status.blocks > 0).setup
    if QApplication.instance() is None:
        QApplication(["fdtwin"] if has_display() else ["fdtwin", "-platform", "offscreen"])
    console = Console(endpoint)
    try:
        plots = {name: panel for name, panel in console.panels.items() if isinstance(panel, DataPanel)}
        for path, name in files.items():
            if name not in plots:
                raise InputError(f"There is no plot {name!r}. Use one of: {', '.join(plots)}.")
            if Path(path).suffix.lower() not in (".png", ".csv"):
                raise InputError(f"{path}: end the name in .png for the picture, or .csv for the data.")
        console.setAttribute(Qt.WidgetAttribute.WA_DontShowOnScreen)
        console.show()
        console.layouts.follow(bool(setup and setup.people))
        for path, name in files.items():
            console.docks[name].show()
            console.docks[name].raise_()
            loop = QEventLoop()
            QTimer.singleShot(round(1e3 * watch_s), loop.quit)
            loop.exec()
            if fault := plots[name].export(Path(path)):
                raise InputError(fault)
    finally:
        console.close()
        console.deleteLater()
