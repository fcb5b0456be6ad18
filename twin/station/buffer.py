"""Where the loop leaves its telemetry. Posting only keeps references: nothing is encoded until asked for."""

import math
import threading
import time
import uuid
from collections import deque
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from twin.station.protocol import (
    CONFIRMED_S,
    EXTRAS,
    LATEST,
    MICRO_DOPPLER,
    RANGE_DOPPLER,
    TABLES,
    Reply,
    Table,
    Watch,
)
from twin.station.records import Telemetry
from twin.station.traces import COLUMNS, TRUTH_COLUMNS

_COLUMNS = dict(zip(TABLES, (COLUMNS, TRUTH_COLUMNS), strict=True))
# Two minutes of traces, at 50 posts a second.
_KEPT = {**dict.fromkeys(LATEST, 1), **dict.fromkeys(TABLES, 6000), "events": 500, MICRO_DOPPLER: 160}
_ON_REQUEST = EXTRAS | {MICRO_DOPPLER, RANGE_DOPPLER}
_WANTED_S = 1.0


class TelemetryBuffer:
    """Safe between threads, and bounded in memory."""

    def __init__(self) -> None:
        self._run = uuid.uuid4().hex
        self._lock = threading.Lock()
        self._posted_s = time.monotonic()
        self._asked_s = dict.fromkeys(_ON_REQUEST, -math.inf)
        self._revisions = dict.fromkeys(_KEPT, 0)
        self._kept: dict[str, deque[Any]] = {topic: deque(maxlen=count) for topic, count in _KEPT.items()}

    def post(self, items: list[tuple[str, Any]], anew: bool = False) -> None:
        """Values by topic, which a watcher gets all together or not at all.

        `anew` withdraws the traces, and the events of a recording, that were posted before.
        """
        with self._lock:
            if anew:
                for topic in (*TABLES, MICRO_DOPPLER):
                    self._kept[topic].clear()
                # Each keeps its place, since watchers count from the end.
                events = self._kept["events"]
                self._kept["events"] = deque(
                    (e if e and not e.recorded else None for e in events), events.maxlen
                )
            self._posted_s = time.monotonic()
            for topic, value in items:
                self._kept[topic].append(value)
                self._revisions[topic] += 1

    def wanted(self, extra: str) -> bool:
        """Whether anybody has lately asked for one of `EXTRAS`, `RANGE_DOPPLER` or `MICRO_DOPPLER`."""
        return time.monotonic() - self._asked_s[extra] < _WANTED_S

    def reply(self, watch: Watch) -> Reply:
        self._asked_s.update(dict.fromkeys(self._asked_s.keys() & watch.extras, time.monotonic()))
        have = watch.have if watch.run == self._run else {}
        fresh: dict[str, list[Any]] = {}
        with self._lock:
            self._withdraw_tx()
            for topic, kept in self._kept.items():
                behind = min(self._revisions[topic] - have.get(topic, 0), len(kept))
                if behind > 0 and (topic not in _ON_REQUEST or topic in watch.extras):
                    fresh[topic] = list(islice(reversed(kept), behind))[::-1]
            revisions = {topic: self._revisions[topic] for topic in fresh}
        latest = {topic: fresh[topic][0] for topic in LATEST if topic in fresh}
        latest |= {topic: tuple(filter(None, fresh.get(topic, ()))) for topic in ("events", MICRO_DOPPLER)}
        return Reply(
            news=Telemetry(self._run, **latest),
            revisions=revisions,
            tables={
                name: Table(_COLUMNS[name], np.concatenate(fresh[name])) for name in TABLES if name in fresh
            },
        )

    def _withdraw_tx(self) -> None:
        """A loop that is stuck, as on a frozen front end, cannot say itself that it no longer knows."""
        kept = self._kept["status"]
        if kept and kept[0].tx != "not confirmed" and time.monotonic() - self._posted_s > CONFIRMED_S:
            kept.append(replace(kept[0], tx="not confirmed", radiated_w=math.nan))
            self._revisions["status"] += 1
