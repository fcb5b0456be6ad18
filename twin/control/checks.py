"""Whether the controller can work on a front end with these settings."""

from collections.abc import Sequence

from hwif import Capabilities, Clock, Frame, RefusedError, check_frame
from twin.control.frames import ample_slots, suited
from twin.control.memory import check_memory
from twin.control.settings import DesignSection, Settings
from twin.control.torso_beams import has_columns
from twin.errors import InputError
from twin.physics import Radio, from_dbm, to_dbm
from twin.physics.fisher import least_slots
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing.estimation.azimuth import scans
from twin.sensing.estimation.grid import MAX_COARSENESS, Lattice, grating_lobes
from twin.sensing.settings import SensingSection

NARROW_DELAY_SAMPLES = 0.1
"""An echo that is later than this leaves over 3% of its power outside the narrowband model."""
WALKING_M_S = 2.0
"""A brisk walk, which a wide frame's Doppler axis should cover."""
# A range cell must be no longer than a body is deep with its stride, and the two TX columns need a code each
# beside the UE's beam.
_PEOPLE_BAND_HZ, _PEOPLE_TONES, _PEOPLE_SLOTS = 300e6, 16, 3
# A wider beam's echo changes too little from one look to the next, as a direction cosine.
_WIDEST_LOOK = 0.51
_NO_ROOM = (
    "The room was not measured, so a wall's mirror image of a person is known only by its faintness, and may "
    "pass for another. Give sensing.room_m."
)
# Beyond this ratio of power to noise, rounding errors are larger than the noise.
_MAX_DYNAMIC_RANGE_DB = 200
# A value that is at its limit may come out this share above it, from the conversion of units.
_ROUNDING = 1e-9


def check_settings(
    settings: Settings, capabilities: Capabilities, clock: Clock, event_names: Sequence[str] = ()
) -> Frame:
    """Raise `InputError`, or return the frame to use.

    `event_names` begin the messages about the schedule's entries, which otherwise go by their times.
    """
    frame = suited(settings, capabilities)
    _check_frame(capabilities, frame, clock)
    if (
        frame.subcarriers > 1
        and (wrap_m := SPEED_OF_LIGHT_M_S / (2 * frame.spacing_hz)) < settings.sensing.range_m[1]
    ):
        raise InputError(
            f"frame.spacing_hz: the frame's unambiguous range is {wrap_m:.3g} m, and sensing.range_m reaches "
            f"{settings.sensing.range_m[1]:g} m. Lower one of the two."
        )
    check_memory(Radio.of(capabilities), frame, settings.sensing)
    check_power(settings.design, capabilities)
    names = event_names or [f"The event at {time_s:g} s: " for time_s, _ in settings.schedule]
    for name, (_, keys) in zip(names, settings.schedule, strict=True):
        check_power(settings.design.model_copy(update=keys), capabilities, name)
    if settings.calibration is not None:
        settings.calibration.check(capabilities)
    return frame


