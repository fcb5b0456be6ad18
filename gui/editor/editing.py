"""A draft on a thread of its own: an edit may read long files, and the window must not wait for that."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

from PySide6.QtCore import QObject, QTimer, Signal

from twin.errors import InputError
from twin.scenario import Draft, Scenario
from twin.scenario.floor_plan import Shape, shapes
from twin.support.tomlfile import plain

Edit: TypeAlias = Callable[[Draft], object]
Done: TypeAlias = Callable[[Any, str], object]
"""Is given what the edit returned, and why it was refused or else ""."""

_POLL_MS = 10


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that the window shows of a draft."""

    scenario: Scenario
    data: dict[str, Any]
    """The keys that are set."""
    shapes: Sequence[Shape]
    warnings: Sequence[str]
    obstacle: str
    """Why the controller would refuse to run it."""
    name: str
    path: Path | None
    note: str
    modified: bool
    can_undo: bool
    can_redo: bool

    @classmethod
    def of(cls, draft: Draft) -> Self:
        try:
            found, obstacle = draft.check(), ""
        except InputError as error:
            found, obstacle = [], str(error)
        scenario = draft.scenario
        state = draft.name, draft.path, draft.note, draft.modified, draft.can_undo, draft.can_redo
        return cls(scenario, plain(scenario), shapes(scenario), found, obstacle, *state)


class Editing(QObject):
    """Edits are made, and answered, in the order in which they were given."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._draft = Draft()
        self.now = Snapshot.of(self._draft)
        self._thread = ThreadPoolExecutor(1, "editor")
        self._pending: deque[tuple[Future[tuple[object, Snapshot]], Done]] = deque()
        self._timer = QTimer(self, interval=_POLL_MS)
        self._timer.timeout.connect(self._collect)

    @property
    def busy(self) -> bool:
        return bool(self._pending)

    def do(self, edit: Edit, done: Done) -> None:
        """An edit that returns a draft puts that in the present one's place."""

        def work() -> tuple[object, Snapshot]:
            result = edit(self._draft)
            draft = result if isinstance(result, Draft) else self._draft
            now, self._draft = Snapshot.of(draft), draft
            return result, now

        self._pending.append((self._thread.submit(work), done))
        self._timer.start()

    def then(self, work: Callable[[], object]) -> None:
        """Do `work` once the edits given so far are made."""
        if self._pending:
            self._pending.append((self._pending[-1][0], lambda *_: work()))
        else:
            work()

    def close(self) -> None:
        self._timer.stop()
        self._pending.clear()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _collect(self) -> None:
        while self._pending and self._pending[0][0].done():
            future, done = self._pending.popleft()
            if error := future.exception():
                known = isinstance(error, InputError)
                done(None, str(error) if known else f"That failed ({type(error).__name__}: {error}).")
                continue
            result, now = future.result()
            if now is not self.now:
                self.now = now
                self.changed.emit()
            done(result, "")
        if not self._pending:
            self._timer.stop()
