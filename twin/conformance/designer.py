"""The checks of a designer, on what is left of its beams after verification."""

from dataclasses import replace

import numpy as np

from twin.conformance.suite import MIN_RATE_SHARE, LoopSuite, require
from twin.design import Design, Problem
from twin.design.guarded import GuardedDesigner
from twin.physics import Radio, from_dbm, reflectivity

_POINTS_M = np.array([[0.5, 2.0, 0.7], [0.51, 2.0, 0.7], [-0.6, 2.2, 1.1]])
# Loose enough for a designer in closed form: ten times the default limit.
_MAX_PEB_M = 0.1


class DesignerSuite(LoopSuite):
    """Subclass this as `Test...`, and set `plugin`."""

    _kind = "designer"

    def test_the_beams_serve_the_ue_and_the_target(self) -> None:
        """Within the limits on power and SI they keep half the rate's bound, and a PEB of 10 cm."""
        designer, problem = self._posed()
        _require_useful(designer.design(problem, self._scenario().design, None))

    def test_the_beams_follow_the_problem(self) -> None:
        """Given its last design and a target that is elsewhere, it serves the new place."""
        (designer, problem), options = self._posed(), self._scenario().design
        previous = designer.design(problem, options, None)
        _require_useful(designer.design(replace(problem, points_m=_POINTS_M[2:]), options, previous))

    def test_the_points_and_slots_may_vary(self) -> None:
        """It returns beams of the right form for three points, and for eight slots."""
        (designer, problem), options = self._posed(), self._scenario().design
        several = replace(problem, points_m=_POINTS_M, reflectivity=np.repeat(problem.reflectivity, 3))
        designer.design(several, options, designer.design(problem, options, None))
        designer.design(replace(problem, slots=8), options, None)

    def test_the_slow_method_serves_too(self) -> None:
        """`full_design`, if there is one, gives beams that are as useful."""
        designer, problem = self._posed()
        if designer.has_full_design:
            _require_useful(designer.full_design(problem, self._scenario().design))

    def _posed(self) -> tuple[GuardedDesigner, Problem]:
        scenario = self._scenario()
        radio, design = Radio.of(scenario.twin().capabilities()), scenario.design
        ue = scenario.scene().ue
        assert ue is not None
        problem = Problem(
            radio,
            radio.si_channel(),
            radio.tx.steering(ue.motion.at(np.zeros(1))[0]),
            _POINTS_M[:1],
            np.array([reflectivity(scenario.targets[0].rcs_dbsm, radio.wavelength_m)]),
            from_dbm(design.max_power_dbm),
            from_dbm(design.max_si_dbm),
            design.max_peb_m,
        )
        return GuardedDesigner(design.designer, design.plugin_timeout_s), problem


def _require_useful(design: Design) -> None:
    advice = "Beams that leak are turned down, so check the SI as well as the aim."
    require(
        design.rate_bps_hz > MIN_RATE_SHARE * design.rate_bound_bps_hz,
        f"The rate is {design.rate_bps_hz:.1f} of {design.rate_bound_bps_hz:.1f} bit/s/Hz. {advice}",
    )
    require(design.peb_m < _MAX_PEB_M, f"The PEB is {design.peb_m:.3g} m. {advice}")
