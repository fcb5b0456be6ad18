"""A SigMF collection with one channel in each recording, for viewers that ignore `core:num_channels`."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hwif import Block
from hwif.arrays import Complex
from hwif.recording import Header
from hwif.recording.meta import DATATYPE
from twin.session.exporting.contents import EXPORT_FORMAT

SUFFIX = ".sigmf-collection"
_SIGMF_VERSION = "1.2.0"
_EXTENSIONS = ({"name": "fdtwin_export", "version": "1.0.0", "optional": True},)
_MAX_SIGMF_HZ = 1e12


def file_names(header: Header, stem: str) -> list[str]:
    """The collection's own file comes last, so it never names a recording that is not there yet."""
    parts = [f"{name}.sigmf-{part}" for name in _streams(header, stem) for part in ("data", "meta")]
    return [*parts, stem + SUFFIX]


def _streams(header: Header, stem: str) -> dict[str, str]:
    chains = {
        f"{stem}-rx{chain}": f"RX chain {chain} before digital cancellation, in square roots of watts."
        for chain in range(header.capabilities.rx.chains)
    }
    return chains | {f"{stem}-tx": "The symbols sent, of unit mean power."}


def write_collection(folder: Path, stem: str, header: Header, blocks: Iterable[tuple[Block, bool]]) -> None:
    """`blocks` come with whether the front end was started again before each."""
    streams, frame, node = _streams(header, stem), header.frame, header.capabilities
    wide = frame.subcarriers > 1
    rate_hz = frame.subcarriers * frame.spacing_hz if wide else node.sample_rate_hz
    # With an even number of tones none lies at the carrier, so the one above it is the inverse FFT's DC.
    centre_hz = node.carrier_hz + (0 if frame.subcarriers % 2 else frame.spacing_hz / 2)
    length = frame.symbols * frame.subcarriers
    captures = folder / "captures"
    with ExitStack() as stack:
        segments = stack.enter_context(captures.open("wb"))
        first_s, end = None, 0
        for index, (block, restarted) in enumerate(blocks):
            for name, values in zip(streams, (*block.samples, block.symbols), strict=True):
                # Not held open, as a fully digital array has more chains than a process has files.
                with (folder / f"{name}.sigmf-data").open("ab") as data:
                    data.write((_waveform(values) if wide else values).astype("<c8").tobytes())
            if first_s is None or round((block.time_s - first_s) * rate_hz) < end - length // 2:
                # The clock began, or began anew after a pause of unknown length.
                first_s = block.time_s - end / rate_hz
            start = max(round((block.time_s - first_s) * rate_hz), end)
            segment = {
                "core:sample_start": index * length,
                "core:global_index": min(start, 2**63 - 1),
                **({"core:frequency": float(centre_hz)} if centre_hz <= _MAX_SIGMF_HZ else {}),
                "fdtwin_export:sequence": int(block.sequence),
                "fdtwin_export:time_s": float(block.time_s),
                **({"fdtwin_export:restart": True} if restarted else {}),
            }
            segments.write(f"{',' if index else ''}\n    {json.dumps(segment)}".encode())
            end = start + length
    ofdm = " Each OFDM symbol is the unitary inverse FFT of its tones, with no prefix." if wide else ""
    hashes = []
    for name, what in streams.items():
        fields = {
            "core:version": _SIGMF_VERSION,
            "core:datatype": DATATYPE,
            "core:num_channels": 1,
            "core:sample_rate": float(rate_hz),
            "core:sha512": _sha512(folder / f"{name}.sigmf-data"),
            "core:collection": stem,
            "core:hw": node.name,
            "core:recorder": "fdtwin",
            "core:description": f"{what} Blocks lie back to back, with a capture segment for each.{ofdm}",
            "core:extensions": _EXTENSIONS,
            "fdtwin_export:format": EXPORT_FORMAT,
            "fdtwin_export:subcarriers": int(frame.subcarriers),
        }
        with (folder / f"{name}.sigmf-meta").open("wb") as meta:
            _write_meta(meta, fields, captures)
        hashes.append({"name": name, "hash": _sha512(folder / f"{name}.sigmf-meta")})
    collection = {
        "core:version": _SIGMF_VERSION,
        "core:description": "The RX chains of a full-duplex node in their order, and then the symbols sent.",
        "core:extensions": _EXTENSIONS,
        "core:streams": hashes,
        "fdtwin_export:format": EXPORT_FORMAT,
    }
    (folder / (stem + SUFFIX)).write_text(json.dumps({"collection": collection}, indent=2) + "\n", "utf-8")


def _waveform(tones: Complex) -> Complex:
    """(symbol, sample) from (symbol, tone). A viewer's spectrogram then shows each tone at its frequency."""
    return np.asarray(np.fft.ifft(np.fft.ifftshift(tones, -1), norm="ortho"))


def _write_meta(meta: BinaryIO, fields: dict[str, Any], captures: Path) -> None:
    opening = json.dumps({"global": fields, "annotations": []}, indent=2).removesuffix("\n}")
    meta.write(f'{opening},\n  "captures": ['.encode())
    with captures.open("rb") as segments:
        meta.writelines(segments)
    meta.write(b"\n  ]\n}\n")


def _sha512(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha512").hexdigest()
