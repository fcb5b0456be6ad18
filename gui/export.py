"""Saving the console's plots from a script."""

import os
import time
from collections.abc import Mapping
from pathlib import Path

from PySide6.QtCore import QEventLoop, Qt, QTimer
from PySide6.QtWidgets import QApplication

from gui.models.reference import Reference
from gui.panels.base import DataPanel, PlotPanel
from gui.panels.figure import DEFAULT_SIZE, FORMATS, Size, check_size
from gui.theme import THEMES
from gui.window import Console
from twin.errors import InputError
from twin.station import StationClient, StationError
from twin.station.protocol import SILENCE_S
from twin.station.viewer import has_display

__all__ = ["Reference", "export"]

_POLL_S = 0.02


def export(
    endpoint: str,
    files: Mapping[str | os.PathLike[str], str],
    watch_s: float = 1.0,
    *,
    size: Size = DEFAULT_SIZE,
    theme: str = "dark",
    reference: Reference | None = None,
) -> None:
    """Save panels of the controller at `endpoint`. `files` gives each file its panel's name.

    A .png, .svg or .pdf file gets a figure of `size` pixels, in the "dark" or the "light" `theme`, and a .csv
    file gets the data. The charts show `reference` under the run, and "compare" has the figures of both.
    Each panel is watched for `watch_s` first. Raises `InputError`, or `StationError` without a controller.
    """
    check_size(size)
    if theme not in THEMES:
        raise InputError(f"There is no theme {theme!r}. Use one of: {', '.join(THEMES)}.")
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
            pictures = [f".{kind}" for kind in (FORMATS if isinstance(plots[name], PlotPanel) else ["png"])]
            if Path(path).suffix.lower() not in (*pictures, ".csv"):
                endings = ", ".join(pictures)
                raise InputError(f"{path}: end the name in {endings} for the picture, or .csv for the data.")
        console.set_theme(theme)
        console.link.store.reference = reference
        console.setAttribute(Qt.WidgetAttribute.WA_DontShowOnScreen)
        console.show()
        console.layouts.follow(bool(setup and setup.people))
        # On a busy machine the first answer can take longer than a panel is watched for.
        deadline_s = time.monotonic() + SILENCE_S
        while not console.link.store.latest.run:
            if time.monotonic() > deadline_s:
                raise StationError(f"The controller at {endpoint} has stopped answering. Start it again.")
            _watch(_POLL_S)
        for path, name in files.items():
            console.docks[name].show()
            console.docks[name].raise_()
            _watch(watch_s)
            panel, file = plots[name], Path(path)
            if fault := panel.export(file, size) if isinstance(panel, PlotPanel) else panel.export(file):
                raise InputError(fault)
    finally:
        console.close()
        console.deleteLater()


def _watch(duration_s: float) -> None:
    loop = QEventLoop()
    QTimer.singleShot(round(1e3 * duration_s), loop.quit)
    loop.exec()
