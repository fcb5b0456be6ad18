"""The SI that a front end's declaration leads a controller to expect."""

import numpy as np

from hwif.arrays import Complex, Real
from hwif.panel import Panel
from hwif.records import Beams, Capabilities

_LIGHT_M_S = 299_792_458.0


def free_space(declared: Capabilities) -> Complex:
    """H_SI (rx_element, tx_element) at the carrier, between isotropic elements."""
    waves = _ways_m(declared) * (declared.carrier_hz / _LIGHT_M_S)
    return np.asarray(np.exp(-2j * np.pi * waves) / (4 * np.pi * waves), complex)


def delays_s(declared: Capabilities) -> Real:
    """(rx_element, tx_element). Through both feeds and free space."""
    return _ways_m(declared) / _LIGHT_M_S + _feed_s(declared.rx)[:, None] + _feed_s(declared.tx)


def leak(declared: Capabilities, coupling: Complex, beams: Beams) -> Complex:
    """(slot, rx_chain): what the chains receive through `coupling`, in √W."""
    return declared.rx.combine(beams.rx, declared.tx.radiate(beams.tx, beams.precoder) @ coupling.T)


def _ways_m(declared: Capabilities) -> Real:
    return np.asarray(np.linalg.norm(declared.rx.positions_m[:, None] - declared.tx.positions_m, axis=-1))


def _feed_s(panel: Panel) -> Real:
    return np.zeros(panel.elements) if panel.feed_delay_s is None else panel.feed_delay_s
