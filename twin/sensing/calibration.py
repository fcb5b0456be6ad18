"""What a calibration measured."""

from dataclasses import dataclass

from hwif.arrays import Complex


@dataclass(frozen=True, eq=False)
class Calibration:
    """Either part may be absent."""

    si_channel: Complex | None = None
    """(rx_element, tx_element), with the elements' errors and the room's still echoes included."""
    si_variance: float = 0.0
    """Of each entry's measurement error."""
    tx_gains: Complex | None = None
    """(tx_element,). Each element's gain over its nominal one, with a mean of about 1."""
    rx_gains: Complex | None = None
    gain_variance: float = 0.0
    """Of each gain's measurement error."""
