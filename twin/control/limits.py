"""The last check of every beam table, whoever made it and whenever."""

from dataclasses import replace

import numpy as np

from hwif import Beams
from hwif.arrays import Real
from twin.design import Uncertainty, WallCoupling
from twin.physics import Radio
from twin.physics.coupling import BandCoupling
from twin.physics.link import power, si_ceiling, si_spread

# Tables go out in double precision, but are checked against limits given in decibels.
HEADROOM = 1 - 1e-6


def within_limits(
    beams: Beams,
    radio: Radio,
    coupling: BandCoupling,
    uncertainty: Uncertainty,
    power_w: float,
    si_w: float,
    fill: bool = False,
    walls: WallCoupling | None = None,
    unmodelled: Real | None = None,
) -> Beams:
    """Turn each slot down until it keeps both limits; with `fill`, also up until it meets one.

    The limits are on the mean over the tones, as the converters see them. `unmodelled` (slot,) is a second
    bound on the amplitude of the room's SI, and the greater of the two counts.
    """
    radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
    bounced = np.zeros(len(radiated)) if unmodelled is None else unmodelled
    if walls is not None:
        bounced = np.maximum(bounced, walls.amplitude(radiated, radio.rx.panel, beams.rx))
    leak_w = (np.sqrt(direct_si_w(beams, radio, coupling, uncertainty)) + bounced) ** 2
    room = HEADROOM * np.minimum(power_w / (power(radiated) + 1e-300), si_w / (leak_w + 1e-300))
    return replace(beams, precoder=beams.precoder * np.sqrt(room if fill else room.clip(max=1))[:, None])


def direct_si_w(beams: Beams, radio: Radio, coupling: BandCoupling, uncertainty: Uncertainty) -> Real:
    """(slot,). What the SI from panel to panel stays below, with the hardware's unknown errors."""
    radiated, shares = radio.tx.panel.radiate(beams.tx, beams.precoder), coupling.nodes.weights
    modelled = np.sqrt(shares @ power(radio.rx.panel.combine(beams.rx, coupling.incident(radiated))))
    spread: Real = np.zeros(modelled.shape)
    if any(errors := (*[uncertainty.si_element_variance] * 2, uncertainty.si_entry_variance)):
        combiner = radio.rx.panel.matrix(beams.rx)
        spread = shares @ [
            si_spread(each, radiated, combiner, *errors).sum(-1) for each in coupling.couplings
        ]
    return si_ceiling(modelled[:, None], spread[:, None])
