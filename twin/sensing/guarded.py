"""The estimator and the tracker that the settings name, with every result checked before it is used.

A plug-in gets copies and its results are copied, so that neither side sees what the other changes in place.
"""

from collections.abc import Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import Any

import numpy as np

from hwif import arrays
from twin.physics import Radio
from twin.sensing.records import Estimate, Fix, TrackState
from twin.sensing.stages import Cancelled, Estimator, SensingSetup, Tracker
from twin.support import plugins

# More than any room holds, and few enough that the joint fit stays small.
_MAX_TRACKS, _MAX_FIXES = 32, 4096
# No position, speed or |β| in a room comes near this, and its square is still finite.
_LARGEST = 1e12
# Ids go to the console as 64-bit integers.
_MAX_ID = 2**63 - 1
# Nearer than this to an element or to a panel's centre, a place has no direction.
_AT_PANEL_M = 1e-3
# A deviation of a kilometre says "anywhere" and one of a nanometre "exactly". Beyond them, and beyond this
# ratio of its variances, sums and factors of a covariance lose all their digits.
_VARIANCES, _MAX_CONDITION = (1e-18, 1e6), 1e12
# In (rad/s)², as the `imm` tracker has it for a shift that was not measured.
_MAX_DOPPLER_VARIANCE = 1e12
# In correlation. Far more than rounding leaves between the two halves of a covariance.
_ASYMMETRY = 1e-3


class GuardedEstimator:
    def __init__(self, setup: SensingSetup) -> None:
        name = setup.settings.estimator
        self._guard = plugins.Guard("estimator", name, setup.settings.plugin_timeout_s)
        self._inner: Estimator = self._guard.call(plugins.find("estimator", name), _lent(self._guard, setup))

    def estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        estimate = self._guard.call(self._inner.estimate, *_lent(self._guard, (cancelled, predictions)))
        if self._guard.ours:
            return estimate
        if fault := _estimate_fault(estimate, cancelled, predictions):
            raise self._guard.nonsense(fault)
        return _plain_estimate(estimate)


class GuardedTracker:
    def __init__(self, setup: SensingSetup) -> None:
        name, self._radio = setup.settings.tracker, setup.radio
        self._guard = plugins.Guard("tracker", name, setup.settings.plugin_timeout_s)
        self._inner: Tracker = self._guard.call(plugins.find("tracker", name), _lent(self._guard, setup))
        self._time_s = 0.0

    def predict(self, time_s: float) -> tuple[TrackState, ...]:
        self._time_s = time_s
        return self._checked(self._guard.call(self._inner.predict, time_s))

    def update(self, estimate: Estimate) -> tuple[TrackState, ...]:
        return self._checked(self._guard.call(self._inner.update, _lent(self._guard, estimate)))

    def clear(self) -> None:
        self._guard.call(self._inner.clear)

    def _checked(self, states: Sequence[TrackState]) -> tuple[TrackState, ...]:
        if self._guard.ours:
            return tuple(states)
        if fault := _states_fault(states, self._time_s, self._radio):
            raise self._guard.nonsense(fault)
        return tuple(map(_plain_state, states))


def _lent(guard: plugins.Guard, arguments: Any) -> Any:
    return arguments if guard.ours else deepcopy(arguments)


def _estimate_fault(estimate: Any, cancelled: Cancelled, predictions: Sequence[TrackState]) -> str:
    """What is wrong with an estimator's result; empty if nothing is."""
    if not isinstance(estimate, Estimate):
        return f"{type(estimate).__name__}, not an Estimate"
    if not (_listed(estimate.fixes, Fix, _MAX_FIXES) and _listed(estimate.missed, Integral, _MAX_FIXES)):
        return "an Estimate whose fixes are not a tuple of Fix, or whose missed are not a tuple of ids"
    sizes = estimate.unexplained_power, 0 if estimate.ue_reflectivity is None else estimate.ue_reflectivity
    if not all(map(_number, sizes)) or sizes[1] < 0:
        return "an Estimate without a finite unexplained_power and a ue_reflectivity of None, or 0 or more"
    if not isinstance(estimate.ue_moved, Integral | np.bool_):
        return "an Estimate whose ue_moved is neither True nor False"
    if not (
        isinstance(estimate.misfit, Integral | np.bool_) and _listed(estimate.vanished, Integral, _MAX_FIXES)
    ):
        return "an Estimate whose misfit is neither True nor False, or whose vanished are not a tuple of ids"
    if estimate.echoes is not None and not _array(estimate.echoes, *cancelled.snapshots.values.shape):
        return "echoes that are not finite, or not in the shape of the snapshots"
    for fix in estimate.fixes:
        if not isinstance(fix.track, Integral) or fix.track not in (0, *(state.id for state in predictions)):
            return f"a fix for the track {fix.track!r}, which was not predicted; give a new echo the id 0"
        if not (_number(fix.time_s) and float(fix.time_s) in cancelled.times_s):
            return "a fix whose time_s is not one of the blocks' times"
        if not (_number(fix.doppler_rad_s) and _number(fix.reflectivity) and fix.reflectivity > 0):
            return "a fix without a finite doppler_rad_s and a reflectivity above zero"
        if not (_vector(fix.position_m) and _covariance(fix.covariance, 3)):
            return (
                "a fix without a finite position_m (3,) and a symmetric, positive definite covariance (3, 3)"
            )
        if _at_node(fix.position_m, cancelled.array.radio):
            return "a fix at the node itself"
        if fix.joint_covariance is not None and not _covariance(fix.joint_covariance, 4):
            return "a fix whose joint_covariance is not symmetric and positive definite (4, 4)"
    return ""


