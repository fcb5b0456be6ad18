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


class Background:
    """Minimises the mean square error of a random walk that is seen in noise and in the moving echoes."""

    def __init__(self, shape: tuple[int, ...], drift: float) -> None:
        """`shape` is (slot, chain). `drift` is a channel's change a second, squared, in noise powers."""
        self.echo: Complex = np.zeros(shape, complex)
        self._units = np.eye(self.echo.size, dtype=complex)
        self._drift = drift
        self._covariance: Complex | None = None
        self._time_s = 0.0
        self.inertia: Complex = self._units
        """The last update took the estimate's error to this matrix times that error."""

    @property
    def settled(self) -> bool:
        return self._covariance is not None

    def restart(self) -> None:
        """Stop trusting the present estimate."""
        self._covariance = None

    def predict(self, snapshots: Snapshots, time_s: float) -> Complex:
        """Move on to `time_s`, and give what is not known of the still echo as (block, row, observation)."""
        if self._covariance is None:
            loudest = (np.abs(snapshots.values).max() / snapshots.gains.max()) ** 2 + 1
            self._covariance = self._units * _DIFFUSE * loudest
        else:
            wander = self._drift * _DRIFT_MEMORY_S * (time_s - self._time_s)
            self._covariance = self._covariance + self._units * wander
        self._time_s = time_s
        return self._rows(snapshots, np.linalg.cholesky(self._covariance).T)

    def update(self, snapshots: Snapshots, moving: Complex) -> None:
        """`snapshots` are less the present `echo`. `moving` holds the tracked echoes as interference."""
        assert self._covariance is not None
        rows = np.concatenate([self._rows(snapshots, self._units), snapshots.flat[:, None]], axis=1)
        gram = weighted_gram(rows, suppressor(moving)).sum(0)
        pull = np.linalg.inv(self._covariance)
        covariance = np.linalg.inv(pull + gram[:-1, :-1])
        step, self.inertia = covariance @ gram[:-1, -1], covariance @ pull
        self.echo = self.echo + step.reshape(self.echo.shape)
        if (step.conj() @ pull @ step).real > _JUMP_CHI2 * step.size:
            # The still echo has jumped, or something untracked moves: in either case follow it at once.
            surprise = np.linalg.solve(gram[:-1, :-1] + 1e-3 * pull, gram[:-1, -1])
            covariance = covariance + np.outer(surprise, surprise.conj())
        rounding = 1e-13 * np.abs(covariance).max() * self._units
        self._covariance = (covariance + covariance.conj().T) / 2 + rounding

    def _rows(self, snapshots: Snapshots, signatures: Complex) -> Complex:
        still = np.zeros((len(snapshots.values), 1))
        return snapshots.spread(signatures.reshape(1, -1, *self.echo.shape), still)
