"""What a recording must satisfy before a controller sizes anything by it. Raises `WireError`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwif.checks import check_frame
from hwif.errors import RefusedError
from hwif.recording.records import Header, Start
from hwif.records import Beams, Block
from hwif.wire import WireError, mistyped

MAX_ELEMENTS = 8192


def check_header(header: Header) -> None:
    capabilities = header.capabilities
    for name in ("carrier_hz", "sample_rate_hz"):
        if not 0 < (value := getattr(capabilities, name)) < math.inf:
            raise mistyped(name, "above 0", value)
    for name, panel in (("tx", capabilities.tx), ("rx", capabilities.rx)):
        elements = panel.positions_m.size // 3
        _check_shape(f"{name}.positions_m", panel.positions_m, (elements, 3))
        _check_shape(f"{name}.feed", panel.feed, (elements,))
        if not 1 <= elements <= MAX_ELEMENTS or not np.isfinite(panel.positions_m).all():
            raise WireError(f"the {name} panel must have 1 to {MAX_ELEMENTS} elements, at finite positions")
        if not 1 <= panel.chains <= elements:
            raise mistyped(f"{name}.chains", f"1 to {elements}", panel.chains)
        if panel.phase_bits is not None and not 1 <= panel.phase_bits <= 24:
            raise mistyped(f"{name}.phase_bits", "1 to 24", panel.phase_bits)
    try:
        check_frame(replace(capabilities, clocks=("lockstep",)), header.frame, "lockstep")
    except RefusedError as error:
        raise WireError(f"its frame is impossible: {str(error).partition('. ')[0]}") from None


def check_start(header: Header, start: Start) -> None:
    capabilities = header.capabilities
    _check_shape("si_estimate", start.si_estimate, (capabilities.rx.elements, capabilities.tx.elements))


def check_table(header: Header, beams: Beams) -> None:
    tx, rx, slots = header.capabilities.tx, header.capabilities.rx, header.frame.slots
    _check_shape("beams.tx", beams.tx, (slots, tx.elements, tx.links))
    _check_shape("beams.rx", beams.rx, (slots, rx.elements, rx.links))
    _check_shape("beams.precoder", beams.precoder, (slots, tx.chains))


def check_block(header: Header, block: Block) -> None:
    if not math.isfinite(block.time_s):
        raise mistyped("time_s", "finite", block.time_s)
    _check_shape("symbols", block.symbols, (header.frame.symbols,))
    if block.ue is not None:
        _check_shape("ue.position_m", block.ue.position_m, (3,))
        _check_shape("ue.channel", block.ue.channel, (header.capabilities.tx.elements,))


def _check_shape(name: str, array: NDArray[Any] | None, shape: tuple[int, ...]) -> None:
    if array is not None and array.shape != shape:
        raise mistyped(name, f"of the shape {shape}", array.shape)
