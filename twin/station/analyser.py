"""From the loop's batches to the topics "readings" and "signal"."""

import time
from collections.abc import Callable
from typing import Any

from twin.sensing import Spectra
from twin.session import Batch, Session
from twin.session.figures import figures_of
from twin.station.readings import Readings


class Analyser:
    """One lasts for as long as its session."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._due_s = 0.0
        self.track = 0
        """The id of the track that the spectra follow. They follow the oldest if there is no such track."""

    def add(self, batch: Batch) -> None:
        """Take in every batch, whether or not anybody is watching."""

    def take(self, wanted: Callable[[str], bool], elapsed_s: float) -> list[tuple[str, Any]]:
        """The topics that are `wanted` and due."""
        if not wanted("readings") or time.monotonic() < self._due_s:
            return []
        self._due_s = time.monotonic() + 0.2
        return [("readings", Readings(elapsed_s, figures_of(self._session.report())))]

    def spectra(self, maps: bool) -> Spectra | None:
        return self._session.controller.spectra(maps)
