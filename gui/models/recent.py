"""The scenarios and recordings that were last opened or saved."""

from pathlib import Path

from PySide6.QtCore import QSettings

_KEY, _MOST = "recent", 10
_KINDS = ("scenario", "recording")


class Recent:
    """Kept in `settings`, and so shared by all who are given those. Without them nothing is stored."""

    def __init__(self, settings: QSettings | None) -> None:
        self._settings = settings
        self._lines: list[str] = []

    def files(self) -> list[tuple[str, Path]]:
        """The kind and the path of each, newest first."""
        stored = self._settings.value(_KEY) if self._settings else self._lines
        # An INI file gives a list of one back as its entry.
        lines = stored if isinstance(stored, list) else [stored]
        parts = (str(line).partition(" ") for line in lines)
        return [(kind, Path(path)) for kind, _, path in parts if kind in _KINDS and path][:_MOST]

    def add(self, kind: str, path: Path) -> None:
        files = dict.fromkeys([(kind, path.absolute()), *self.files()])
        self._keep([f"{kind} {path}" for kind, path in files][:_MOST])

    def clear(self) -> None:
        self._keep([])

    def _keep(self, lines: list[str]) -> None:
        self._lines = lines
        if self._settings:
            self._settings.setValue(_KEY, lines)