def _states_fault(states: Any, time_s: float, radio: Radio) -> str:
    """What is wrong with a tracker's result; empty if nothing is."""
    if not _listed(states, TrackState, _MAX_TRACKS):
        return f"{type(states).__name__}, not a list of at most {_MAX_TRACKS} TrackState"
    ids = [state.id for state in states]
    whole = all(isinstance(each, Integral) and 0 < abs(int(each)) <= _MAX_ID for each in ids)
    if not whole or len(set(ids)) < len(ids):
        return f"tracks with the ids {ids}, which must be 64-bit integers that differ and are not 0"
    for state in states:
        if not (_number(state.time_s) and abs(state.time_s - time_s) < 1e-6 and _number(state.fixed_s)):
            return f"track {state.id} without a finite fixed_s, or at another time than was predicted"
        if not all(map(_vector, (state.position_m, state.velocity_m_s, state.acceleration_m_s2))):
            return f"track {state.id} with a position, velocity or acceleration that is no finite array (3,)"
        if _at_node(state.position_m, radio):
            return f"track {state.id} at the node itself"
        if not (_covariance(state.covariance, 3) and _covariance(state.velocity_covariance, 3)):
            return f"track {state.id} with a covariance that is no symmetric, positive definite array (3, 3)"
        if not (_number(state.reflectivity) and state.reflectivity > 0):
            return f"track {state.id} with a reflectivity that is not above zero"
    return ""


def _plain_estimate(estimate: Estimate) -> Estimate:
    """In Python's own numbers and new arrays of double precision, as the rest of the loop expects."""
    return Estimate(
        tuple(sorted(map(_plain_fix, estimate.fixes), key=lambda fix: fix.time_s)),
        tuple(map(int, estimate.missed)),
        float(estimate.unexplained_power),
        None if estimate.echoes is None else np.array(estimate.echoes, complex),
        float(estimate.ue_reflectivity) if estimate.ue_reflectivity else None,
        bool(estimate.ue_moved),
        misfit=bool(estimate.misfit),
        vanished=tuple(map(int, estimate.vanished)),
        guessed=bool(estimate.guessed),
    )


def _plain_fix(fix: Fix) -> Fix:
    joint = fix.joint_covariance
    return Fix(
        int(fix.track),
        np.array(fix.position_m, float),
        _conditioned(fix.covariance),
        float(fix.doppler_rad_s),
        float(fix.time_s),
        max(float(fix.reflectivity), 1 / _LARGEST),
        None if joint is None else _conditioned(joint),
    )


def _plain_state(state: TrackState) -> TrackState:
    return TrackState(
        int(state.id),
        float(state.time_s),
        np.array(state.position_m, float),
        np.array(state.velocity_m_s, float),
        _conditioned(state.covariance),
        _conditioned(state.velocity_covariance),
        max(float(state.reflectivity), 1 / _LARGEST),
        float(state.fixed_s),
        np.array(state.acceleration_m_s2, float),
    )


def _conditioned(covariance: arrays.Real) -> arrays.Real:
    """A copy that can be factored and inverted. One that already can keeps its values."""
    result = np.array(covariance, float)
    variances = np.diag(result).clip(
        _VARIANCES[0], [*[_VARIANCES[1]] * 3, _MAX_DOPPLER_VARIANCE][: len(result)]
    )
    # Metres and rad/s differ in scale, so the condition that counts is the correlation's.
    own = np.sqrt(np.diag(result))
    values, vectors = np.linalg.eigh(result / own / own[:, None])
    variances[:3] = variances[:3].clip(variances[:3].max() / _MAX_CONDITION)
    if values[0] * _MAX_CONDITION > 1 and (variances == np.diag(result)).all():
        return result
    root = np.sqrt(variances)[:, None] * vectors * np.sqrt(values.clip(1 / _MAX_CONDITION))
    return np.asarray(root @ root.T)


def _at_node(position_m: arrays.Real, radio: Radio) -> bool:
    sides = radio.tx, radio.rx
    places_m = np.vstack([np.zeros(3), *(s.centre_m for s in sides), *(s.panel.positions_m for s in sides)])
    return bool(np.abs(places_m - position_m).max(1).min() < _AT_PANEL_M)


def _listed(values: Any, kind: type, most: int) -> bool:
    return (
        isinstance(values, list | tuple) and len(values) <= most and all(isinstance(v, kind) for v in values)
    )


def _number(value: Any) -> bool:
    return isinstance(value, Real) and bool(abs(value if isinstance(value, int) else float(value)) < _LARGEST)


def _array(value: Any, *shape: int, kinds: str = "fiuc", largest: float = _LARGEST) -> bool:
    formed = isinstance(value, np.ndarray) and value.shape == shape and value.dtype.kind in kinds
    return formed and bool(np.abs(np.asarray(value, complex)).max() < largest)


def _vector(value: Any) -> bool:
    return _array(value, 3, kinds="fiu")


def _covariance(value: Any, size: int) -> bool:
    if not (_array(value, size, size, kinds="fiu", largest=np.inf) and (np.diag(value) > 0).all()):
        return False
    deviations = np.sqrt(np.diag(matrix := np.asarray(value, float)))
    with np.errstate(over="ignore", invalid="ignore"):
        correlation = matrix / deviations / deviations[:, None]
        symmetric = np.abs(correlation - correlation.T).max() < _ASYMMETRY
    return bool(symmetric and np.linalg.eigvalsh(correlation)[0] > 0)
