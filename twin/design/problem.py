"""What the designer is asked."""

from dataclasses import dataclass

from hwif.arrays import Complex, Real
from twin.physics import Radio


@dataclass(frozen=True)
class Uncertainty:
    """The sizes of the hardware's unknown errors, which the limits then allow for. Zero is exact."""

    tx_variance: float = 0.0
    """Of each TX element's gain, as a target sees it."""
    rx_variance: float = 0.0
    si_element_variance: float = 0.0
    """Of each element's gain on either panel, as far as the SI channel given leaves it out."""
    si_entry_variance: float = 0.0
    """Of each entry of the SI channel."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The paper's OP_ISAC, over several slots and with the PEB limit at several points."""

    radio: Radio
    si_channel: Complex
    """(rx_element, tx_element). The paper's H_SI."""
    downlink: Complex
    """(tx_element,). The paper's h_DL."""
    points_m: Real
    """(point, xyz), where the PEB limit must hold."""
    reflectivity: Real
    """(point,). The paper's |β|."""
    max_power_w: float
    max_si_w: float
    max_peb_m: float
    slots: int = 4
    symbols: int = 200
    min_rate_bps_hz: float = 0.0
    """The rate that is kept even if the PEB limit is then missed."""
    uncertainty: Uncertainty = Uncertainty()
