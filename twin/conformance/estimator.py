"""The checks of an estimator, on the twin's own blocks."""

import numpy as np

from twin.conformance.suite import LoopSuite, require
from twin.physics import Radio, reflectivity

# An error within this factor of its bound, either way, still lets a tracker weigh the fixes.
_BOUND_FACTOR = 4.0
# A fifth of the target's speed, and a factor in |β| that moves a PEB as much.
_MAX_SPEED_ERROR_M_S, _REFLECTIVITY_FACTOR = 0.1, 2.0
# Half the step over which the true path's length is differenced.
_STEP_S = 1e-4
# The default false-alarm rate would give none at all.
_MAX_FALSE_SHARE = 0.1


class EstimatorSuite(LoopSuite):
    """Subclass this as `Test...`, and set `plugin`."""

    _kind = "estimator"

    def test_an_empty_room_gives_no_track(self) -> None:
        """Neither noise nor the UE's echo becomes a target."""
        updates = self._play(targets=[], duration_s=0.3)[1]
        share = np.mean([bool(update.tracks) for update in updates])
        require(share <= _MAX_FALSE_SHARE, f"An empty room had a track in {share:.0%} of its blocks.")

    def test_the_covariance_matches_the_error(self) -> None:
        """The fixes' errors are within a factor of four of their bounds."""
        ratio = self._play()[0].fix_error_over_bound
        require(ratio is not None, "No track took in a fix.")
        require(
            1 / _BOUND_FACTOR < (ratio or 0) < _BOUND_FACTOR,
            f"The fixes' errors are {ratio} times their bounds. Give each covariance in m².",
        )

    def test_doppler_and_reflectivity_are_true(self) -> None:
        """The shift, where it is measured, has the right sign and unit, and |β| the right size."""
        scenario, fixes = self._scenario(), [fix for update in self._play()[1] for fix in update.fixes]
        require(fixes, "No track took in a fix.")
        radio, body = Radio.of(scenario.twin().capabilities()), scenario.scene().targets[0]
        ratio = np.median([fix.reflectivity for fix in fixes]) / reflectivity(
            body.rcs_dbsm, radio.wavelength_m
        )
        require(abs(np.log(ratio)) < np.log(_REFLECTIVITY_FACTOR), f"|β| is {ratio:.3g} times the true one.")
        if measured := [fix for fix in fixes if fix.joint_covariance is not None]:
            times_s = np.array([fix.time_s for fix in measured])
            before_m, after_m = (radio.path_m(body.motion.at(times_s + dt)) for dt in (-_STEP_S, _STEP_S))
            closing_m_s = np.array([fix.doppler_rad_s for fix in measured]) / radio.tx.wavenumber_per_m
            error_m_s = np.median(np.abs(closing_m_s - (before_m - after_m) / (2 * _STEP_S))) / 2
            require(
                error_m_s < _MAX_SPEED_ERROR_M_S,
                f"The Doppler shift is off by {error_m_s:.2f} m/s. It is in rad/s, and positive on approach.",
            )
