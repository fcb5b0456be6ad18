"""The refusals that every front end owes. The server applies them before a driver sees a request."""

import math
from numbers import Integral

import numpy as np

from hwif.arrays import Complex
from hwif.errors import RefusedError
from hwif.panel import Panel
from hwif.records import Beams, Capabilities, Clock, Frame

MAX_SYMBOLS = 100_000
MAX_SUBCARRIERS = 4096
MAX_BLOCKS_PER_S = 20_000.0
MAX_READ_BYTES = 64 << 20
"""The samples and symbols that one read carries over the wire. A wide block must fit in it."""
# Loose enough for a table that was rounded to single precision.
TOLERANCE = 1e-5


def check_frame(capabilities: Capabilities, frame: Frame, clock: Clock) -> None:
    """Raise `RefusedError` unless the front end can stream this frame on this clock."""
    if clock not in capabilities.clocks:
        raise RefusedError(f"This front end has no {clock} clock. Use {' or '.join(capabilities.clocks)}.")
    if not 1 <= frame.slots <= capabilities.max_slots:
        raise RefusedError(f"{frame.slots} slots were asked for. Use 1 to {capabilities.max_slots}.")
    shortest = max(capabilities.min_dwell, capabilities.settle + 1)
    if frame.dwell < shortest:
        raise RefusedError(f"A dwell of {frame.dwell} symbols is too short. Use at least {shortest}.")
    cycle = frame.slots * frame.dwell
    if not 1 <= frame.symbols <= MAX_SYMBOLS or frame.symbols % cycle:
        raise RefusedError(
            f"A block cannot have {frame.symbols} symbols. "
            f"Use a multiple of slots × dwell = {cycle}, up to {MAX_SYMBOLS}."
        )
    fastest = min(capabilities.sample_rate_hz / frame.symbols, MAX_BLOCKS_PER_S)
    if not 0 < frame.blocks_per_s <= fastest * (1 + 1e-9):
        raise RefusedError(f"{frame.blocks_per_s:g} blocks a second do not fit. Use up to {fastest:g}.")
    check_tones(capabilities, frame)


def check_tones(capabilities: Capabilities, frame: Frame) -> None:
    """Raise `RefusedError` unless the front end offers the frame's tones, and a block of them fits."""
    tones, spacing_hz = frame.subcarriers, frame.spacing_hz
    if not (isinstance(tones, Integral) and tones >= 1):
        raise RefusedError(f"A frame cannot have {tones} subcarriers. Use a whole number of at least 1.")
    if not 0 <= spacing_hz < math.inf or (tones > 1 and not spacing_hz):
        raise RefusedError(f"The frame's spacing_hz is {spacing_hz:g}. Give the hertz between two tones.")
    if tones == 1:
        return
    if capabilities.max_subcarriers == 1:
        raise RefusedError(
            f"{tones} subcarriers were asked for, but this front end offers only a single carrier. "
            "Use subcarriers = 1, or a front end and a server that offer tones."
        )
    if tones > (most := min(capabilities.max_subcarriers, MAX_SUBCARRIERS)):
        raise RefusedError(f"{tones} subcarriers were asked for. Use 1 to {most}.")
    # A band of twice the carrier reaches down to 0 Hz.
    widest_hz = min(capabilities.max_bandwidth_hz, 2 * capabilities.carrier_hz)
    if tones * spacing_hz > widest_hz * (1 + 1e-9):
        raise RefusedError(
            f"{tones} subcarriers span {tones * spacing_hz / 1e6:g} MHz, above this front end's bandwidth "
            f"of {widest_hz / 1e6:g} MHz. Use fewer, or a spacing_hz of up to {widest_hz / tones:g}."
        )
    check_block_bytes(capabilities, frame, MAX_READ_BYTES)


def block_bytes(capabilities: Capabilities, frame: Frame) -> int:
    """The size of one block's samples and symbols."""
    return 8 * (int(capabilities.rx.chains) + 1) * int(frame.symbols) * int(frame.subcarriers)


def check_block_bytes(capabilities: Capabilities, frame: Frame, most: int) -> None:
    """Raise `RefusedError` if one block is larger than `most` bytes."""
    if (size := block_bytes(capabilities, frame)) > most:
        raise RefusedError(
            f"A block of {frame.symbols} symbols × {frame.subcarriers} subcarriers on "
            f"{capabilities.rx.chains} RX chains takes {size / 2**20:.1f} MiB of memory, and a message "
            f"holds {most >> 20} MiB. Use fewer symbols or subcarriers."
        )


def check_beams(capabilities: Capabilities, frame: Frame, beams: Beams) -> None:
    """Raise `RefusedError` unless the table is on the codebook and within the power limit."""
    _check_gains("tx", capabilities.tx, frame, beams.tx)
    _check_gains("rx", capabilities.rx, frame, beams.rx)
    _check_array("precoder", beams.precoder, (frame.slots, capabilities.tx.chains))
    with np.errstate(over="ignore", invalid="ignore"):
        power_w = (np.abs(capabilities.tx.radiate(beams.tx, beams.precoder)) ** 2).sum(-1).max()
    if not power_w <= capabilities.max_power_w * (1 + TOLERANCE):
        raise RefusedError(
            f"A slot would radiate {power_w:.4g} W, above the limit of {capabilities.max_power_w:.4g} W. "
            "Scale the precoder down."
        )


def _check_array(name: str, array: Complex, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise RefusedError(f"The beams' {name} has the shape {array.shape}. It must be {shape}.")
    if not np.isfinite(array).all():
        raise RefusedError(f"The beams' {name} holds NaN or infinity. Send finite values.")


def _check_gains(name: str, panel: Panel, frame: Frame, gains: Complex) -> None:
    _check_array(name, gains, (frame.slots, panel.elements, panel.links))
    with np.errstate(over="ignore", invalid="ignore"):
        misses = np.abs(gains - panel.nearest(gains)).max((1, 2))
    miss = misses.max()
    if panel.codebook is not None:
        # A codebook's gains may have any scale.
        if not miss <= TOLERANCE * np.abs(panel.codebook).max():
            raise RefusedError(
                f"The beams' {name} gains in slot {misses.argmax()} are up to {miss:.3g} off the nearest of "
                f"the {len(panel.codebook)} beams in the panel's codebook. Give each slot one whole beam of "
                "Panel.codebook, as Panel.nearest does. If your Panel has no codebook, upgrade fdtwin."
            )
    elif not miss <= TOLERANCE:
        raise RefusedError(
            f"The beams' {name} gains are up to {miss:.3g} off the {panel.architecture} codebook. "
            "Pass them through Panel.nearest."
        )
