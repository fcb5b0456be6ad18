"""One batch's fixes: a joint fit of every known echo, and which of its results a track may use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import gammainccinv

from hwif.arrays import Complex, Mask, Real
from twin.physics import Radio
from twin.physics.link import power
from twin.sensing.estimation.joint_fit import Fit, Prior, drift_rows, refine, suppressor, without_prior
from twin.sensing.records import Fix
from twin.sensing.tracking.imm import Kinematics
from twin.sensing.tracking.tracker import Target, Tracker
from twin.sensing.virtual_array import Snapshots, VirtualArray

MODEL_ERROR = 3e-4
"""The share of the known echoes' energy that the model may miss without anything being amiss."""
_MIN_EVIDENCE = 16.0
# A fix is dropped if its bound exceeds this share of its range.
_MAX_BOUND = 0.25
_UE_REFLECTIVITY = 1e4
_STRAY_TONES, _LEAK = 3, 0.01
_SLACK = np.diag([0.01, 0.01, 0.01, 100]) ** 2


@cache
def noise_ceiling(observations: int) -> float:
    """The misfit that noise alone exceeds in one block of a thousand."""
    return float(gammainccinv(observations, 1e-3))


def expect(radio: Radio, targets: Sequence[Target], ue: Kinematics | None, times_s: Real) -> Prior:
    """The targets, then any UE. A target's prior is loose: it only steadies the fit."""
    motions = [target.motion for target in targets] + ([] if ue is None else [ue])
    means = np.reshape([motion.mean for motion in motions], (-1, 9))
    gradients = radio.doppler_gradient(means[:, :3])
    states = np.empty((len(times_s), len(motions), 4))
    covariance = np.zeros((len(motions), 4, 4))
    for index, (motion, gradient) in enumerate(zip(motions, gradients, strict=True)):
        states[:, index, :3], velocities_m_s = motion.at(times_s)
        states[:, index, 3] = velocities_m_s @ gradient
        covariance[index, :3, :3] = motion.covariance[:3, :3]
        covariance[index, 3, 3] = gradient @ motion.covariance[3:6, 3:6] @ gradient
    covariance[: len(targets)] = 4 * covariance[: len(targets)] + _SLACK
    reflectivity = [3 * target.reflectivity for target in targets] + [_UE_REFLECTIVITY]
    return Prior(states, covariance, means[:, 3:6], np.array(reflectivity[: len(motions)]))


def fit_echoes(
    view: VirtualArray, snapshots: Snapshots, interference: Complex, prior: Prior, targets: int
) -> tuple[Fit, Prior, float]:
    """The fit, the prior that it was made under, and the last block's energy that no known echo explains."""
    suppress, expected = suppressor(interference), prior.states[-1, :targets, 3]
    fit = refine(view, snapshots, suppress, prior)
    excess = fit.misfit - noise_ceiling(snapshots.flat.shape[1]) - 0.01 * power(fit.echoes)
    if targets and excess.max() > 0:
        # A jolt moves the Doppler further than Gauss-Newton reaches.
        states = prior.states.copy()
        states[:, :targets, 3] = _strongest_dopplers(view, snapshots, suppress, states[0, :targets, :3])
        jolted = replace(prior, states=states)
        again = refine(view, snapshots, suppress, jolted)
        if again.misfit.sum() < 0.5 * fit.misfit.sum():
            fit, prior = again, jolted
    noise = noise_ceiling(snapshots.flat.shape[1])
    if targets and noise < fit.misfit.max() < noise + MODEL_ERROR * power(fit.echoes).max():
        # After a turn the assumed velocity is wrong. That shifts the range, and its misfit is no stray echo.
        drifts = np.concatenate([interference, drift_rows(fit, snapshots, targets)], axis=1)
        again = refine(view, snapshots, suppressor(drifts), prior)
        if again.misfit.max() < noise:
            fit = again
    ceiling = 2 * noise
    if ((fit.states[-1, :targets, 3] - expected) ** 2 > 9 * prior.covariance[:targets, 3, 3]).any():
        # In the block of a jolt no one velocity fits.
        ceiling += MODEL_ERROR * float(power(fit.echoes[-1]))
    if not targets or fit.misfit[-1] < ceiling:
        return fit, prior, float(fit.misfit[-1])
    # An untracked echo 30 dB down would still spoil the range, but at another Doppler it can be nulled.
    shifts = snapshots.pick(len(fit.states) - 1).dopplers(_STRAY_TONES + targets, 1e-6)
    shifts = shifts[np.abs(shifts[:, None] - fit.states[-1, :targets, 3]).min(1) > 0.15 / snapshots.span_s]
    if len(shifts) == 0:
        return fit, prior, float(fit.misfit[-1])
    strays = 10 * np.sqrt(fit.misfit[-1]) * snapshots.any_echo(shifts[:_STRAY_TONES]) / snapshots.gains.max()
    nulled = refine(view, snapshots, suppressor(np.concatenate([interference, strays], axis=1)), prior)
    # The nulls stand at estimated shifts, so some of what they take away may still leak through.
    nulled = replace(nulled, misfit=nulled.misfit + _LEAK * fit.misfit, betas=nulled.betas.copy())
    nulled.betas[:, targets:] = fit.betas[:, targets:]
    return nulled, prior, float(fit.misfit[-1])


