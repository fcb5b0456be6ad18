"""One track: its filter, and the evidence that it follows a real echo."""

from collections.abc import Sequence

import numpy as np

from hwif.arrays import Real
from twin.physics import Radio
from twin.sensing.records import Fix, TrackState
from twin.sensing.tracking.imm import ImmFilter

# χ² with four degrees of freedom, far out, because linearised bounds have heavy tails.
_GATE = 40.0
# A block samples the velocity for only a moment, and a real body trembles.
_DOPPLER_FLOOR_M_S = 0.01
# A detection is trusted less than a fix, since its fit assumed no motion across the beams.
_DETECTION_M, _DETECTION_M_S = 0.01, 0.15
# The test for a bias remembers about 14 fixes, and fires at the χ² that 0.3% of unbiased runs reach.
_BIAS_MEMORY, _BIAS_CHI2 = 0.93, 14.0
# A false peak does not outlive its beam table, and seldom has a like in two more.
_CONFIRM_TABLES = 3
# The spread below which a track is sharp, at up to 3 m. Beyond, it grows with the square of the range.
_SHARP_M, _SHARP_RANGE_M = 0.08, 3.0
# An echo that comes back within three deviations and this much of a lost track is that track's.
_REACH_M = 0.3
_REFLECTIVITY_LOOKS = 50


class Target:
    def __init__(self, track: int, fix: Fix, table: int, radio: Radio) -> None:
        """A tentative track at a detection."""
        self.id, self._radio = track, radio
        self.born_s = self.fixed_s = fix.time_s
        self.filter = ImmFilter(fix.time_s, fix.position_m, fix.covariance + _DETECTION_M**2 * np.eye(3))
        rows = np.r_[np.zeros(3), radio.doppler_gradient(fix.position_m)][None]
        noise = fix.covariance_with_doppler[3:, 3:] + rows @ rows.T * _DETECTION_M_S**2
        self.filter.update(rows, np.array([fix.doppler_rad_s]), noise)
        self.misses = 0
        """Looks that should have shown its echo and did not."""
        self._reflectivity, self._looks = fix.reflectivity, 1
        self._tables = {table}
        """The beam tables that showed it since its birth or its last coasting, until it is proven."""
        self._least_sure: TrackState | None = None
        """Where it was at its widest, since it was last proven."""
        self._last_fixed_m = fix.position_m
        """Where it is still, if it stopped and its echo was cancelled."""
        self._refused = False
        """Whether its last fix lay outside the gate."""
        self._bias: Real = np.zeros((3, 4))
        """The recent fixes' information, and in the last column their information-weighted innovation."""

    @property
    def state(self) -> TrackState:
        return self.filter.state(self.id, self._reflectivity, self.fixed_s)

    @property
    def proven(self) -> bool:
        return len(self._tables) >= _CONFIRM_TABLES

    @property
    def sharp(self) -> bool:
        state = self.state
        return (
            state.spread_m
            < _SHARP_M * max(1.0, float(np.linalg.norm(state.position_m)) / _SHARP_RANGE_M) ** 2
        )

    def reaches(self, position_m: Real) -> bool:
        return bool(np.linalg.norm(position_m - self._last_fixed_m) < _REACH_M) or any(
            np.linalg.norm(position_m - state.position_m) < _REACH_M + 3 * state.spread_m
            for state in (self.state, self._least_sure or self.state)
        )

    def coast(self) -> None:
        """Its next fixes may be of a sidelobe of an echo that has come back elsewhere."""
        self._tables.clear()
        if self._least_sure is None or self.state.spread_m > self._least_sure.spread_m:
            self._least_sure = self.state

    def take(self, fixes: Sequence[Fix], table: int) -> None:
        """Update with one batch's fixes, fused into one."""
        state = self.state
        gradient = self._radio.doppler_gradient(state.position_m)
        innovation, noise = _fused(fixes, state, gradient)
        rows = np.zeros((4, 6))
        rows[:3, :3], rows[3, 3:] = np.eye(3), gradient
        measured = np.r_[state.position_m, gradient @ state.velocity_m_s] + innovation
        taken = self.filter.update(rows, measured, noise, _GATE)
        if not taken and self._refused:
            # One stray fix is an outlier. Two in a row mean that the body has turned.
            self.filter.allow_jolt(state.time_s - self.fixed_s)
            taken = self.filter.update(rows, measured, noise, _GATE)
        self._refused = not taken and not self._refused
        if not taken:
            return
        self.fixed_s, self._last_fixed_m = fixes[-1].time_s, state.position_m
        self._test_for_bias(innovation[:3], noise[:3, :3])
        self._looks = min(self._looks + 1, _REFLECTIVITY_LOOKS)
        strength = sum(fix.reflectivity for fix in fixes) / len(fixes)
        self._reflectivity += (strength - self._reflectivity) / self._looks
        # A coasted track is wide enough to find some blunt peak under any table.
        if not self.proven and (self.id < 0 or self.sharp):
            self._tables.add(table)
        if self.proven:
            self._least_sure = None

    def _test_for_bias(self, innovation_m: Real, noise: Real) -> None:
        """Fixes that each pass the gate but all lean one way show a filter too sure of a wrong place."""
        weight = np.linalg.inv(noise + self.state.covariance)
        # No single fix counts for more than two deviations, so it takes a run of them.
        pull = weight @ innovation_m
        pull *= 2 / max(2.0, abs(float(pull @ innovation_m)) ** 0.5)
        self._bias = _BIAS_MEMORY * self._bias + np.c_[weight, pull]
        offset_m = np.linalg.solve(self._bias[:, :3], self._bias[:, 3])
        if offset_m @ self._bias[:, 3] > _BIAS_CHI2:
            self.filter.inflate(np.outer(offset_m, offset_m) / 4)
            self._bias = np.zeros((3, 4))


def _fused(fixes: Sequence[Fix], state: TrackState, gradient: Real) -> tuple[Real, Real]:
    """The weighted mean of the fixes' innovations in x, y, z and Doppler, and its covariance."""
    positions_m, velocities_m_s = state.at(np.array([fix.time_s for fix in fixes]))
    innovations = np.empty((len(fixes), 4))
    innovations[:, :3] = [fix.position_m for fix in fixes] - positions_m
    innovations[:, 3] = [fix.doppler_rad_s for fix in fixes] - velocities_m_s @ gradient
    weights = np.linalg.inv([fix.covariance_with_doppler for fix in fixes])
    noise = np.linalg.inv(weights.sum(0))
    innovation = noise @ np.einsum("bij,bj->i", weights, innovations)
    # An error in the position turns the line of sight, and so the Doppler that a velocity gives.
    turned = np.linalg.norm(state.velocity_m_s) * state.spread_m / np.linalg.norm(state.position_m)
    noise[3, 3] += (gradient @ gradient) * (_DOPPLER_FLOOR_M_S**2 + turned**2 / 3)
    return innovation, noise
