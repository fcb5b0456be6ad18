"""The refusals that every front end owes. The server applies them before a driver sees a request."""

import numpy as np

from hwif.arrays import Complex
from hwif.errors import RefusedError
from hwif.panel import Panel
from hwif.records import Beams, Capabilities, Clock, Frame

MAX_SYMBOLS = 100_000
MAX_SUBCARRIERS = 4096
MAX_BLOCKS_PER_S = 20_000.0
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
        miss = np.abs(gains - panel.nearest(gains)).max()
    if not miss <= TOLERANCE:
        raise RefusedError(
            f"The beams' {name} gains are up to {miss:.3g} off the {panel.architecture} codebook. "
            "Pass them through Panel.nearest."
        )
