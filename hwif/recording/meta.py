"""The SigMF metadata, and our extension to it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from hwif.recording.files import RecordingError
from hwif.recording.records import Header
from hwif.records import Block

FORMAT = 1
DATATYPE = "cf32_le"
MAX_META_BYTES = 16_000_000
_MAX_SIGMF_HZ = 1e12


@dataclass(frozen=True)
class Meta:
    """What a reader needs of the metadata."""

    id: str
    """Also in the journal, which it ties to this recording."""
    channels: int
    blocks: int | None
    """None unless the recording was finished."""


def capture(header: Header, index: int, block: Block) -> dict[str, Any]:
    """The segment that starts with `block`, which is the recording's `index`th."""
    carrier_hz = float(header.capabilities.carrier_hz)
    return {
        "core:sample_start": index * header.frame.symbols,
        **({"core:frequency": carrier_hz} if carrier_hz <= _MAX_SIGMF_HZ else {}),
        "fdtwin:sequence": int(block.sequence),
        "fdtwin:time_s": float(block.time_s),
    }


def encode(header: Header, meta: Meta, began: datetime, captures: Sequence[Mapping[str, Any]]) -> bytes:
    capabilities, frame = header.capabilities, header.frame
    fields = {
        "core:version": "1.2.0",
        "core:datatype": DATATYPE,
        "core:num_channels": meta.channels,
        "core:sample_rate": float(capabilities.sample_rate_hz),
        "core:hw": capabilities.name,
        "core:recorder": "fdtwin",
        "core:description": (
            f"The RX chains of a full-duplex node before digital cancellation, in square roots of watts. "
            f"Blocks of {frame.symbols} samples, taken {frame.blocks_per_s:g} times a second, are stored "
            "back to back. The .fdtwin-journal file has each block's time, symbols and beams."
        ),
        "core:extensions": [{"name": "fdtwin", "version": f"{FORMAT}.0.0", "optional": True}],
        "fdtwin:format": FORMAT,
        "fdtwin:id": meta.id,
        "fdtwin:block_samples": int(frame.symbols),
        "fdtwin:blocks_per_s": float(frame.blocks_per_s),
        **({} if meta.blocks is None else {"fdtwin:blocks": meta.blocks}),
    }
    first = {**captures[0], "core:datetime": began.strftime("%Y-%m-%dT%H:%M:%S.%fZ")}
    document = {"global": fields, "captures": [first, *captures[1:]], "annotations": []}
    return (json.dumps(document, indent=2) + "\n").encode()


def decode(content: bytes, path: Path) -> Meta:
    if len(content) > MAX_META_BYTES:
        raise RecordingError(f"{path} is over {MAX_META_BYTES // 10**6} MB, too large for our metadata.")
    try:
        document = json.loads(_text(content))
    except (ValueError, RecursionError) as error:
        raise RecordingError(
            f"{path} is not SigMF metadata: it is not whole JSON ({error}). Restore it from a copy."
        ) from None
    fields = document.get("global") if isinstance(document, dict) else None
    if not isinstance(fields, dict):
        raise RecordingError(f'{path} is not SigMF metadata: the "global" object is missing.')
    if "fdtwin:format" not in fields:
        raise RecordingError(
            f"{path} was not made by fdtwin: it has no fdtwin:format. Samples alone cannot be replayed; the "
            "symbols sent, the beams, the UE's reports and the node's geometry are missing. "
            "Record with fdtwin run --record."
        )

    def field(key: str, kind: type, default: object = None) -> Any:
        value = fields.get(key, default)
        if isinstance(value, float) and value.is_integer():
            # JSON has one kind of number, and some tools write 2 back as 2.0.
            value = int(value)
        if type(value) is not kind or (isinstance(value, int) and value < 0):
            wanted = "text" if kind is str else "a whole number"
            problem = f"is {value!r:.40}, not {wanted}" if key in fields else "is missing"
            raise RecordingError(f"{path} is damaged: {key} {problem}. Restore it from a copy.")
        return value

    if (version := field("fdtwin:format", int)) != FORMAT:
        raise RecordingError(
            f"{path} is a recording of version {version}, and this release reads version {FORMAT}. "
            "Upgrade fdtwin."
        )
    if (datatype := field("core:datatype", str)) != DATATYPE:
        raise RecordingError(
            f"{path}: core:datatype is {datatype!r:.40}, not {DATATYPE}. Use the recording as it was made."
        )
    blocks = field("fdtwin:blocks", int) if "fdtwin:blocks" in fields else None
    return Meta(field("fdtwin:id", str), field("core:num_channels", int, 1), blocks)


def _text(content: bytes) -> str:
    # An editor's code page can only touch descriptions, which nothing here reads.
    return content.decode(json.detect_encoding(content), errors="replace")
