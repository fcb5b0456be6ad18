"""A designer in closed form: sum and difference beams on one target, a beam to the UE, and nulls on the SI.

It is for fully connected phase shifters with two chains a side, as on the default node.
"""

import numpy as np

from hwif import Beams


class MonopulseDesigner:
    def design(self, problem, options, previous):
        tx, rx = problem.radio.tx, problem.radio.rx
        share = options.parameters.get("sensing_share", 0.12)
        point_m = problem.points_m[len(problem.points_m) // 2]

        # One RX chain has the sum beam. The other has the upright and the sideways difference in turn.
        total, upright, sideways = monopulse(rx, point_m)
        wanted = [np.c_[total, sideways if slot % 4 > 1 else upright] for slot in range(problem.slots)]
        rx_gains = rx.panel.gains(np.angle(wanted))

        # The TX beam leans another way in each slot, which gives the direction from the TX panel too.
        total, upright, sideways = monopulse(tx, point_m)
        radiated = []
        for slot, combiner in enumerate(rx.panel.matrix(rx_gains)):
            probe = unit(total + (-1) ** slot * upright + 0.5 * (-1) ** (slot // 2) * sideways)
            beam = share**0.5 * probe + (1 - share) ** 0.5 * unit(problem.downlink.conj())
            leak = combiner.T @ problem.si_channel
            radiated.append(unit(beam - np.linalg.pinv(leak) @ (leak @ beam)))

        # Any complex weight is the sum of two phasors of equal size, one from each chain.
        radiated = np.array(radiated)
        apart = np.arccos(np.abs(radiated) / np.abs(radiated).max())
        tx_gains = tx.panel.gains(np.angle(radiated)[..., None] + apart[..., None] * [1, -1])
        precoder = np.ones((problem.slots, 2), complex)
        size = np.linalg.norm(tx.panel.radiate(tx_gains, precoder), axis=1, keepdims=True)
        return Beams(tx_gains, precoder * problem.max_power_w**0.5 / size, rx_gains)


def monopulse(aperture, point_m):
    """The weights of the sum beam, and of the differences along z and along x."""
    matched = aperture.steering(point_m).conj()
    x, _, z = np.sign(aperture.panel.positions_m - aperture.centre_m).T
    return matched, 1j * z * matched, 1j * x * matched


def unit(vector):
    return vector / np.linalg.norm(vector)
