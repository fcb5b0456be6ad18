"""Following one body: an interacting multiple model (IMM) filter for steady, turning and jolting motion."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hwif.arrays import Real
from twin.sensing.records import TrackState


@dataclass(frozen=True)
class Motion:
    """How a kind of target moves."""

    noise: tuple[tuple[float, float], ...]
    """For each model, the spectral densities of white acceleration (m²/s³) and of white jerk (m²/s⁵)."""
    memory_s: float
    """How long an acceleration lasts, so that a coasting track does not run away."""


HAND_HELD = Motion(((1e-6, 1e-4), (3e-3, 15.0), (3.0, 300.0)), 1.0)
WALKING = Motion(((0.3, 0.0), (1.0, 0.0), (3.0, 0.0)), 0.05)
"""A torso's fixes are too coarse to show an acceleration, so only its velocity wanders."""
STANDING = Motion(((1e-3, 0.0), (0.01, 0.0), (0.1, 0.0)), 0.05)
"""A body that only sways, so that its fixes are averaged for about a second."""

# Per second, from the row's model to the column's.
_SWITCHING = np.array([[-0.5, 0.4, 0.1], [0.3, -0.8, 0.5], [2.0, 8.0, -10.0]])
_FIRST_CHANCES = np.array([0.4, 0.5, 0.1])
# Beyond this step the first-order chances of switching would turn negative.
_LONGEST_SWITCH_S = 0.05
# The deviation of a jump in velocity: a hand that reverses at 0.35 m/s.
_JOLT_M_S = 0.7
# Nothing is known after this long, and a longer step would only cost the covariance its precision.
_HORIZON_S = 2.0

# The state's layout, which no other module knows.
_POSITION, _VELOCITY, _ACCELERATION = slice(0, 3), slice(3, 6), slice(6, 9)


@lru_cache(maxsize=256)
def _dynamics(dt: float, motion: Motion) -> tuple[Real, Real, Real]:
    """The transition, each model's process noise, and the chances of changing model."""
    fade = np.exp(-dt / motion.memory_s)
    gain = motion.memory_s * (1 - fade)
    transition = np.array([[1, dt, motion.memory_s * (dt - gain)], [0, 1, gain], [0, 0, fade]])
    by_acceleration = [[dt**3 / 3, dt**2 / 2, 0], [dt**2 / 2, dt, 0], [0, 0, 0]]
    by_jerk = [
        [dt**5 / 20, dt**4 / 8, dt**3 / 6],
        [dt**4 / 8, dt**3 / 3, dt**2 / 2],
        [dt**3 / 6, dt**2 / 2, dt],
    ]
    noise = np.kron(np.tensordot(motion.noise, np.array([by_acceleration, by_jerk]), 1), np.eye(3))
    return np.kron(transition, np.eye(3)), noise, np.eye(3) + _SWITCHING * min(dt, _LONGEST_SWITCH_S)


class ImmFilter:
    """After Blom and Bar-Shalom: three Kalman filters, mixed by their likelihoods.

    Each minimises the mean square error of position, velocity and acceleration under its own process noise.
    """

    def __init__(
        self,
        time_s: float,
        position_m: Real,
        covariance: Real,
        speed_m_s: float = 1.0,
        motion: Motion = HAND_HELD,
    ) -> None:
        self.time_s, self.motion = time_s, motion
        self._mean: Real = np.r_[position_m, np.zeros(6)]
        self._covariance: Real = np.diag(np.repeat([0, speed_m_s**2, (2 * speed_m_s) ** 2], 3))
        self._covariance[_POSITION, _POSITION] = covariance
        self._means, self._covariances = np.tile(self._mean, (3, 1)), np.tile(self._covariance, (3, 1, 1))
        self._chances = _FIRST_CHANCES

    def state(self, track: int = 0, reflectivity: float = 1.0, fixed_s: float = 0.0) -> TrackState:
        """The motion as it is believed now, with what the caller knows besides."""
        mean, covariance = self._mean, self._covariance
        return TrackState(
            track,
            self.time_s,
            mean[_POSITION],
            mean[_VELOCITY],
            covariance[_POSITION, _POSITION],
            covariance[_VELOCITY, _VELOCITY],
            reflectivity,
            fixed_s,
            mean[_ACCELERATION],
        )

    def predict(self, time_s: float) -> None:
        transition, noise, switching = _dynamics(
            round(min(max(time_s - self.time_s, 0.0), _HORIZON_S), 6), self.motion
        )
        self.time_s = time_s
        joint = self._chances[:, None] * switching
        self._chances = joint.sum(0)
        means, covariances = self._mix((joint / self._chances).T)
        self._means = means @ transition.T
        self._covariances = transition @ covariances @ transition.T + noise
        self._merge()

    def allow_jolt(self, since_s: float) -> None:
        """Allow that the velocity has jumped, up to `since_s` ago."""
        reach = np.kron([[since_s], [1], [0]], np.eye(3)) * _JOLT_M_S
        self._covariances = self._covariances + reach @ reach.T
        self._merge()

    def inflate(self, covariance: Real) -> None:
        """Allow that the position has an error of this covariance which the filter does not know of."""
        self._covariances[:, _POSITION, _POSITION] += covariance
        self._merge()

    def update(self, rows: Real, measured: Real, noise: Real, gate: float = np.inf) -> bool:
        """Take in a measurement, unless it lies outside every model's χ² `gate`.

        `measured` is `rows` (measurement, 6) times the position and the velocity, plus noise.
        """
        seen = slice(_POSITION.start, _VELOCITY.stop)
        cross = self._covariances[:, :, seen] @ rows.T
        spread = rows @ cross[:, seen] + noise
        weight = np.linalg.inv(spread)
        innovation = measured - self._means[:, seen] @ rows.T
        distance = np.einsum("mi,mij,mj->m", innovation, weight, innovation)
        if not distance.min() <= gate:
            return False
        gain = cross @ weight
        self._means = self._means + (gain @ innovation[..., None])[..., 0]
        covariances = self._covariances - gain @ cross.swapaxes(1, 2)
        self._covariances = (covariances + covariances.swapaxes(1, 2)) / 2
        score = -(distance + np.linalg.slogdet(spread)[1]) / 2
        chances = self._chances * np.exp(score - score.max()) + 1e-12
        self._chances = chances / chances.sum()
        self._merge()
        return True

    def _mix(self, shares: Real) -> tuple[Real, Real]:
        """The mean and covariance of each mixture in (mixture, model)."""
        means = shares @ self._means
        apart = self._means - means[:, None]
        within = (shares @ self._covariances.reshape(3, -1)).reshape(-1, 9, 9)
        return means, within + (apart.swapaxes(1, 2) * shares[:, None]) @ apart

    def _merge(self) -> None:
        means, covariances = self._mix(self._chances[None])
        self._mean, self._covariance = means[0], covariances[0]
