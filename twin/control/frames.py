"""The frame that suits a front end, where the user has left its keys out."""

from hwif import Capabilities, Frame
from twin.control.scan_beams import looks_needed
from twin.control.settings import Settings
from twin.physics import Radio
from twin.sensing.estimation.azimuth import scans
from twin.sensing.settings import SensingSection

# Slots times RX chains. With fewer, many places fit an echo about as well as the right one.
_AMPLE_CHANNELS = 8
# One chain has no phase between chains to go by, and in a narrow band no delay either.
_LONE_NARROW_SLOTS = 10


def ample_slots(capabilities: Capabilities, frame: Frame, volume: SensingSection) -> int:
    """The fewest with which this front end senses well."""
    radio, chains = Radio.of(capabilities), capabilities.rx.chains
    if volume.target_model == "person" and scans(radio):
        return looks_needed(radio, volume)
    if chains == 1 and frame.subcarriers == 1:
        return _LONE_NARROW_SLOTS
    return -(-_AMPLE_CHANNELS // chains)


def suited(settings: Settings, capabilities: Capabilities) -> Frame:
    """The settings' frame. If its slots were left out, they rise to ample ones, as far as they fit."""
    section, frame = settings.frame, settings.frame.fitted(capabilities)
    if "slots" in section.model_fields_set:
        return frame
    fitting = [
        slots
        for slots in range(frame.slots, capabilities.max_slots + 1)
        if frame.symbols % (slots * (section.dwell or 1)) == 0
        and 2 * slots * (section.dwell or capabilities.min_dwell) <= frame.symbols
    ]
    wanted = max(frame.slots, ample_slots(capabilities, frame, settings.sensing))
    if wanted == frame.slots:
        return frame
    slots = next((each for each in fitting if each >= wanted), max(fitting, default=frame.slots))
    return section.model_copy(update={"slots": slots}).fitted(capabilities)
