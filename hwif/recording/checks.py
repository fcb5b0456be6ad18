"""What a recording must satisfy before a controller sizes anything by it. Raises `WireError`."""

import math
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from hwif.capabilities import check_capabilities
from hwif.checks import check_frame
from hwif.errors import FrontEndError
from hwif.panel import MAX_ELEMENTS
from hwif.recording.records import Header, Start
from hwif.records import Beams, Block
from hwif.transport.wire import WireError, mistyped


def check_header(header: Header) -> None:
    capabilities = header.capabilities
    if max(capabilities.tx.positions_m.size, capabilities.rx.positions_m.size) > 3 * MAX_ELEMENTS:
        raise WireError(f"a panel has more than {MAX_ELEMENTS} elements")
    try:
        check_capabilities(capabilities)
        check_frame(replace(capabilities, clocks=("lockstep",)), header.frame, "lockstep")
    except FrontEndError as error:
        raise WireError(f"it describes an impossible stream ({error})") from None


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
    _check_shape("symbols", block.symbols, (header.frame.symbols, *header.frame.tone_axis))
    if block.ue is not None:
        _check_shape("ue.position_m", block.ue.position_m, (3,))
        _check_shape("ue.channel", block.ue.channel, (header.capabilities.tx.elements,))


def _check_shape(name: str, array: NDArray[Any] | None, shape: tuple[int, ...]) -> None:
    if array is not None and array.shape != shape:
        raise mistyped(name, f"of the shape {shape}", array.shape)
