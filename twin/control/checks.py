"""Whether the controller can work on a front end with these settings."""

from hwif import Capabilities, Clock, Frame, RefusedError, check_frame
from twin.control.settings import DesignSection, Settings
from twin.errors import InputError
from twin.physics import from_dbm, to_dbm
from twin.physics.fisher import least_slots


def check_settings(settings: Settings, capabilities: Capabilities, clock: Clock) -> Frame:
    """Raise `InputError`, or return the frame to use."""
    frame = settings.frame.fitted(capabilities)
    _check_frame(capabilities, frame, clock)
    check_power(settings.design, capabilities)
    for time_s, keys in settings.schedule:
        check_power(settings.design.model_copy(update=keys), capabilities, f"The event at {time_s:g} s: ")
    if settings.calibration is not None:
        settings.calibration.check(capabilities)
    return frame


def _check_frame(capabilities: Capabilities, frame: Frame, clock: Clock) -> None:
    try:
        check_frame(capabilities, frame, clock)
    except RefusedError as error:
        raise InputError(f"[frame] does not suit {capabilities.name}. {error}") from None
    if frame.slots < (least := least_slots(chains := capabilities.rx.chains, moving=True)):
        raise InputError(
            f"frame.slots = {frame.slots} with {chains} RX chains cannot identify a position, "
            f"its Doppler and its echo's strength. Use at least {least} slots."
        )
    if frame.cycles < 2:
        raise InputError(
            f"frame.symbols = {frame.symbols} holds one cycle of slots, which cannot measure Doppler. "
            f"Use at least {2 * frame.slots * frame.dwell}."
        )


def check_power(design: DesignSection, capabilities: Capabilities, where: str = "") -> None:
    if capabilities.steerable and from_dbm(design.max_power_dbm) > capabilities.max_power_w * (1 + 1e-9):
        raise InputError(
            f"{where}design.max_power_dbm = {design.max_power_dbm:g} is above the front end's limit. "
            f"Use at most {to_dbm(capabilities.max_power_w):.4g}."
        )