def setup_warnings(capabilities: Capabilities, frame: Frame, volume: SensingSection) -> list[str]:
    """What this front end can be run with, but not trusted on."""
    radio, found = Radio.of(capabilities), []
    late = echo_delay_samples(capabilities.sample_rate_hz, volume)
    if frame.subcarriers == 1 and late > NARROW_DELAY_SAMPLES:
        found.append(
            f"The band is too wide for a single carrier: an echo can come {late:.2g} samples late, and the "
            "controller assumes no delay. Lower the bandwidth, or use frame.subcarriers."
        )
    fastest_m_s = radio.wavelength_m * capabilities.sample_rate_hz / (4 * frame.slots * frame.dwell)
    if frame.subcarriers > 1 and fastest_m_s < WALKING_M_S:
        found.append(
            f"The frame's unambiguous speed is only ±{fastest_m_s:.2g} m/s, so a faster target is lost. "
            "Lower frame.dwell or frame.slots, or raise the symbol rate."
        )
    if frame.slots < (ample := ample_slots(capabilities, frame, volume)):
        found.append(
            f"With {frame.slots} slot(s) on {capabilities.rx.chains} RX chain(s), a target may be missed or "
            f"placed badly. Use frame.slots = {ample} or more, or narrow sensing.phi_deg."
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


def fitted_sensing(
    settings: SensingSection, capabilities: Capabilities, frame: Frame
) -> tuple[SensingSection, list[str]]:
    """The settings as far as this front end can follow them, and a warning where it cannot."""
    if settings.target_model != "person":
        return settings, []
    radio = Radio.of(capabilities)
    if frame.subcarriers < _PEOPLE_TONES or frame.subcarriers * frame.spacing_hz < _PEOPLE_BAND_HZ:
        lack = f"at least {_PEOPLE_TONES} frame.subcarriers over {_PEOPLE_BAND_HZ / 1e6:g} MHz"
    elif scans(radio) and (
        frame.slots < _PEOPLE_SLOTS or min(radio.tx.beam_width(0), radio.rx.beam_width(0)) > _WIDEST_LOOK
    ):
        lack = f"at least {_PEOPLE_SLOTS} frame.slots, and with a codebook a panel of four or more columns"
    elif not scans(radio) and (
        frame.slots < _PEOPLE_SLOTS or not (has_columns(capabilities.tx) and has_columns(capabilities.rx))
    ):
        lack = f"at least {_PEOPLE_SLOTS} frame.slots, and analog panels of two or more like columns"
    else:
        return settings, [] if settings.room_m else [_NO_ROOM]
    ours = {"estimator": "music", "tracker": "imm"}
    as_points = {key: name for key, name in ours.items() if getattr(settings, key) == "body"}
    warning = f"People cannot be tracked as bodies here, so only points are sought. That needs {lack}."
    return settings.model_copy(update={"target_model": "point", **as_points}), [warning]


def echo_delay_samples(sample_rate_hz: float, volume: SensingSection) -> float:
    """How late an echo from the far end of the search volume is."""
    return 2 * volume.range_m[1] / SPEED_OF_LIGHT_M_S * sample_rate_hz


def check_identifiable(capabilities: Capabilities, slots: int, moving: bool) -> None:
    """Raise `InputError` unless one block gives enough real numbers for a target's unknowns."""
    chains = capabilities.rx.chains
    if slots < (least := least_slots(chains, moving)):
        unknowns = (
            "six unknowns of a moving target with one to spare"
            if moving
            else "five unknowns of a position and its reflectivity"
        )
        raise InputError(
            f"frame.slots: no position can be identified. {slots} slot(s) on {chains} RX chain(s) give "
            f"{2 * slots * chains} real numbers, which cannot identify the {unknowns}. "
            f"Use at least {least} slots{_if_twin(capabilities, 'more node.rx_chains')}."
        )


def _check_frame(capabilities: Capabilities, frame: Frame, clock: Clock) -> None:
    # The front end would refuse this too, but could not name the key.
    if frame.symbols * frame.blocks_per_s > capabilities.sample_rate_hz * (1 + _ROUNDING):
        most = capabilities.sample_rate_hz / frame.symbols
        raise InputError(
            f"frame.blocks_per_s: blocks of {frame.symbols} symbols would overlap, since at most {most:g} "
            f"fit in a second. Use up to {most:g}, or fewer frame.symbols"
            f"{_if_twin(capabilities, 'raise node.bandwidth_hz (symbol_rate_hz)')}."
        )
    try:
        check_frame(capabilities, frame, clock)
    except RefusedError as error:
        raise InputError(f"[frame] does not suit {capabilities.name}. {error}") from None
    check_identifiable(capabilities, frame.slots, moving=True)
    if frame.cycles < 2:
        raise InputError(
            "frame.symbols: a block has only one cycle, and must pass its slots twice to measure Doppler. "
            f"Use at least {2 * frame.slots * frame.dwell} symbols, or lower frame.slots or frame.dwell."
        )


def _if_twin(capabilities: Capabilities, remedy: str) -> str:
    """A further remedy, which only simulated hardware has."""
    return f", or {remedy}" if capabilities.name == "twin" else ""


def check_power(design: DesignSection, capabilities: Capabilities, where: str = "") -> None:
    noise_dbm = to_dbm(capabilities.chain_noise_w + capabilities.antenna_noise_w)
    if design.max_power_dbm - noise_dbm > _MAX_DYNAMIC_RANGE_DB:
        raise InputError(
            f"{where}design.max_power_dbm is over {_MAX_DYNAMIC_RANGE_DB} dB above the noise of "
            f"{noise_dbm:.4g} dBm, which no receiver spans. Check the noise's level and its unit."
        )
    if capabilities.steerable and from_dbm(design.max_power_dbm) > capabilities.max_power_w * (1 + _ROUNDING):
        raise InputError(
            f"{where}design.max_power_dbm: {design.max_power_dbm:g} is above the front end's limit. "
            f"Use at most {to_dbm(capabilities.max_power_w):.4g}"
            f"{_if_twin(capabilities, 'raise node.rated_power_dbm')}."
        )
