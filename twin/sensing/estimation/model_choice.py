"""Which model a batch is fitted under.

The plain model is that every echo is a predicted one, moving as predicted. Each `Departure` widens it by one
thing that happens in a room. It is tried only if the misfit bears its mark, and kept only if it earns that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.special import gammainccinv

from hwif.arrays import Complex, Real
from twin.physics.link import power
from twin.sensing.echo_model import ExpectedEchoes, stacked, suppressor
from twin.sensing.estimation.joint_fit import Fit, joint_fit
from twin.sensing.virtual_array import RESOLVED_RAD

MODEL_ERROR = 3e-4
"""The share of the known echoes' energy that the model may miss. No echo this faint is sought beside them."""

# The share of blocks in which noise alone is allowed to look like a misfit.
_FALSE_MISFIT = 1e-3
# A misfit of this share of the echoes' energy means that an echo is not where Gauss-Newton can reach it.
_OUT_OF_REACH = 0.01
# Shifts are tried at a sixth of a Doppler cell, over at most this many cells.
_STEPS_A_CELL, _MAX_CELLS = 6, 40
_MAX_STRAYS = 3
# ESPRIT looks this far below the strongest echo for strays.
_STRAY_RANGE = 1e-6
# A null stands at an estimated shift, so this share of what it takes away may still leak through.
_NULL_LEAK = 0.01


@cache
def noise_ceiling(observations: int) -> float:
    """The misfit that noise alone exceeds in one block of a thousand."""
    return float(gammainccinv(observations, _FALSE_MISFIT))


@dataclass(frozen=True, eq=False)
class Batch:
    """What every model is fitted to."""

    expected: ExpectedEchoes
    interference: Complex
    """(block, row, observation). The background's error, and the elements'."""

    @property
    def noise(self) -> float:
        return noise_ceiling(self.interference.shape[-1])

    def fit(self, expected: ExpectedEchoes, *further: Complex) -> Fit:
        suppress = suppressor(stacked(self.interference, *further))
        return joint_fit(
            expected.array, expected.snapshots, suppress, expected.prior, first_rows=expected.rows
        )


Departure: TypeAlias = Callable[[Batch, Fit], Fit]
"""Gives the fit under its wider model, or else the fit that it was given."""


def doppler_jump(batch: Batch, fit: Fit) -> Fit:
    """A jolt has moved a shift out of the fit's reach. Start from each track's strongest shift instead."""
    if (fit.misfit <= batch.noise + _OUT_OF_REACH * power(fit.echoes)).all():
        return fit
    wider = batch.fit(batch.expected.at_dopplers(_strongest_dopplers(batch)))
    return wider if wider.misfit.sum() < fit.misfit.sum() / 2 else fit


def wrong_velocity(batch: Batch, fit: Fit) -> Fit:
    """After a turn the assumed velocity is wrong, which would shift the range. Leave it free by 1 m/s."""
    if not batch.noise < fit.misfit.max() < batch.noise + MODEL_ERROR * power(fit.echoes).max():
        return fit
    snapshots, targets = batch.expected.snapshots, batch.expected.targets
    offsets_s = np.broadcast_to(snapshots.offsets_s[..., None], snapshots.values.shape)
    slopes = fit.betas[:, :targets, None, None] * fit.rows[:, :targets, 1:4]
    wider = batch.fit(batch.expected.under(fit.prior), slopes * offsets_s.reshape(len(slopes), 1, 1, -1))
    return wider if wider.misfit.max() < batch.noise else fit


def stray_echoes(batch: Batch, fit: Fit) -> Fit:
    """An untracked echo 30 dB down would still spoil the range, but at another shift it can be nulled."""
    snapshots, targets, prior = batch.expected.snapshots, batch.expected.targets, batch.expected.prior
    ceiling, tracked = 2 * batch.noise, fit.states[-1, :targets, 3]
    if ((tracked - prior.states[-1, :targets, 3]) ** 2 > 3**2 * prior.covariance[:targets, 3, 3]).any():
        # In the block of a jolt no one velocity fits.
        ceiling += MODEL_ERROR * float(power(fit.echoes[-1]))
    if fit.misfit[-1] < ceiling:
        return fit
    shifts = snapshots.pick(len(fit.states) - 1).dopplers(_MAX_STRAYS + targets, _STRAY_RANGE)
    shifts = shifts[np.abs(shifts[:, None] - tracked).min(1) > RESOLVED_RAD / snapshots.span_s]
    if len(shifts) == 0:
        return fit
    # Rows 20 dB above all that is unexplained are as good as nulls.
    amplitude = 10 * np.sqrt(fit.misfit[-1]) / snapshots.gains.max()
    wider = batch.fit(batch.expected.under(fit.prior), amplitude * snapshots.any_echo(shifts[:_MAX_STRAYS]))
    # The UE's own shift may be among the nulls.
    betas = np.concatenate([wider.betas[:, :targets], fit.betas[:, targets:]], axis=1)
    return replace(wider, misfit=wider.misfit + _NULL_LEAK * fit.misfit, betas=betas)


MOTION: tuple[Departure, ...] = (doppler_jump, wrong_velocity)
"""The departures that explain a misfit. `stray_echoes` only shields the tracks from one."""


def best_fit(expected: ExpectedEchoes, background: Complex) -> tuple[Fit, float]:
    """The fit that the fixes come from, and the last block's energy that no known echo explains."""
    batch = Batch(expected, stacked(background, expected.element_errors))
    fit = batch.fit(expected)
    if not expected.targets:
        return fit, float(fit.misfit[-1])
    for departure in MOTION:
        fit = departure(batch, fit)
    return stray_echoes(batch, fit), float(fit.misfit[-1])


def _strongest_dopplers(batch: Batch) -> Real:
    """(block, target). The peak of each track's matched filter over the shifts."""
    snapshots, suppress = batch.expected.snapshots, suppressor(batch.interference)
    count = _STEPS_A_CELL * min(snapshots.values.shape[1], _MAX_CELLS)
    shifts = np.linspace(-np.pi, np.pi, count, endpoint=False) / snapshots.cycle_s
    data = snapshots.flat[..., None]
    values = (data - suppress @ (suppress.conj().swapaxes(1, 2) @ data)).reshape(snapshots.values.shape)
    matched = np.einsum(
        "skr,bckr->bsck", batch.expected.envelope[0, : batch.expected.targets, 0].conj(), values
    )
    spectrum = np.einsum("bsck,wck->bsw", matched, snapshots.pick(0).phasors(shifts[None])[0].conj())
    return np.asarray(shifts[np.abs(spectrum).argmax(-1)])
