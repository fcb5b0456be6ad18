"""The CSV log. Nothing in it comes from the wall clock, so a lockstep run repeats byte for byte."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from twin.control.records import Update
from twin.scenario.outputs import unwritable
from twin.scenario.scoring import Pairing, Values, rate_of

LOG_FORMAT = 1
COLUMNS = (
    *("time_s", "track", "x_m", "y_m", "z_m", "peb_m", "rate_bps_hz"),
    *("vx_m_s", "vy_m_s", "vz_m_s", "target", "true_x_m", "true_y_m", "true_z_m", "error_m"),
    *("state", "block", "format"),
)
_NO_VECTOR = ",,"


class Log:
    """Opens its file at the first block, so a run that never starts leaves an earlier log alone."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: TextIO | None = None

    def add(self, update: Update, truth: Values, pairing: Pairing) -> None:
        try:
            if self._file is None:
                self._file = self._path.open("w", encoding="utf-8", newline="")
                self._file.write(",".join(COLUMNS) + "\n")
            self._file.write("".join(_rows(update, truth, pairing)))
        except OSError as error:
            raise unwritable(self._path, error) from None

    def close(self) -> None:
        try:
            if self._file is not None:
                self._file.close()
        except OSError as error:
            raise unwritable(self._path, error) from None


def _rows(update: Update, truth: Values, pairing: Pairing) -> Iterable[str]:
    block, rate = update.block, _number(rate_of(update, truth))
    for track in update.tracks or (None,):
        if track is None:
            name, position, velocity, peb_m = "", _NO_VECTOR, _NO_VECTOR, math.nan
            target, error_m = next(iter(pairing.targets_m), None), math.nan
        else:
            name, peb_m = str(track.id), track.peb_m
            position, velocity = _vector(track.position_m.tolist()), _vector(track.velocity_m_s.tolist())
            target, error_m = pairing.by_track.get(track.id, (None, math.nan))
        if target is not None and "peb_m" in truth:
            peb_m = float(truth["peb_m"][target])
        true = f",{_NO_VECTOR}" if target is None else f"{target},{_vector(pairing.targets_m[target])}"
        yield (
            f"{block.time_s:.9f},{name},{position},{_number(peb_m)},{rate},{velocity},"
            f"{true},{_number(error_m)},{update.state.value},{block.sequence},{LOG_FORMAT}\n"
        )


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.8g}"


def _vector(values: list[float]) -> str:
    return ",".join(map(_number, values))
