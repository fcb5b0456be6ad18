"""An estimator: one Gauss-Newton step from each prediction. It leaves the search for targets to `music`."""

import numpy as np

from twin.sensing import Estimate, Fix
from twin.support.plugins import find

MIN_SNR = 20  # Noise alone exceeds this in two blocks of a thousand million.


class NewtonEstimator:
    def __init__(self, setup):
        self.music = find("estimator", "music")(setup)

    def estimate(self, cancelled, predictions):
        steady = predictions and all(track.confirmed and not track.coasting for track in predictions)
        if not steady or cancelled.blocks[0].beams.label != "track":
            return self.music.estimate(cancelled, predictions)
        fixes = [
            self.fix(cancelled, block, source, track)
            for block in range(len(cancelled.blocks))
            for source, track in enumerate(predictions)
        ]
        return Estimate(tuple(fix for fix in fixes if fix is not None))

    def fix(self, cancelled, block, source, track):
        """Minimises |y - β s(x, y, z, Doppler)|², weighted against the noise and the other echoes."""
        expected, y = cancelled.expected, cancelled.snapshots.flat[block]
        others = np.delete(expected.interference[block], source, axis=0).reshape(-1, len(y))
        others = np.vstack([others, cancelled.background[block], expected.element_errors[block, source]])
        basis = np.linalg.qr(np.hstack([others, np.eye(len(others))]).T)[0][: len(y)]
        weight = np.eye(len(y)) - basis @ basis.conj().T

        echo, *slopes = expected.rows[block, source]
        energy = (echo.conj() @ weight @ echo).real
        beta = echo.conj() @ weight @ y / energy
        if abs(beta) ** 2 * energy < MIN_SNR:
            return None
        jacobian = np.vstack([beta * np.array(slopes), echo, 1j * echo])
        covariance = np.linalg.inv(2 * (jacobian.conj() @ weight @ jacobian.T).real)
        step = covariance @ (2 * jacobian.conj() @ weight @ (y - beta * echo)).real
        state, joint = expected.prior.states[block, source] + step[:4], covariance[:4, :4]
        return Fix(track.id, state[:3], joint[:3, :3], state[3], cancelled.times_s[block], abs(beta), joint)
