"""The SigMF metadata. fdtwin.sigmf-ext.md defines our extension to it.

The file is `opening`, the capture segments and `CLOSING`, so that segments can be added at its end.
"""

import base64
import binascii
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from mmap import mmap
from pathlib import Path
from typing import Any, BinaryIO

from hwif.recording.files import RecordingError
from hwif.recording.records import Header

FORMAT = 1
WIDE_FORMAT = 2
"""Only for a recording with tones, which a reader of version 1 would take for chains."""
BENCH_FORMAT = 3
"""Only where a codebook or unaligned chains are declared. An earlier reader would drop both unsaid."""
DATATYPE = "cf32_le"
MAX_META_BYTES = 16_000_000
"""Not counting the capture segments and the journal's copy, which are never held in memory."""
MAX_COPIED_JOURNAL_BYTES = 1 << 27
"""A longer journal is not copied into the metadata, which other tools read whole."""
CLOSING = b"\n  ]\n}\n"
PIECE_BYTES = 3 * 4 * 2048
"""Whole groups of base64, both when encoding and when decoding."""

_EXTENSION_VERSIONS = {FORMAT: "1.1.0", WIDE_FORMAT: "2.0.0", BENCH_FORMAT: "3.0.0"}
_JOURNAL = re.compile(rb'"fdtwin:journal"\s*:\s*"([^"]*+)"')
# A segment may hold a list, such as a geolocation. A crash may have left the last segment unfinished.
_CAPTURES = re.compile(rb'"captures"\s*:\s*\[((?:[^][]++|\[[^][]*+])*+)(]|\Z)')


@dataclass(frozen=True)
class Meta:
    """What a reader needs of the metadata."""

    id: str
    """Also in the journal, which it ties to this recording."""
    channels: int
    blocks: int | None
    """None unless the recording was finished."""
    subcarriers: int = 1


def channels(header: Header) -> int:
    """The dataset's channels: one for each tone of each RX chain."""
    return int(header.capabilities.rx.chains) * int(header.frame.subcarriers)


def _version(header: Header) -> int:
    """The earliest whose readers understand the whole recording."""
    declared = header.capabilities
    if declared.tolerances.chain_variance or any(p.codebook is not None for p in (declared.tx, declared.rx)):
        return BENCH_FORMAT
    return WIDE_FORMAT if header.frame.subcarriers > 1 else FORMAT


def opening(header: Header, meta: Meta, journal: BinaryIO | None = None) -> Iterator[bytes]:
    """All that precedes the first capture segment, in pieces."""
    capabilities, frame = header.capabilities, header.frame
    wide = frame.subcarriers > 1
    version = _version(header)
    tones = {"fdtwin:subcarriers": int(frame.subcarriers), "fdtwin:spacing_hz": float(frame.spacing_hz)}
    layout = (
        f" Samples are OFDM symbols after the FFT: channel {frame.subcarriers} c + m is tone m of chain c, "
        "and the tones rise in frequency."
    )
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
            "back to back, and core:global_index marks the gaps. The .fdtwin-journal file has each block's "
            f"time, symbols and beams.{layout if wide else ''}"
        ),
        "core:extensions": [{"name": "fdtwin", "version": _EXTENSION_VERSIONS[version], "optional": True}],
        "fdtwin:format": version,
        "fdtwin:id": meta.id,
        "fdtwin:block_samples": int(frame.symbols),
        "fdtwin:blocks_per_s": float(frame.blocks_per_s),
        **(tones if wide else {}),
        **({} if meta.blocks is None else {"fdtwin:blocks": meta.blocks}),
    }
    yield json.dumps({"global": fields}, indent=2).removesuffix("\n  }\n}").encode()
    if journal is not None:
        # The sigmf package archives only the metadata and the dataset.
        yield b',\n    "fdtwin:journal": "'
        while piece := journal.read(PIECE_BYTES):
            yield base64.urlsafe_b64encode(piece)
        yield b'"'
    yield b'\n  },\n  "annotations": [],\n  "captures": ['


def journal_copy(content: bytes | mmap, path: Path) -> Iterator[bytes]:
    """The journal that the metadata carries, in pieces. There are none if it has no copy."""
    begin, end = found.span(1) if (found := _JOURNAL.search(content)) else (0, 0)
    for at in range(begin, end, PIECE_BYTES):
        try:
            yield base64.urlsafe_b64decode(content[at : min(at + PIECE_BYTES, end)])
        except binascii.Error:
            raise RecordingError(
                f"{path} is damaged: fdtwin:journal is not base64. Restore it from a copy."
            ) from None


def decode(content: bytes | mmap, path: Path) -> Meta:
    try:
        try:
            document = _parse(content, [_JOURNAL, _CAPTURES], path)
        except ValueError:
            # A bracket in some text can hide where the segments end.
            document = _parse(content, [_JOURNAL], path)
    except RecordingError:
        raise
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

    if (version := field("fdtwin:format", int)) not in _EXTENSION_VERSIONS:
        raise RecordingError(
            f"{path} is a recording of version {version}, and this release reads version {FORMAT} "
            f"to version {BENCH_FORMAT}. Upgrade fdtwin."
        )
    if (datatype := field("core:datatype", str)) != DATATYPE:
        raise RecordingError(
            f"{path}: core:datatype is {datatype!r:.40}, not {DATATYPE}. Use the recording as it was made."
        )
    blocks = field("fdtwin:blocks", int) if "fdtwin:blocks" in fields else None
    if version == WIDE_FORMAT and "fdtwin:subcarriers" not in fields:
        raise RecordingError(
            f"{path} is a recording of version {version}, and this release reads version {FORMAT} where "
            "there is no fdtwin:subcarriers. Restore it from a copy, or upgrade fdtwin."
        )
    subcarriers = field("fdtwin:subcarriers", int, 1) if version >= WIDE_FORMAT else 1
    return Meta(field("fdtwin:id", str), field("core:num_channels", int, 1), blocks, subcarriers)


def _parse(content: bytes | mmap, bulky: list[re.Pattern[bytes]], path: Path) -> Any:
    """The document, with the values that `bulky` finds left empty."""
    matches = [found for pattern in bulky if (found := pattern.search(content))]
    edges = [0, *sorted(edge for found in matches for edge in found.span(1)), len(content)]
    kept = list(zip(edges[::2], edges[1::2], strict=True))
    if sum(end - begin for begin, end in kept) > MAX_META_BYTES:
        raise RecordingError(f"{path} is over {MAX_META_BYTES // 10**6} MB, too large for our metadata.")
    text = _text(b"".join(content[begin:end] for begin, end in kept))
    if any(found.re is _CAPTURES and not found[2] for found in matches) and '"fdtwin:blocks"' not in text:
        text += CLOSING.decode()
    return json.loads(text)


def _text(content: bytes) -> str:
    # An editor's code page can only touch descriptions, which nothing here reads.
    return content.decode(json.detect_encoding(content), errors="replace")
