"""The estimator and the tracker that the settings name, with every result checked before it is used."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import Cancelled, Estimator, SensingSetup, Tracker
from twin.support import plugins

# More than any room holds, and few enough that the joint fit stays small.
_MAX_TRACKS, _MAX_FIXES = 32, 4096
# No position, speed or |β| in a room comes near this, and its square is still finite.
_LARGEST = 1e12


class GuardedEstimator:
    def __init__(self, setup: SensingSetup) -> None:
        name = setup.settings.estimator
        self._guard = plugins.Guard("estimator", name, setup.settings.plugin_timeout_s)
        self._inner: Estimator = self._guard.call(plugins.find("estimator", name), setup)

    def estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        estimate = self._guard.call(self._inner.estimate, cancelled, predictions)
        if not self._guard.ours and (fault := estimate_fault(estimate, cancelled, predictions)):
            raise self._guard.nonsense(fault)
        return estimate


class GuardedTracker:
    def __init__(self, setup: SensingSetup) -> None:
        name = setup.settings.tracker
        self._guard = plugins.Guard("tracker", name, setup.settings.plugin_timeout_s)
        self._inner: Tracker = self._guard.call(plugins.find("tracker", name), setup)
        self._time_s = 0.0

    def predict(self, time_s: float) -> tuple[TrackState, ...]:
        self._time_s = time_s
        return self._checked(self._guard.call(self._inner.predict, time_s))

    def update(self, estimate: Estimate) -> tuple[TrackState, ...]:
        return self._checked(self._guard.call(self._inner.update, estimate))

    def clear(self) -> None:
        self._guard.call(self._inner.clear)

    def _checked(self, states: Sequence[TrackState]) -> tuple[TrackState, ...]:
        if self._guard.ours:
            return tuple(states)
        if fault := states_fault(states, self._time_s):
            raise self._guard.nonsense(fault)
        # A tracker may go on to change its arrays in place.
        return tuple(TrackState(**{k: _copied(v) for k, v in vars(state).items()}) for state in states)


def estimate_fault(estimate: Any, cancelled: Cancelled, predictions: Sequence[TrackState]) -> str:
    """What is wrong with an estimator's result; empty if nothing is."""
    if not isinstance(estimate, Estimate):
        return f"{type(estimate).__name__}, not an Estimate"
    if not (_listed(estimate.fixes, Fix, _MAX_FIXES) and _listed(estimate.missed, Integral, _MAX_FIXES)):
        return "an Estimate whose fixes are not a tuple of Fix, or whose missed are not a tuple of ids"
    if not (_number(estimate.unexplained_power) and _number(estimate.ue_reflectivity or 0)):
        return "an Estimate whose unexplained_power or ue_reflectivity is not a finite number"
    if estimate.echoes is not None and not _array(estimate.echoes, *cancelled.snapshots.values.shape):
        return "echoes that are not finite, or not in the shape of the snapshots"
    for fix in estimate.fixes:
        if fix.track not in (0, *(state.id for state in predictions)):
            return f"a fix for the track {fix.track!r}, which was not predicted; give a new echo the id 0"
        if not (_number(fix.time_s) and fix.time_s in cancelled.times_s):
            return "a fix whose time_s is not one of the blocks' times"
        if not (_number(fix.doppler_rad_s) and _number(fix.reflectivity) and fix.reflectivity > 0):
            return "a fix without a finite doppler_rad_s and a reflectivity above zero"
        if not (_vector(fix.position_m) and _covariance(fix.covariance, 3)):
            return "a fix without a finite position_m (3,) and a positive definite covariance (3, 3)"
        if fix.joint_covariance is not None and not _covariance(fix.joint_covariance, 4):
            return "a fix whose joint_covariance is not positive definite (4, 4)"
    return ""


def states_fault(states: Any, time_s: float) -> str:
    """What is wrong with a tracker's result; empty if nothing is."""
    if not _listed(states, TrackState, _MAX_TRACKS):
        return f"{type(states).__name__}, not a list of at most {_MAX_TRACKS} TrackState"
    ids = [state.id for state in states]
    if not all(isinstance(each, Integral) and each for each in ids) or len(set(ids)) < len(ids):
        return f"tracks with the ids {ids}, which must be whole numbers that differ and are not 0"
    for state in states:
        if not (_number(state.time_s) and abs(state.time_s - time_s) < 1e-6 and _number(state.fixed_s)):
            return f"track {state.id} without a finite fixed_s, or at another time than was predicted"
        if not all(map(_vector, (state.position_m, state.velocity_m_s, state.acceleration_m_s2))):
            return f"track {state.id} with a position, velocity or acceleration that is no finite array (3,)"
        if not state.position_m[[0, 1]].any():
            return f"track {state.id} at the node itself"
        if not (_covariance(state.covariance, 3) and _covariance(state.velocity_covariance, 3)):
            return f"track {state.id} with a covariance that is not a positive definite array (3, 3)"
        if not (_number(state.reflectivity) and state.reflectivity > 0):
            return f"track {state.id} with a reflectivity that is not above zero"
    return ""


def _copied(value: Any) -> Any:
    return value.astype(float) if isinstance(value, np.ndarray) else value


def _listed(values: Any, kind: type, most: int) -> bool:
    return (
        isinstance(values, list | tuple) and len(values) <= most and all(isinstance(v, kind) for v in values)
    )


def _number(value: Any) -> bool:
    return isinstance(value, Real) and abs(float(value)) < _LARGEST


def _array(value: Any, *shape: int, kinds: str = "fic") -> bool:
    formed = isinstance(value, np.ndarray) and value.shape == shape and value.dtype.kind in kinds
    return formed and bool(np.abs(value).max() < _LARGEST)


def _vector(value: Any) -> bool:
    return _array(value, 3, kinds="fi")


def _covariance(value: Any, size: int) -> bool:
    return _array(value, size, size, kinds="fi") and bool(np.linalg.eigvalsh(value)[0] > 0)
