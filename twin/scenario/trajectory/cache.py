"""Trajectories that have been read, kept for as long as their files stay as they were."""

import stat
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

from hwif.arrays import Real
from twin.scenario.trajectory.options import TrajectoryOptions
from twin.scenario.trajectory.reader import read_trajectory

# File systems stamp changes by a clock that ticks up to 16 ms apart.
_TICK_S = 0.02

_Key: TypeAlias = tuple[Path, tuple[object, ...]]
_Version: TypeAlias = tuple[int, ...]


class _Entry(NamedTuple):
    version: _Version | None
    times_s: Real
    points_m: Real
    warnings: list[str]


@dataclass(frozen=True)
class TrajectoryCache:
    """It travels with a scenario, also into another process, and has no part in whether two are equal."""

    _read: dict[_Key, _Entry] = field(default_factory=dict, compare=False, repr=False)

    def read(self, path: Path, options: TrajectoryOptions) -> tuple[Real, Real]:
        """As `read_trajectory`."""
        entry = self._entry(path, options)
        return entry.times_s.copy(), entry.points_m.copy()

    def warnings(self, path: Path, options: TrajectoryOptions) -> list[str]:
        """What `read_trajectory` warned of."""
        return list(self._entry(path, options).warnings)

    def _entry(self, path: Path, options: TrajectoryOptions) -> _Entry:
        key, version = _key(path, options), _version(path)
        if version is None or key not in self._read or self._read[key].version != version:
            warnings: list[str] = []
            self._read[key] = _Entry(version, *read_trajectory(path, options, warnings.append), warnings)
        return self._read[key]

    def adopt(self, other: "TrajectoryCache", wanted: Iterable[tuple[Path, TrajectoryOptions]]) -> None:
        """Take over those of another's trajectories that are still wanted."""
        keys = (_key(path, options) for path, options in wanted)
        self._read.update({key: other._read[key] for key in keys if key in other._read})


def _key(path: Path, options: TrajectoryOptions) -> _Key:
    return path, tuple(getattr(options, name) for name in TrajectoryOptions.model_fields)


def _version(path: Path) -> _Version | None:
    """What any change to the file changes. None if there is no such file."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            # A pipe can be read only once.
            return ()
        # A second change within the tick of the first would leave no trace, so let that tick pass.
        if 0 <= (age_s := time.time() - max(status.st_mtime, status.st_ctime)) < _TICK_S:
            time.sleep(_TICK_S - age_s)
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
