"""From the loop's batches to the topics "readings" and "signal"."""

from collections.abc import Callable
from typing import Any

from twin.sensing import Spectra
from twin.session import Batch, Session


class Analyser:
    """One lasts for as long as its session."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.track = 0
        """The id of the track that the spectra follow. They follow the oldest if there is no such track."""

    def add(self, batch: Batch) -> None:
        """Take in every batch, whether or not anybody is watching."""

    def take(self, wanted: Callable[[str], bool], elapsed_s: float) -> list[tuple[str, Any]]:
        """The topics that are `wanted` and due."""
        return []

    def spectra(self, maps: bool) -> Spectra | None:
        return self._session.controller.spectra(maps)
