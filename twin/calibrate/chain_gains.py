"""Parting the chains' gains, which change at every lock of the oscillators, from all that stays."""

from dataclasses import replace

import numpy as np

from hwif import Capabilities, FrontEndError, Panel
from hwif.arrays import Complex
from twin.calibrate.survey import Survey
from twin.physics.chains import groups, match_channels, per_element, relative
from twin.sensing.calibration import Calibration

# Chains that declare no error count as unaligned from this mean of |error|², which is 0.6°, on top of this
# many times what their elements' declared errors explain.
_ALIGNED, _SURPRISE = 1e-4, 10.0
# The SI is a reference if the model misses at most this share of it, plus this many times the stated error.
_MODEL_MISS, _ALLOWANCE = 0.01, 2.0
# A relock is taken to lie between two soundings if new gains explain all but this share of their difference,
# and each gain rests on this many entries. With fewer, an echo can pass for a relock.
_RELOCK_LEAVES, _ENTRIES_A_GAIN = 0.5, 8


def is_a_relock(changed_w: float, left_w: float, entries: int, gains: int) -> bool:
    """Whether new `gains`, which leave `left_w` of a change of `changed_w`, are its cause."""
    return left_w < _RELOCK_LEAVES * changed_w and entries >= _ENTRIES_A_GAIN * gains


def in_the_same_lock(capabilities: Capabilities, later: Complex, earlier: Complex) -> Complex:
    """What a relock has multiplied the entries of a channel (rx_element, tx_element) by. Else ones."""
    tx, rx = capabilities.tx, capabilities.rx
    sent, received, left_w = match_channels(tx, rx, later, earlier)
    changed_w = float(np.mean(np.abs(later - earlier) ** 2))
    if not is_a_relock(changed_w, left_w, later.size, len(sent) + len(received)):
        return np.ones(later.shape, complex)
    return np.outer(per_element(rx, received), per_element(tx, sent))


def gains_from_elements(panel: Panel, element_gains: Complex) -> Complex:
    """(group,). Where a chain has elements of its own, its gain is their mean."""
    return relative(element_gains.reshape(groups(panel), -1).mean(1))


def gains_from_si(capabilities: Capabilities, survey: Survey, model: Complex) -> tuple[Complex, Complex]:
    """The same without a reflector, for TX and RX, from an SI that follows its `model`."""
    tx, rx, sheet = capabilities.tx, capabilities.rx, capabilities.tolerances
    sent, received, left_w = match_channels(tx, rx, survey.channel, model)
    stated = _MODEL_MISS + _ALLOWANCE * (2 * sheet.element_variance + sheet.si_variance)
    if left_w <= stated * np.mean(np.abs(survey.channel) ** 2) + _ALLOWANCE * survey.variance:
        return relative(sent), relative(received)
    if sheet.chain_variance and max(groups(tx), groups(rx)) > 1:
        raise FrontEndError(
            "The SI does not follow its model, so it cannot align chains that have elements of their own. "
            "Calibrate with a reflector."
        )
    return np.ones(groups(tx), complex), np.ones(groups(rx), complex)


def with_chains(
    capabilities: Capabilities, calibration: Calibration, survey: Survey, parted: tuple[Complex, Complex]
) -> Calibration:
    """`calibration` with the chains' gains, if they are declared or found to be unaligned.

    `parted` are the gains of the TX and RX groups, which the SI channel and the elements' gains still hold.
    """
    tx, rx, sheet = capabilities.tx, capabilities.rx, capabilities.tolerances
    sent, received = survey.tx_gains * parted[0], survey.rx_gains * parted[1]
    if not (
        sheet.chain_variance
        or _unaligned(tx, sent, sheet.element_variance)
        or _unaligned(rx, received, sheet.element_variance)
    ):
        return calibration
    out, back = per_element(tx, parted[0]), per_element(rx, parted[1])
    if calibration.tx_gains is not None and calibration.rx_gains is not None:
        calibration = replace(
            calibration,
            tx_gains=_centred(calibration.tx_gains / out),
            rx_gains=_centred(calibration.rx_gains / back),
        )
    si_channel = survey.channel / np.outer(back, out)
    return replace(calibration, si_channel=si_channel, tx_chain_gains=sent, rx_chain_gains=received)


def _unaligned(panel: Panel, gains: Complex, element_variance: float) -> bool:
    explained = element_variance * groups(panel) / panel.elements if groups(panel) > 1 else 0.0
    return bool(np.mean(np.abs(_centred(gains) - 1) ** 2) > _ALIGNED + _SURPRISE * explained)


def _centred(gains: Complex) -> Complex:
    return np.asarray(gains / np.sqrt(np.mean(np.abs(gains) ** 2)) * np.exp(-1j * np.angle(gains.sum())))
