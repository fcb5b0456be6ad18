"""SigMF capture segments: one for each stretch of samples without a gap in time."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from hwif.recording.records import Header
from hwif.records import Block

_MAX_SIGMF_HZ = 1e12
_MAX_SIGMF_INDEX = 2**63 - 1


class Captures:
    """`core:global_index` counts the samples that a receiver without pauses would have taken."""

    def __init__(self, header: Header) -> None:
        self._symbols = int(header.frame.symbols)
        self._rate_hz = float(header.capabilities.sample_rate_hz)
        self._period = self._rate_hz / header.frame.blocks_per_s
        carrier_hz = float(header.capabilities.carrier_hz)
        self._frequency = {"core:frequency": carrier_hz} if carrier_hz <= _MAX_SIGMF_HZ else {}
        self._blocks = 0
        self._origin = 0
        """The global index of the front end's block 0."""
        self._end = 0
        """The global index that follows the last block."""
        self._heard = datetime.now(UTC)

    def follow(self, blocks: Sequence[Block], started: bool, now: datetime) -> bytes:
        """The segments that one read opens, as JSON that continues the list of those before."""
        text = ""
        for block in blocks:
            elapsed = round(int(block.sequence) * self._period)
            # Rounding can put a block one sample early.
            if self._origin + elapsed < self._end - 1:
                # The front end counts anew, so only the wall clock knows how long it was away.
                away = max((now - self._heard).total_seconds() * self._rate_hz, self._period)
                self._origin = self._end + round(away) - elapsed
            index = max(self._origin + elapsed, self._end)
            if started or index != self._end:
                segment = self._segment(block, index)
                if started:
                    segment["core:datetime"] = now.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
                if started and self._blocks:
                    segment["fdtwin:restart"] = True
                text += f"{',' if self._blocks else ''}\n    {json.dumps(segment)}"
            self._blocks, self._end, started = self._blocks + 1, index + self._symbols, False
        self._heard = now
        return text.encode()

    def _segment(self, block: Block, index: int) -> dict[str, Any]:
        # SigMF carries no field over from one segment to the next.
        return {
            "core:sample_start": self._blocks * self._symbols,
            "core:global_index": min(index, _MAX_SIGMF_INDEX),
            **self._frequency,
            "fdtwin:sequence": int(block.sequence),
            "fdtwin:time_s": float(block.time_s),
        }
