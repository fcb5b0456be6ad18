"""The plug-ins that a scenario or a recording names."""

from pathlib import Path
from typing import Any

from twin.control.settings import Settings
from twin.support.plugins import METHODS, find
from twin.support.tomlfile import plain


def find_plugins(settings: Settings, folder: Path | None = None) -> list[type[Any]]:
    """The class of each that is named, now or by an event. Raises `PluginError`.

    Once a file has been found in `folder`, the controller and its workers find it by name alone.
    """
    tables = [plain(settings.sensing), plain(settings.design), *(keys for _, keys in settings.schedule)]
    return [find(kind, table[kind], folder) for table in tables for kind in METHODS if kind in table]
