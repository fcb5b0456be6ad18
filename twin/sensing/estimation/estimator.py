"""The `music` estimator: a joint fit of the predicted echoes, and a MUSIC search of what that leaves."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Mask
from twin.physics.link import power
from twin.sensing.echo_model import stacked
from twin.sensing.estimation.detector import Detector, Known, Search
from twin.sensing.estimation.ghosts import Ghosts
from twin.sensing.estimation.joint_fit import Fit
from twin.sensing.estimation.model_choice import MODEL_ERROR, best_fit, noise_ceiling
from twin.sensing.estimation.sidelobes import sidelobes
from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import Cancelled, SensingSetup
from twin.sensing.virtual_array import Snapshots, VirtualArray

# |β|² over its variance, which noise alone exceeds once in ten million blocks.
_MIN_EVIDENCE = 16.0
# At this evidence the UE's |β| is known to a tenth.
_UE_EVIDENCE = 50.0
# A fix is dropped if its bound exceeds this share of its range, where linearising no longer holds.
_MAX_BOUND = 0.25
# For a confirmed track and for a tentative one: how far |β| may stray, in nepers, and by how many times the
# evidence must exceed the unexplained energy. A false peak picks up a little of a real echo under any beams,
# but never a steady amount.
_STEADY_NEPERS = {True: 2.0, False: 1.0}
_CLEARANCE = {True: 3.0, False: 20.0}
# A track keeps its echo out of the search for this long after a fix, or for one block.
# One without must not hide what it lost.
_HOLDING_S = 0.025
# A misfit in this many batches running is another echo, and not a turn.
_STRAY_BATCHES = 4
# After n searches under one table, the next waits n² times this. Searches then cannot swamp the loop.
_SEARCH_GAP_S = 0.0095
_TABLES_COUNTED = 3


class MusicEstimator:
    """Each fix minimises the weighted squared error of its own block: see `joint_fit`."""

    def __init__(self, setup: SensingSetup) -> None:
        self._detector = Detector(setup.radio, setup.settings)
        self._holding_s = max(_HOLDING_S, 1.25 / setup.frame.blocks_per_s)
        self._ghosts = Ghosts(setup)
        self._misfits = 0
        self._searches: dict[int, int] = {}
        """How many there have been under each recent table."""
        self._searched_s = -math.inf

    def estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        self._ghosts.follow(cancelled.array, predictions)
        return self._ghosts.marked(self._estimate(cancelled, predictions))

    def _estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        if (expected := cancelled.expected) is None:
            return self._with_newcomers(Estimate(), cancelled, predictions, None, 0.0)
        leaks = [sidelobes(cancelled)] if self._ghosts.active else []
        fit, misfit = best_fit(expected, stacked(cancelled.background, *leaks))
        fixes, missed = _fixes(fit, cancelled, predictions)
        fixes, missed = self._ghosts.withhold(fixes, missed)
        tolerance = MODEL_ERROR * float(power(fit.echoes[-1]))
        ceiling = noise_ceiling(fit.echoes.shape[1]) + tolerance
        excess = misfit - 2 * ceiling
        stray = excess > 0 and excess > self._ghosts.tolerance(float(power(fit.echoes[-1])))
        self._misfits = self._misfits + 1 if predictions and stray else 0
        ue_clear = len(expected.reflectivity) > len(predictions) and fit.evidence[-1, -1] > _UE_EVIDENCE
        estimate = Estimate(
            fixes,
            missed,
            unexplained_power=misfit - ceiling if self._misfits >= _STRAY_BATCHES else 0.0,
            echoes=fit.echoes.reshape(cancelled.snapshots.values.shape),
            ue_reflectivity=float(abs(fit.betas[-1, -1])) if ue_clear else None,
            misfit=bool(predictions) and misfit > 2 * noise_ceiling(fit.echoes.shape[1]),
            # A new table's background would have taken in the echo of a target that has just stopped.
            vanished=_absent(fit, predictions, missed) if cancelled.settled and misfit < ceiling else (),
        )
        all_fixed = {fix.track for fix in fixes} == {state.id for state in predictions}
        # The fit has seen nothing of what lies outside its range gates.
        if misfit < ceiling and all_fixed and cancelled.array.gates is None:
            return estimate
        tolerance += cancelled.array.ripple_variance * float(power(fit.echoes[-1]))
        return self._with_newcomers(estimate, cancelled, predictions, fit, tolerance)

    def _with_newcomers(
        self,
        estimate: Estimate,
        cancelled: Cancelled,
        predictions: Sequence[TrackState],
        fit: Fit | None,
        tolerance: float,
    ) -> Estimate:
        """Search the last block beside the fitted echoes. An echo of a live track is no newcomer."""
        holding = np.ones(0 if fit is None else fit.betas.shape[1], bool)
        holding[: len(predictions)] = [self._holding(state, estimate.fixes) for state in predictions]
        found = self._search(cancelled, fit, holding, tolerance)
        if not (found.fixes or found.unexplained_power):
            return estimate
        live, ue = [state for state in predictions if not state.coasting], cancelled.ue
        of_ue = [fix for fix in found.fixes if ue is not None and ue.gates(fix.position_m, fix.covariance)]
        new = [
            fix
            for fix in found.fixes
            if fix not in of_ue and not any(state.gates(fix.position_m, fix.covariance) for state in live)
        ]
        return replace(
            estimate,
            fixes=(*estimate.fixes, *new),
            unexplained_power=max(estimate.unexplained_power, found.unexplained_power),
            ue_moved=bool(of_ue),
        )

    def _search(self, cancelled: Cancelled, fit: Fit | None, holding: Mask, tolerance: float) -> Search:
        block = cancelled.blocks[-1]
        assert block.beams is not None
        searches = self._searches.get(block.beams.id, 0)
        if searches and block.time_s - self._searched_s < _SEARCH_GAP_S * searches**2:
            return Search()
        array, snapshots = cancelled.array.gated(None), _without_fitted(cancelled, fit, holding)
        known = _known(cancelled, fit, holding)
        found = self._detector.search(
            array, snapshots, known, tolerance, cancelled.settled, block.time_s, self._ghosts
        )
        if found.alarmed:
            self._searches.pop(block.beams.id, None)
            self._searches = dict(
                [*self._searches.items(), (block.beams.id, searches + 1)][-_TABLES_COUNTED:]
            )
            self._searched_s = block.time_s
        return found

    def _holding(self, state: TrackState, fixes: Sequence[Fix]) -> bool:
        own = (fix for fix in fixes if fix.track == state.id)
        recent = state.time_s - state.fixed_s < self._holding_s
        return recent or any(state.gates(fix.position_m, fix.covariance) for fix in own)


def _absent(fit: Fit, predictions: Sequence[TrackState], missed: Sequence[int]) -> tuple[int, ...]:
    """The missed tracks for which the fit has found no echo, at whatever Doppler shift."""
    found = zip(predictions, fit.evidence.max(0), strict=False)
    return tuple(state.id for state, evidence in found if state.id in missed and evidence < _MIN_EVIDENCE)


def _without_fitted(cancelled: Cancelled, fit: Fit | None, holding: Mask) -> Snapshots:
    """The last block on every tone. Known echoes are subtracted where they would hide other cells."""
    snapshots, gates = cancelled.all_tones.pick(len(cancelled.blocks) - 1), cancelled.array.gates
    if fit is None or gates is None:
        return snapshots
    echoes = (
        (fit.betas[-1] * holding)
        @ fit.rows[-1, :, 0]
        * (snapshots.gains.max() / cancelled.snapshots.gains[-1].max())
    )
    fitted = (echoes.reshape(-1, gates.shape[1]) @ gates.T).reshape(snapshots.values.shape)
    return replace(snapshots, values=snapshots.values - fitted)


def _known(cancelled: Cancelled, fit: Fit | None, holding: Mask) -> Known:
    def rows(array: VirtualArray, snapshots: Snapshots) -> Complex:
        own_gates = array is cancelled.array
        parts = [cancelled.background[-1:] if own_gates else snapshots.flat[:, None][:, :0]]
        if fit is not None and cancelled.expected is not None:
            expected = cancelled.expected.under(fit.prior)
            parts.append(
                (expected if own_gates else expected.seen_by(array, snapshots)).interference[-1:, holding]
            )
        return stacked(*parts)

    return rows


def _fixes(
    fit: Fit, cancelled: Cancelled, predictions: Sequence[TrackState]
) -> tuple[tuple[Fix, ...], tuple[int, ...]]:
    """Those of a fit's results that a track may use, and the tracks that should have had one."""
    if not predictions:
        return (), ()
    states, covariances = fit.without_prior()
    # Energy that nothing explains may be another echo, all of which could pull on the fix's three axes.
    allowed = noise_ceiling(fit.rows.shape[-1]) + MODEL_ERROR / 10 * power(fit.echoes)
    excess = np.maximum(fit.misfit - allowed, 0)
    covariances = covariances * (1 + excess / 3)[:, None, None, None]
    bounds_m = np.sqrt(np.abs(np.einsum("bsii->bs", covariances[..., :3, :3])))
    usable = bounds_m < _MAX_BOUND * np.linalg.norm(fit.prior.states[..., :3], axis=-1)
    strengths, missed, ue = np.abs(fit.betas) + 1e-9, [], cancelled.ue
    for index, track in enumerate(predictions):
        evidence, ratio = fit.evidence[:, index], strengths[:, index] / track.reflectivity
        usable[:, index] &= abs(np.log(ratio)) < _STEADY_NEPERS[track.confirmed]
        usable[:, index] &= evidence > _MIN_EVIDENCE + _CLEARANCE[track.confirmed] * excess
        if not track.confirmed and ue is not None and ue.gates(track.position_m, track.covariance):
            # The UE is no target.
            usable[:, index] = False
        if not usable[:, index].any() and (evidence / ratio**2).max() > 10 * _MIN_EVIDENCE:
            missed.append(track.id)
    fixes = tuple(
        Fix(
            predictions[index].id,
            states[block, index, :3],
            covariances[block, index, :3, :3],
            float(states[block, index, 3]),
            float(cancelled.times_s[block]),
            float(strengths[block, index]),
            covariances[block, index],
        )
        for block, index in np.argwhere(usable[:, : len(predictions)]).tolist()
    )
    return fixes, tuple(missed)