def _strongest_dopplers(view: VirtualArray, snapshots: Snapshots, suppress: Complex, points_m: Real) -> Real:
    shifts = (
        np.linspace(-np.pi, np.pi, 6 * min(snapshots.values.shape[1], 40), endpoint=False) / snapshots.cycle_s
    )
    data = snapshots.flat[..., None]
    values = (data - suppress @ (suppress.conj().swapaxes(1, 2) @ data)).reshape(snapshots.values.shape)
    matched = np.einsum("skr,bckr->bsck", view.envelope(points_m)[:, 0].conj(), values)
    spectrum = np.einsum("bsck,wck->bsw", matched, snapshots.pick(0).tones(shifts[None])[0].conj())
    return np.asarray(shifts[np.abs(spectrum).argmax(-1)])


def feed(
    tracker: Tracker, targets: Sequence[Target], table: int, times_s: Real, fit: Fit, prior: Prior
) -> tuple[list[tuple[Fix, ...]], Mask]:
    """Give each track its fixes. Returns the confirmed tracks' by block, and which tracks got any."""
    fixes: list[tuple[Fix, ...]] = [()] * len(times_s)
    seen = np.zeros(len(targets), bool)
    if not targets:
        return fixes, seen
    states, covariances = without_prior(fit, prior)
    # Energy that nothing explains may be another echo, all of which could pull on the fix.
    excess = np.maximum(
        fit.misfit - noise_ceiling(fit.rows.shape[-1]) - MODEL_ERROR / 10 * power(fit.echoes), 0
    )
    covariances = covariances * (1 + excess / 3)[:, None, None, None]
    bounds_m = np.sqrt(np.abs(np.einsum("bsii->bs", covariances[..., :3, :3])))
    sharp = bounds_m < _MAX_BOUND * np.linalg.norm(prior.states[..., :3], axis=-1)
    for index, target in enumerate(targets):
        evidence, strength = fit.evidence[:, index], np.abs(fit.betas[:, index])
        # A false peak picks up a little of a real echo under any beams, but never a steady amount.
        steady = abs(np.log(strength / target.reflectivity + 1e-9)) < (2 if target.id else 1)
        clear = evidence > _MIN_EVIDENCE + (3 if target.id else 20) * excess
        chosen = np.flatnonzero(sharp[:, index] & steady & clear)
        if len(chosen) == 0:
            expected = evidence * (target.reflectivity / (strength + 1e-9)) ** 2
            target.misses += bool(expected.max() > 10 * _MIN_EVIDENCE)
            continue
        if not tracker.absorb(target, times_s[chosen], states[chosen, index], covariances[chosen, index]):
            continue
        seen[index] = True
        target.weigh(float(strength[chosen].mean()))
        target.seen_under(table)
        if not target.id:
            continue
        for block in chosen:
            state, covariance = states[block, index], covariances[block, index]
            fixes[block] = (*fixes[block], Fix(target.id, state[:3], covariance[:3, :3], float(state[3])))
    return fixes, seen
