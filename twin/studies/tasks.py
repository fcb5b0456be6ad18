"""The unit of work, and the journal from which an interrupted study resumes."""

import hashlib
import json
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import BaseModel
from threadpoolctl import threadpool_limits

from twin.studies import source
from twin.support.outputs import unwritable

FORMAT = 1
Row: TypeAlias = dict[str, Any]
Outcome: TypeAlias = list[Row] | str
"""A task's rows, or why it failed."""

_ALONE = threading.Lock()


@dataclass(frozen=True)
class Task:
    """A call whose arguments, seeds among them, fix its result."""

    function: Callable[..., list[Row]]
    arguments: tuple[Any, ...]

    @cached_property
    def key(self) -> str:
        call = [FORMAT, source.LOADED, self.function.__module__, self.function.__name__, self.arguments]
        return hashlib.sha256(json.dumps(call, default=_plain).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Job:
    """A task's place in a study. Jobs with equal tasks share one run."""

    task: Task
    labels: Sequence[Row]
    """One for each of the task's rows, so that those of a failed task can still be shown."""
    scales: Mapping[str, float] = field(default_factory=dict)

    def rows(self, outcome: Outcome) -> list[Row]:
        if isinstance(outcome, str):
            return [{**label, "status": "failed", "error": outcome} for label in self.labels]
        return [
            label | row | {key: row[key] * scale for key, scale in self.scales.items() if key in row}
            for label, row in zip(self.labels, outcome, strict=True)
        ]


def execute(task: Task) -> Outcome:
    """On a worker. One task at a time on one BLAS thread, which makes a result the same on any cluster."""
    with _ALONE, threadpool_limits(1):
        try:
            rows: list[Row] = json.loads(json.dumps(task.function(*task.arguments)))
        except Exception as error:
            return f"{type(error).__name__}: {error}"
    return rows


class Journal:
    """A line of JSON for each finished task. One that is damaged, or is for other work, is passed over."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> dict[str, list[Row]]:
        try:
            lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        except OSError as error:
            raise unwritable(self._path, error) from None
        done = {}
        for line in lines:
            try:
                entry = json.loads(line)
                if entry["format"] == FORMAT and entry["check"] == _digest(entry["rows"]):
                    done[entry["key"]] = entry["rows"]
            except (ValueError, KeyError, TypeError):
                continue
        return done

    def add(self, key: str, rows: list[Row]) -> None:
        entry = {"format": FORMAT, "key": key, "check": _digest(rows), "rows": rows}
        try:
            with self._path.open("ab") as file:
                # The break comes first, which closes a line that a crash left open.
                file.write(b"\n" + json.dumps(entry).encode())
        except OSError as error:
            raise unwritable(self._path, error) from None


def _digest(rows: object) -> str:
    return hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:8]


def _plain(value: object) -> object:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if is_dataclass(value):
        return vars(value)
    raise TypeError(f"A task cannot take a {type(value).__name__}.")
