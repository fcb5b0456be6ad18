"""A calibration: the channel is sounded as it is, and again with a reflector at a known place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hwif import Frame, FrontEnd, FrontEndError, Panel
from hwif.arrays import Complex, Real
from hwif.checks import check_tones
from twin.calibrate.chain_gains import gains_from_elements, gains_from_si, in_the_same_lock, with_chains
from twin.calibrate.patterns import check_codebooks, tone_patterns
from twin.calibrate.responses import Responses, responses_from_echo, responses_from_si, tones_in_the_same_lock
from twin.calibrate.sounding import Sounder
from twin.calibrate.survey import Surveyor
from twin.errors import InputError
from twin.physics import Band, Radio, from_dbm
from twin.physics.chains import groups
from twin.physics.link import power
from twin.sensing.calibration import Calibration, element_gains

SOUNDING_DBM = 10.0
"""The most that a sounding radiates, unless it is told otherwise."""
# What the sounding itself distorts, against the channel's power: mostly the IQ image.
_SOUNDING_ERROR = 1e-4
_WORST_GAIN_VARIANCE = 0.05
# Gains of unit RMS add up in phase if their mean reaches this.
_COHERENT = 0.5
# With fewer elements, random phases often pass for a slope.
_ELEMENTS_FOR_A_SLOPE = 16


def calibrate(
    front_end: FrontEnd,
    reflector_m: ArrayLike | None = None,
    place: Callable[[bool], None] | None = None,
    *,
    power_dbm: float = SOUNDING_DBM,
    max_si_dbm: float = -30.0,
    progress: Callable[[float], None] = lambda share: None,
    frame: Frame | None = None,
) -> Calibration:
    """Measure the SI channel, the chains' gains and, given a reflector's place, the elements'. This radiates.

    `place(True)` must put the reflector there and `place(False)` take it away. Without it, the front end's
    own "reflector" control does, which the twin has. `progress` is given the share that is done, up to 1.

    With a wide `frame`, the chains' delay and ripple are measured on its tones too: against the reflector's
    echo, or without one against the SI.

    Raises `FrontEndError` if the result does not predict fresh soundings.
    """
    capabilities, band = front_end.capabilities(), Band.of(frame := frame or Frame())
    if band.wide:
        check_tones(capabilities, frame)
    check_codebooks(capabilities)
    radio = Radio.of(capabilities).with_band(band)
    model = radio.si_channel() if (estimate := front_end.si_estimate()) is None else estimate
    limits = min(from_dbm(power_dbm), capabilities.max_power_w), from_dbm(max_si_dbm)
    surveyor = Surveyor(Sounder(front_end, Band(), model, *limits))
    wide, tones = Sounder(front_end, band, model, *limits), tone_patterns(capabilities)

    def sound_tones() -> Complex:
        with wide:
            return wide.sound(tones).channel

    # The first survey hears each table twice, and the second once.
    part = 1.0 if reflector_m is None else 2 / 3
    dark = surveyor.survey(lambda share: progress(part * share))
    calibration = Calibration.of(
        capabilities,
        si_channel=dark.channel,
        si_variance=dark.variance + _SOUNDING_ERROR * float(np.mean(np.abs(dark.channel) ** 2)),
    )
    _usable(calibration)
    residual = dark.check(capabilities, dark.channel, must_hear=reflector_m is None)
    dark_tones = sound_tones() if band.wide else None
    if reflector_m is None:
        if dark_tones is not None:
            responses = responses_from_si(radio, tones.beams, dark_tones, dark.channel)
            calibration = _with_responses(calibration, band, responses)
        calibration = with_chains(capabilities, calibration, dark, gains_from_si(capabilities, dark, model))
        return _usable(replace(calibration, check_residual=residual))

    point_m = np.asarray(reflector_m, float)

    def by_control(there: bool) -> None:
        front_end.control("reflector", {"position_m": point_m.tolist() if there else None})

    place = place or by_control
    place(True)
    try:
        # The two wide soundings are neighbours in time, so that the SI drifts least between them.
        lit_tones = sound_tones() if band.wide else None
        lit = surveyor.survey(lambda share: progress(part + (1 - part) * share))
    finally:
        place(False)
    lit.check(capabilities, lit.channel, must_hear=False)
    relock = in_the_same_lock(capabilities, lit.channel, dark.channel)
    echo = lit.channel / relock - dark.channel
    tx_gains, rx_gains, gain_variance = gains_from_echo(radio, echo, point_m)
    if not gain_variance < _WORST_GAIN_VARIANCE:
        raise FrontEndError(
            "No clear echo came from the reflector's place. Check it, or use a larger or nearer reflector."
        )
    # What is saved must predict the soundings: the SI from before, and one point's echo through these gains.
    shape = np.outer(rx_gains * radio.rx.steering(point_m), tx_gains * radio.tx.steering(point_m))
    predicted = dark.channel + shape * (np.vdot(shape, echo) / np.vdot(shape, shape))
    residual = lit.check(capabilities, predicted * relock, must_hear=True)
    calibration = replace(calibration, tx_gains=tx_gains, rx_gains=rx_gains, gain_variance=gain_variance)
    if dark_tones is not None and lit_tones is not None:
        change = tones_in_the_same_lock(lit_tones, dark_tones, capabilities.tx.chains) - dark_tones
        responses = responses_from_echo(
            radio.with_element_gains(tx_gains, rx_gains), tones.beams, change, point_m
        )
        calibration = _with_responses(calibration, band, responses)
    parted = gains_from_elements(capabilities.tx, tx_gains), gains_from_elements(capabilities.rx, rx_gains)
    return _usable(replace(with_chains(capabilities, calibration, dark, parted), check_residual=residual))


def check_place(reflector_m: ArrayLike, name: str = "The reflector") -> None:
    """Raise `InputError` unless a reflector can be heard there."""
    point_m = np.asarray(reflector_m, float)
    if not (point_m.shape == (3,) and np.isfinite(point_m).all() and point_m[1] >= 0.1):
        raise InputError(f"{name} must lie in front of the panels. Keep y at 0.1 m or more.")


def _with_responses(calibration: Calibration, band: Band, found: Responses) -> Calibration:
    return replace(
        calibration,
        offsets_hz=band.offsets_hz,
        chain_responses=found.responses,
        tx_chain_delays_s=found.tx_delays_s,
        rx_chain_delays_s=found.rx_delays_s,
    )


def _usable(calibration: Calibration) -> Calibration:
    if fault := calibration.fault():
        raise FrontEndError(f"The sounding gave no usable calibration: {fault}. Check the chains and gains.")
    return calibration


def gains_from_echo(radio: Radio, echo: Complex, point_m: Real) -> tuple[Complex, Complex, float]:
    """The TX and RX gains that make `echo` (rx, tx) one point's, and their errors' variance."""
    outward, back = radio.tx.steering(point_m), radio.rx.steering(point_m)
    # Power iteration from the model, which cannot stray to some stronger change elsewhere in the room.
    # It starts from one TX chain's elements, since unaligned chains can cancel.
    parts = np.repeat(np.eye(groups(radio.tx.panel)), len(outward) // groups(radio.tx.panel), 1) * outward
    sent = parts[power(parts.conj() @ echo.T).argmax()]
    for _ in range(3):
        received = echo @ sent.conj() / power(sent)
        sent = received.conj() @ echo / power(received)
    fitted = np.outer(received, sent)
    variance = float(power((echo - fitted).ravel()) / power(fitted.ravel())) / min(echo.shape)
    tx_gains, rx_gains = element_gains(sent, outward), element_gains(received, back)
    from_there = _from_there(radio.tx.panel, tx_gains) and _from_there(radio.rx.panel, rx_gains)
    return tx_gains, rx_gains, variance if from_there else np.inf


def _from_there(panel: Panel, gains: Complex) -> bool:
    """An echo from somewhere else puts a slope on the phases, so that a chain's gains do not add up."""
    if groups(panel) < panel.elements:
        return bool(np.abs(gains.reshape(groups(panel), -1).mean(1)).mean() > _COHERENT)
    # Each element has a chain, and perhaps a phase, of its own. A slope still shows between neighbours.
    sloped = len(gains) >= _ELEMENTS_FOR_A_SLOPE and abs(np.mean(gains[1:] * gains[:-1].conj())) > _COHERENT
    return bool(abs(gains.mean()) > _COHERENT or not sloped)
