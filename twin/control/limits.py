"""The last check of every beam table, whoever made it and whenever."""

from dataclasses import replace

import numpy as np

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.design import Uncertainty
from twin.physics import Radio, self_interference
from twin.physics.coupling import Coupling, incident
from twin.physics.link import power, si_ceiling, si_spread

# Tables go out in double precision, but are checked against limits given in decibels.
_HEADROOM = 1 - 1e-6


def within_limits(
    beams: Beams,
    radio: Radio,
    si_channel: Complex | Coupling,
    uncertainty: Uncertainty,
    power_w: float,
    si_w: float,
    fill: bool = False,
) -> Beams:
    """Turn each slot down until it keeps both limits; with `fill`, also up until it meets one."""
    radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
    if radio.rx.panel.architecture == "fda" and uncertainty == Uncertainty():
        leak_w = power(incident(si_channel, radiated))
    else:
        combiner = radio.rx.panel.matrix(beams.rx)
        modelled = self_interference(si_channel, radiated, combiner)
        element, entry = uncertainty.si_element_variance, uncertainty.si_entry_variance
        spread: Real = np.zeros(modelled.shape)
        if element or entry:
            spread = si_spread(si_channel, radiated, combiner, element, element, entry)
        leak_w = si_ceiling(modelled, spread)
    room = _HEADROOM * np.minimum(power_w / (power(radiated) + 1e-300), si_w / (leak_w + 1e-300))
    return replace(beams, precoder=beams.precoder * np.sqrt(room if fill else room.clip(max=1))[:, None])
