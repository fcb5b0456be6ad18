"""The CSV log. Nothing in it comes from the wall clock, so a lockstep run repeats byte for byte."""

import math
from collections.abc import Iterable
from io import FileIO
from pathlib import Path

from twin.control.records import Update
from twin.session.scoring import Pairing, Values, rate_of
from twin.support.outputs import unwritable
from twin.support.spool import Spool

LOG_FORMAT = 1
COLUMNS = (
    *("time_s", "track", "x_m", "y_m", "z_m", "peb_m", "rate_bps_hz"),
    *("vx_m_s", "vy_m_s", "vz_m_s", "target", "true_x_m", "true_y_m", "true_z_m", "error_m"),
    *("state", "block", "format", "sigma_m", "coasting"),
)
_NO_VECTOR = ",,"
# Half an hour of one track at 100 blocks a second.
_LIMIT_BYTES = 32 << 20
_GATHER_S = 0.1
# How long the end of a run waits for a file that takes nothing; and a run that was told to stop.
_PATIENCE_S, _HURRIED_PATIENCE_S = 30.0, 2.0


class Log:
    """Opens its file at the first block, so a run that never starts leaves an earlier log alone.

    Rows wait in memory for a file that is slow. Once that is full, a `realtime` log leaves blocks out.
    Any other waits, as the device does too.
    """

    def __init__(self, path: Path, realtime: bool = False) -> None:
        self._path, self._realtime = path, realtime
        self._spool: Spool | None = None
        self._closed = False
        self._left_out = self._unwritten_bytes = 0

    @property
    def loss(self) -> str:
        """What the file lacks; empty if nothing."""
        parts = [f"{self._left_out} blocks"] if self._left_out else []
        parts += [f"its last {self._unwritten_bytes} bytes"] if self._unwritten_bytes else []
        if not parts:
            return ""
        return (
            f"the log {self._path} lacks {' and '.join(parts)}, because it was not written in time; "
            "use a faster disk, or keep reading the pipe"
        )

    def add(self, update: Update, truth: Values, pairing: Pairing) -> None:
        if self._spool is None:
            # Now, since the caller may change folder before the thread runs.
            path = self._path.absolute()
            self._spool = Spool(lambda: FileIO(path, "w"), _LIMIT_BYTES, _GATHER_S)
            self._spool.put(f"{','.join(COLUMNS)}\n".encode())
        rows = "".join(_rows(update, truth, pairing)).encode()
        while not self._spool.put(rows):
            if self._realtime:
                self._left_out += 1
                break
            self._spool.drain(math.inf)
        if self._spool.error is not None:
            raise unwritable(self._path, self._spool.error)

    def close(self, hurried: bool = False) -> None:
        if self._spool is None or self._closed:
            return
        self._closed = True
        try:
            self._spool.close(_HURRIED_PATIENCE_S if hurried else _PATIENCE_S)
        finally:
            self._unwritten_bytes = self._spool.backlog_bytes
        if self._spool.error is not None and not hurried:
            raise unwritable(self._path, self._spool.error)


def _rows(update: Update, truth: Values, pairing: Pairing) -> Iterable[str]:
    block, rate = update.block, _number(rate_of(update, truth))
    for track in update.tracks or (None,):
        if track is None:
            name, position, velocity, peb_m = "", _NO_VECTOR, _NO_VECTOR, math.nan
            target, error_m = next(iter(pairing.targets_m), None), math.nan
            belief = ","
        else:
            name, peb_m = str(track.id), track.peb_m
            position, velocity = _vector(track.position_m.tolist()), _vector(track.velocity_m_s.tolist())
            target, error_m = pairing.by_track.get(track.id, (None, math.nan))
            belief = f"{_number(pairing.sigma_m(track))},{track.coasting:d}"
        if target is not None and "peb_m" in truth:
            peb_m = float(truth["peb_m"][target])
        true = f",{_NO_VECTOR}" if target is None else f"{target},{_vector(pairing.targets_m[target])}"
        yield (
            f"{block.time_s:.9f},{name},{position},{_number(peb_m)},{rate},{velocity},"
            f"{true},{_number(error_m)},{update.state.value},{block.sequence},{LOG_FORMAT},{belief}\n"
        )


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.8g}"


def _vector(values: list[float]) -> str:
    return ",".join(map(_number, values))
