"""Whether the controller can work on a front end with these settings."""

import math

from hwif import Capabilities, Clock, Frame, RefusedError, check_frame
from twin.control.settings import DesignSection
from twin.errors import InputError
from twin.physics import from_dbm, to_dbm


def check_set_up(capabilities: Capabilities, frame: Frame, clock: Clock) -> None:
    try:
        check_frame(capabilities, frame, clock)
    except RefusedError as error:
        raise InputError(f"[frame] does not suit {capabilities.name}. {error}") from None
    if 2 * frame.slots * (chains := capabilities.rx.chains) < 7:
        raise InputError(
            f"frame.slots = {frame.slots} with {chains} RX chains cannot identify a position, "
            f"its Doppler and its echo's strength. Use at least {math.ceil(3.5 / chains)} slots."
        )
    if frame.cycles < 2:
        raise InputError(
            f"frame.symbols = {frame.symbols} holds one cycle of slots, which cannot measure Doppler. "
            f"Use at least {2 * frame.slots * frame.dwell}."
        )


def check_power(design: DesignSection, capabilities: Capabilities) -> None:
    if capabilities.steerable and from_dbm(design.max_power_dbm) > capabilities.max_power_w * (1 + 1e-9):
        raise InputError(
            f"design.max_power_dbm = {design.max_power_dbm:g} is above the front end's limit. "
            f"Use at most {to_dbm(capabilities.max_power_w):.4g}."
        )
