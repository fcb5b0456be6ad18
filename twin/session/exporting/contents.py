"""Which arrays an export holds, and how a recording fills them."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hwif import Beams, Block
from hwif.recording import Header
from twin.sensing.records import Track
from twin.session.exporting.arrays import DiskArray

EXPORT_FORMAT = 1

# The truth's keys, with their names in an export, their types and the axes after the block's.
_TRUTH: dict[str, tuple[str, DTypeLike, str]] = {
    "targets_m": ("targets_m", float, "target, xyz"),
    "bodies": ("true_bodies", bool, "target"),
    "peb_m": ("true_peb_m", float, "target"),
    "ue_m": ("true_ue_m", float, "xyz"),
    "ue_in_sight": ("true_ue_in_sight", bool, ""),
    "rate_bps_hz": ("true_rate_bps_hz", float, ""),
    "power_w": ("true_power_w", float, "slot"),
    "si_analog_w": ("true_si_analog_w", float, "slot"),
    "scatterers_m": ("true_scatterers_m", float, "point, xyz"),
    "room_m": ("true_room_m", float, "xyz, side"),
    "furniture_m": ("true_furniture_m", float, "piece, xyz"),
}
# A track's fields, likewise, with the shape of each.
_TRACKS: dict[str, tuple[str, DTypeLike, str, tuple[int, ...]]] = {
    "id": ("track_id", np.int64, "track", ()),
    "position_m": ("tracks_m", float, "track, xyz", (3,)),
    "velocity_m_s": ("track_velocity_m_s", float, "track, xyz", (3,)),
    "covariance": ("track_covariance", float, "track, xyz, xyz", (3, 3)),
    "coasting": ("track_coasting", bool, "track", ()),
}


class Contents:
    """Its arrays lie in nameless files in `folder`, which `stack` closes."""

    def __init__(self, header: Header, blocks: int, folder: Path, stack: ExitStack) -> None:
        self._blocks, self._folder, self._stack = blocks, folder, stack
        self._arrays: dict[str, DiskArray] = {}
        self._tables: dict[bytes, int] = {}
        self._columns: list[int] = []
        """The id of the track that each column holds, or 0."""
        node, frame = header.capabilities, header.frame
        self._tone = ", tone" if frame.tone_axis else ""
        self._put("format", np.int64, "", 0, EXPORT_FORMAT)
        for name in ("carrier_hz", "sample_rate_hz", "chain_noise_w"):
            self._put(name, float, "", 0, getattr(node, name))
        self._put("blocks_per_s", float, "", 0, frame.blocks_per_s)
        tones = np.arange(frame.subcarriers) - (frame.subcarriers - 1) / 2
        self._whole("tone_hz", float, "tone", node.carrier_hz + tones * frame.spacing_hz)
        self._whole("slot_of_symbol", np.int64, "symbol", frame.slot_of_symbol)
        self._whole("tx_positions_m", float, "tx_element, xyz", node.tx.positions_m)
        self._whole("rx_positions_m", float, "rx_element, xyz", node.rx.positions_m)

    def add_block(self, index: int, block: Block, restarted: bool, truth: Mapping[str, Any]) -> None:
        self._put("samples", np.complex64, f"block, rx_chain, symbol{self._tone}", index, block.samples)
        self._put("symbols", np.complex64, f"block, symbol{self._tone}", index, block.symbols)
        self._put("time_s", float, "block", index, block.time_s)
        self._put("sequence", np.int64, "block", index, block.sequence)
        for name, flag in (("clipped", block.clipped), ("late", block.late), ("restarted", restarted)):
            self._put(name, bool, "block", index, flag)
        self._put("beam_table", np.int64, "block", index, self._table(block.beams))
        if block.ue is not None:
            self._put("ue_m", float, "block, xyz", index, block.ue.position_m)
        for key, (name, dtype, axes) in _TRUTH.items():
            if key in truth:
                self._put(name, dtype, f"block, {axes}".removesuffix(", "), index, truth[key])

    def add_tracks(self, index: int, tracks: Sequence[Track]) -> None:
        """A track keeps its column for life, and a new one takes the first that was free a block before."""
        live = {track.id: track for track in tracks}
        for track in tracks:
            if track.id not in self._columns:
                free = self._columns.index(0) if 0 in self._columns else len(self._columns)
                self._columns[free : free + 1] = [track.id]
        self._columns = [each if each in live else 0 for each in self._columns]
        for field, (name, dtype, axes, shape) in _TRACKS.items():
            row = np.full((len(self._columns), *shape), math.nan if dtype is float else 0, dtype)
            for column, each in enumerate(self._columns):
                if each:
                    row[column] = getattr(live[each], field)
            self._put(name, dtype, f"block, {axes}", index, row)

    def arrays(self) -> dict[str, DiskArray]:
        for array in self._arrays.values():
            if array.axes.startswith("block"):
                array.rows = self._blocks
        return self._arrays

    def _table(self, beams: Beams | None) -> int:
        """Tables are told apart by their gains, as ids begin anew at each restart."""
        if beams is None:
            return -1
        key = hashlib.sha256(
            b"".join(part.tobytes() for part in (beams.tx, beams.rx, beams.precoder))
        ).digest()
        if key not in self._tables:
            index = self._tables[key] = len(self._tables)
            self._put("beams_tx", complex, "table, slot, tx_element, link", index, beams.tx)
            self._put("beams_rx", complex, "table, slot, rx_element, link", index, beams.rx)
            self._put("beams_precoder", complex, "table, slot, tx_chain", index, beams.precoder)
        return self._tables[key]

    def _whole(self, name: str, dtype: DTypeLike, axes: str, values: Any) -> None:
        for index, row in enumerate(values):
            self._put(name, dtype, axes, index, row)

    def _put(self, name: str, dtype: DTypeLike, axes: str, index: int, value: ArrayLike) -> None:
        if name not in self._arrays:
            self._arrays[name] = DiskArray(self._folder, dtype, axes)
            self._stack.callback(self._arrays[name].close)
        self._arrays[name].put(index, value)
