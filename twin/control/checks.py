"""Whether the controller can work on a front end with these settings."""

from hwif import Capabilities, Clock, Frame, RefusedError, check_frame
from twin.control.memory import check_memory
from twin.control.settings import DesignSection, Settings
from twin.errors import InputError
from twin.physics import Radio, from_dbm, to_dbm
from twin.physics.fisher import least_slots
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing.estimation.grid import MAX_COARSENESS, Lattice, grating_lobes
from twin.sensing.settings import SensingSection

NARROW_DELAY_SAMPLES = 0.1
"""An echo that is later than this leaves over 3% of its power outside the narrowband model."""
# Beyond this ratio of power to noise, rounding errors are larger than the noise.
_MAX_DYNAMIC_RANGE_DB = 200


def check_settings(settings: Settings, capabilities: Capabilities, clock: Clock) -> Frame:
    """Raise `InputError`, or return the frame to use."""
    frame = settings.frame.fitted(capabilities)
    _check_frame(capabilities, frame, clock)
    check_memory(Radio.of(capabilities), settings.frame, settings.sensing)
    check_power(settings.design, capabilities)
    for time_s, keys in settings.schedule:
        check_power(settings.design.model_copy(update=keys), capabilities, f"The event at {time_s:g} s: ")
    if settings.calibration is not None:
        settings.calibration.check(capabilities)
    return frame


def setup_warnings(capabilities: Capabilities, volume: SensingSection) -> list[str]:
    """What this front end can be run with, but not trusted on."""
    radio, found = Radio.of(capabilities), []
    if (late := echo_delay_samples(capabilities.sample_rate_hz, volume)) > NARROW_DELAY_SAMPLES:
        found.append(
            f"The band is too wide for a single carrier: an echo can come {late:.2g} samples late, and the "
            "controller assumes no delay. Lower the bandwidth."
        )
    if grating_lobes(radio) > 1:
        found.append(
            "The elements are so far apart that places are ambiguous (grating lobes). A target is reported "
            "only once its echo rules the other places out. Half a wavelength between elements avoids this."
        )
    if Lattice.of(radio, volume).coarseness > MAX_COARSENESS:
        found.append(
            "The beams are too fine to search this whole volume, so a target may be missed. "
            "Narrow sensing.range_m, sensing.theta_deg or sensing.phi_deg."
        )
    return found


def echo_delay_samples(sample_rate_hz: float, volume: SensingSection) -> float:
    """How late an echo from the far end of the search volume is."""
    return 2 * volume.range_m[1] / SPEED_OF_LIGHT_M_S * sample_rate_hz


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
    noise_dbm = to_dbm(capabilities.chain_noise_w + capabilities.antenna_noise_w)
    if design.max_power_dbm - noise_dbm > _MAX_DYNAMIC_RANGE_DB:
        raise InputError(
            f"{where}design.max_power_dbm is over {_MAX_DYNAMIC_RANGE_DB} dB above the noise of "
            f"{noise_dbm:.4g} dBm, which no receiver spans. Check the noise's level and its unit."
        )
    if capabilities.steerable and from_dbm(design.max_power_dbm) > capabilities.max_power_w * (1 + 1e-9):
        raise InputError(
            f"{where}design.max_power_dbm = {design.max_power_dbm:g} is above the front end's limit. "
            f"Use at most {to_dbm(capabilities.max_power_w):.4g}."
        )
