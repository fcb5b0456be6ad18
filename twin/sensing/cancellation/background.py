"""The adaptive linear part of cancellation: all that stands still under one beam table.

That is the SI which the model misses, the clutter, and a still UE. A Kalman filter follows their sum across
blocks. It is told where the tracked echoes are and counts them as interference, so it does not absorb them.
"""

import numpy as np

from hwif.arrays import Complex
from twin.sensing.echo_model import suppressor, weighted_gram
from twin.sensing.virtual_array import Snapshots

# Drift is smooth, so its steps add up faster than those of the random walk that stands in for it.
_DRIFT_MEMORY_S = 0.1
# The first variance, over the loudest sample's power. It stands for knowing nothing.
_DIFFUSE = 1e5
# A step of this χ² for each channel is ten times what the filter expects.
_JUMP_CHI2 = 10.0
# Keeps a covariance positive definite against rounding.
_ROUNDING = 1e-13


class Background:
    """Minimises the mean square error of a random walk that is seen in noise and in the moving echoes.

    The moving echoes lie within the range gates, so only there is a whole covariance needed. Outside them
    one variance serves, and with one tone there is no outside.
    """

    def __init__(self, shape: tuple[int, ...], drift: float) -> None:
        """`shape` is (slot, chain, tone). `drift` is a channel's squared change a second, in noise powers."""
        self.echo: Complex = np.zeros(shape, complex)
        self._drift = drift
        self._gates: Complex = np.ones((1, 1), complex)
        self._covariance: Complex | None = None
        self._outside = self._time_s = 0.0
        self.inertia: Complex = np.eye(shape[0] * shape[1], dtype=complex)
        """Over (slot, chain): the last update took the SI estimate's error to this times that error."""

    @property
    def settled(self) -> bool:
        return self._covariance is not None

    def restart(self) -> None:
        """Stop trusting the present estimate."""
        self._covariance = None

    def predict(self, snapshots: Snapshots, gates: Complex, time_s: float) -> Complex:
        """Move on to `time_s`, and give what is not known of the still echo as (block, row, observation).

        `snapshots` are seen through `gates` (tone, gate), and are less the present `echo`.
        """
        units = np.eye(snapshots.values[0, 0].size, dtype=complex)
        if self._covariance is None:
            self._outside = _DIFFUSE * ((np.abs(snapshots.values).max() / snapshots.gains.max()) ** 2 + 1)
            covariance = units * self._outside
        else:
            covariance = self._covariance
            if len(gates) > 1:
                carry = np.kron(np.eye(len(self.inertia)), gates.conj().T @ self._gates)
                covariance = carry @ covariance @ carry.conj().T
                covariance += self._outside * ((1 + _ROUNDING) * units - carry @ carry.conj().T)
            wander = self._drift * _DRIFT_MEMORY_S * (time_s - self._time_s)
            covariance, self._outside = covariance + wander * units, self._outside + wander
        self._covariance, self._gates, self._time_s = covariance, gates, time_s
        return _rows(snapshots, np.linalg.cholesky(covariance).T)

    def update(self, snapshots: Snapshots, moving: Complex, all_tones: Snapshots) -> None:
        """`snapshots` are those that `predict` had. `moving` holds the tracked echoes as interference."""
        assert self._covariance is not None
        units = np.eye(len(self._covariance), dtype=complex)
        rows = np.concatenate([_rows(snapshots, units), snapshots.flat[:, None]], axis=1)
        gram = weighted_gram(rows, suppressor(moving)).sum(0)
        pull = np.linalg.inv(self._covariance)
        covariance = np.linalg.inv(pull + gram[:-1, :-1])
        step = covariance @ gram[:-1, -1]
        self.echo = self.echo + step.reshape(*self.echo.shape[:2], -1) @ self._gates.T
        if len(self._gates) > 1:
            self._update_outside(all_tones)
        else:
            self.inertia = covariance @ pull
        if (step.conj() @ pull @ step).real > _JUMP_CHI2 * step.size:
            # The still echo has jumped, or something untracked moves: in either case follow it at once.
            surprise = np.linalg.solve(gram[:-1, :-1] + 1e-3 * pull, gram[:-1, -1])
            covariance = covariance + np.outer(surprise, surprise.conj())
        self._covariance = (covariance + covariance.conj().T) / 2 + _ROUNDING * np.abs(
            covariance
        ).max() * units

    def _update_outside(self, snapshots: Snapshots) -> None:
        looks = (snapshots.gains**2).sum((0, 1))
        weights = (snapshots.gains / looks).astype(snapshots.values.dtype).transpose(2, 0, 1)[:, :, None]
        mean = (
            (weights @ snapshots.values.transpose(2, 0, 1, 3)).sum(1).reshape(self.echo.shape).astype(complex)
        )
        mean -= mean @ self._gates.conj() @ self._gates.T
        noise, found = float(np.mean(1 / looks)), float(np.mean(np.abs(mean) ** 2))
        # A mean over every tone is so steady that twice its expectation is a jump.
        variance = found if found > 2 * (self._outside + noise) else self._outside
        kept = noise / (variance + noise)
        self.echo, self._outside = self.echo + (1 - kept) * mean, kept * variance
        self.inertia = np.diag(np.full(len(self.inertia), kept, complex))


def _rows(snapshots: Snapshots, signatures: Complex) -> Complex:
    still = np.zeros((len(snapshots.values), 1))
    return snapshots.spread(signatures.reshape(1, -1, *snapshots.values.shape[2:]), still)
