"""The frame that suits a front end, where the user has left its keys out."""

from collections.abc import Set

from hwif import Capabilities, Frame
from twin.control.scan_beams import looks_needed
from twin.control.settings import FrameSection, Settings
from twin.physics import Radio
from twin.sensing.estimation.azimuth import scans

AMPLE_CHANNELS = 8
"""Slots times RX chains. With fewer, many places fit an echo about as well as the right one."""
# One chain has no phase between chains to go by, and in a narrow band no delay either.
_LONE_NARROW_SLOTS = 10


def ample_slots(capabilities: Capabilities, settings: Settings) -> int:
    """The fewest with which this front end senses well."""
    radio, chains = Radio.of(capabilities), capabilities.rx.chains
    if settings.sensing.target_model == "person" and scans(radio):
        return looks_needed(radio, settings.sensing)
    if chains == 1 and settings.frame.subcarriers == 1:
        return _LONE_NARROW_SLOTS
    return -(-AMPLE_CHANNELS // chains)


def suited(frame: Frame, capabilities: Capabilities, settings: Settings, open_keys: Set[str]) -> Frame:
    """`frame` with ample slots, or the most that fit, if `slots` is one of the `open_keys`."""
    if "slots" not in open_keys:
        return frame
    dwell = None if "dwell" in open_keys else frame.dwell
    fitting = [
        slots
        for slots in range(1, capabilities.max_slots + 1)
        if frame.symbols % (slots * (dwell or 1)) == 0
        and 2 * slots * (dwell or capabilities.min_dwell) <= frame.symbols
    ]
    wanted = max(frame.slots, ample_slots(capabilities, settings))
    slots = next((each for each in fitting if each >= wanted), max(fitting, default=frame.slots))
    return FrameSection(**vars(frame) | {"slots": slots, "dwell": dwell}).fitted(capabilities)
