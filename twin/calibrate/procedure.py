"""A calibration: the channel is sounded as it is, and again with a reflector at a known place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hwif import Frame, FrontEnd, FrontEndError
from hwif.arrays import Complex, Real
from hwif.checks import check_tones
from twin.calibrate.responses import responses_from_echo, responses_from_si
from twin.calibrate.sounding import sound, sound_tones
from twin.physics import Band, Radio, from_dbm
from twin.physics.link import power
from twin.sensing.calibration import Calibration, element_gains

# What the sounding itself distorts, against the channel's power: mostly the IQ image.
_SOUNDING_ERROR = 1e-4
_WORST_GAIN_VARIANCE = 0.05


def calibrate(
    front_end: FrontEnd,
    reflector_m: ArrayLike | None = None,
    place: Callable[[bool], None] | None = None,
    *,
    power_dbm: float = 10.0,
    max_si_dbm: float = -30.0,
    progress: Callable[[float], None] = lambda share: None,
    frame: Frame | None = None,
) -> Calibration:
    """Measure the SI channel and, given a reflector's place, each element's error. This radiates.

    `place(True)` must put the reflector there and `place(False)` take it away. Without it, the front end's
    own "reflector" control does, which the twin has.

    With a wide `frame`, the chains' delay and ripple are measured on its tones too: against the reflector's
    echo, or without one against the SI.
    """
    capabilities, band = front_end.capabilities(), Band.of(frame := frame or Frame())
    if band.wide:
        check_tones(capabilities, frame)
    radio = Radio.of(capabilities).with_band(band)
    limits = min(from_dbm(power_dbm), capabilities.max_power_w), from_dbm(max_si_dbm)
    part = 1.0 if reflector_m is None else 0.5
    channel, variance = sound(front_end, *limits, lambda share: progress(part * share))
    variance += _SOUNDING_ERROR * float(np.mean(np.abs(channel) ** 2))
    calibration = _usable(Calibration.of(capabilities, si_channel=channel, si_variance=variance))
    dark = sound_tones(front_end, band, *limits) if band.wide else None
    if reflector_m is None:
        if dark is None:
            return calibration
        responses = responses_from_si(radio, *dark, channel)
        return _usable(replace(calibration, offsets_hz=band.offsets_hz, chain_responses=responses))

    point_m = np.asarray(reflector_m, float)

    def by_control(there: bool) -> None:
        front_end.control("reflector", {"position_m": point_m.tolist() if there else None})

    place = place or by_control
    place(True)
    try:
        # The two wide soundings are neighbours in time, so that the SI drifts least between them.
        change = None if dark is None else (dark[0], sound_tones(front_end, band, *limits)[1] - dark[1])
        lit = sound(front_end, *limits, lambda share: progress(0.5 + share / 2))[0]
    finally:
        place(False)
    tx_gains, rx_gains, gain_variance = gains_from_echo(radio, lit - channel, point_m)
    if not gain_variance < _WORST_GAIN_VARIANCE:
        raise FrontEndError(
            "No clear echo came from the reflector's place. Check it, or use a larger or nearer reflector."
        )
    calibration = replace(calibration, tx_gains=tx_gains, rx_gains=rx_gains, gain_variance=gain_variance)
    if change is None:
        return calibration
    responses = responses_from_echo(radio.with_element_gains(tx_gains, rx_gains), *change, point_m)
    return _usable(replace(calibration, offsets_hz=band.offsets_hz, chain_responses=responses))


def _usable(calibration: Calibration) -> Calibration:
    if fault := calibration.fault():
        raise FrontEndError(f"The sounding gave no usable calibration: {fault}. Check the chains and gains.")
    return calibration


def gains_from_echo(radio: Radio, echo: Complex, point_m: Real) -> tuple[Complex, Complex, float]:
    """The TX and RX gains that make `echo` (rx, tx) one point's, and their errors' variance."""
    outward, back = radio.tx.steering(point_m), radio.rx.steering(point_m)
    sent = outward
    # Power iteration from the model, which cannot stray to some stronger change elsewhere in the room.
    for _ in range(3):
        received = echo @ sent.conj() / power(sent)
        sent = received.conj() @ echo / power(received)
    fitted = np.outer(received, sent)
    variance = float(power((echo - fitted).ravel()) / power(fitted.ravel())) / min(echo.shape)
    tx_gains, rx_gains = element_gains(sent, outward), element_gains(received, back)
    # Gains that do not add up in phase belong to an echo from somewhere else.
    coherent = min(abs(tx_gains.mean()), abs(rx_gains.mean())) > 0.5
    return tx_gains, rx_gains, variance if coherent else np.inf
