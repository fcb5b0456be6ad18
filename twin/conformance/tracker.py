"""The checks of a tracker, most of them on fixes that are made up."""

from collections.abc import Sequence

import numpy as np

from hwif.arrays import Real
from twin.conformance.suite import LoopSuite, require
from twin.physics import Radio
from twin.scenario import Scenario
from twin.sensing import Estimate, Fix, SensingSetup, TrackState
from twin.sensing.guarded import GuardedTracker

# Each target's place at the start, and its velocity.
_PATHS = np.array([[[0.5, 2.0, 0.7], [0.3, -0.2, 0.0]], [[-0.6, 2.2, 0.9], [-0.2, 0.2, 0.05]]])
_BATCH_S, _FIX_M, _DOPPLER_RAD_S, _REFLECTIVITY = 0.01, 0.003, 10.0, 140.0
# A device's clock need not start at zero.
_START_S = 100.0
# An echo this near to a prediction is taken for that track's.
_GATE_M = 0.2
# Ten deviations of one fix, and half the targets' speed.
_MAX_ERROR_M, _MAX_ERROR_M_S = 0.03, 0.18
# χ² of three degrees of freedom, for errors of about four times the deviation that is claimed.
_MAX_CHI2 = 50.0


class _Feed:
    """Stands in for the estimator. Each batch has a beam table of its own."""

    def __init__(self, scenario: Scenario, doppler: bool = True) -> None:
        capabilities, self._doppler = scenario.twin().capabilities(), doppler
        self._radio, self._rng = Radio.of(capabilities), np.random.default_rng(0)
        frame = scenario.frame.fitted(capabilities)
        self.tracker = GuardedTracker(SensingSetup(capabilities, frame, scenario.sensing, self._radio))
        self.time_s, self._table = _START_S, 0

    def place_m(self, target: int) -> Real:
        return np.asarray(_PATHS[target, 0] + _PATHS[target, 1] * (self.time_s - _START_S))

    def run(self, duration_s: float, targets: int) -> tuple[TrackState, ...]:
        """The tracks after that long with echoes of that many targets."""
        for _ in range(round(duration_s / _BATCH_S)):
            self.time_s, self._table = self.time_s + _BATCH_S, self._table + 1
            predictions = self.tracker.predict(self.time_s)
            fixes = tuple(self._fix(target, predictions) for target in range(targets))
            missed = tuple({state.id for state in predictions} - {fix.track for fix in fixes})
            states = self.tracker.update(Estimate(fixes, missed, table=self._table))
        return states

    def confirmed(self, duration_s: float, targets: int) -> list[TrackState]:
        """The one confirmed track of each target."""
        states = [state for state in self.run(duration_s, targets) if state.confirmed]
        require(len(states) == targets, f"{targets} target(s) gave {len(states)} track(s) with positive ids.")
        return [min(states, key=lambda state: self.error_m(state, target)) for target in range(targets)]

    def error_m(self, state: TrackState, target: int) -> float:
        return float(np.linalg.norm(state.position_m - self.place_m(target)))

    def _fix(self, target: int, predictions: Sequence[TrackState]) -> Fix:
        track = next((state.id for state in predictions if self.error_m(state, target) < _GATE_M), 0)
        place_m, deviations = self.place_m(target), np.array([_FIX_M] * 3 + [_DOPPLER_RAD_S])
        state = np.r_[place_m, self._radio.doppler_gradient(place_m) @ _PATHS[target, 1]]
        state, joint = state + deviations * self._rng.standard_normal(4), np.diag(deviations**2)
        shift, measured = (float(state[3]), joint) if self._doppler else (0.0, None)
        return Fix(track, state[:3], joint[:3, :3], shift, self.time_s, _REFLECTIVITY, measured)


class TrackerSuite(LoopSuite):
    """Subclass this as `Test...`, and set `plugin`."""

    _kind = "tracker"

    def test_no_fix_gives_no_track(self) -> None:
        """A new tracker has no track, and makes none from empty estimates."""
        require(not _Feed(self._scenario()).run(0.1, 0), "There are tracks, although there was no fix.")

    def test_two_targets_keep_their_ids(self) -> None:
        """Each has one confirmed track, whose id stays."""
        feed = _Feed(self._scenario())
        before, after = ([state.id for state in feed.confirmed(0.4, 2)] for _ in range(2))
        require(before == after, f"The ids {before} became {after}. Keep a confirmed track's id.")

    def test_the_state_is_true(self) -> None:
        """The position, its covariance, the velocity and |β| agree with the target's."""
        self._follows(_Feed(self._scenario()))

    def test_fixes_need_no_doppler(self) -> None:
        """The same holds where `joint_covariance` is None, so that the shift means nothing."""
        self._follows(_Feed(self._scenario(), doppler=False))

    def test_fixed_s_is_the_last_fix(self) -> None:
        """The loop tells from `fixed_s` which tracks to design beams for, and which to search for."""
        feed = _Feed(self._scenario())
        require(not feed.confirmed(0.5, 1)[0].coasting, "A track with fixes is coasting. Advance fixed_s.")
        require(all(state.coasting for state in feed.run(0.3, 0)), "fixed_s advances without a fix.")

    def test_a_lost_track_ends(self) -> None:
        """It is gone within twice `sensing.coast_s` of its last fix."""
        feed = _Feed(scenario := self._scenario())
        feed.confirmed(0.5, 1)
        require(not feed.run(2 * scenario.sensing.coast_s, 0), "A track outlives twice sensing.coast_s.")

    def test_clear_drops_every_track(self) -> None:
        """The target is then found afresh."""
        feed = _Feed(self._scenario())
        feed.confirmed(0.5, 1)
        feed.tracker.clear()
        require(not feed.run(_BATCH_S, 0), "There are tracks after clear().")
        feed.confirmed(0.5, 1)

    def _follows(self, feed: _Feed) -> None:
        (state,) = feed.confirmed(0.8, 1)
        apart_m, error_m_s = state.position_m - feed.place_m(0), state.velocity_m_s - _PATHS[0, 1]
        require(np.linalg.norm(apart_m) < _MAX_ERROR_M, f"The position is off by {apart_m} m.")
        require(np.linalg.norm(error_m_s) < _MAX_ERROR_M_S, f"The velocity is off by {error_m_s} m/s.")
        chi2 = apart_m @ np.linalg.solve(state.covariance, apart_m)
        require(chi2 < _MAX_CHI2, f"The covariance is too small for the error: χ² is {chi2:.0f}.")
        require(
            np.isclose(state.reflectivity, _REFLECTIVITY, rtol=0.5),
            "The reflectivity is not that of the fixes. The designer needs it for the PEB.",
        )
