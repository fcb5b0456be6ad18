"""Ours and the examples pass the suites, and each check catches a plug-in that is broken."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from twin import PluginError, conformance
from twin.design import redesign
from twin.sensing import Estimate, Fix, TrackState
from twin.support.plugins import find

Imm, Music = find("tracker", "imm"), find("estimator", "music")
SUITES = conformance.TrackerSuite, conformance.EstimatorSuite, conformance.DesignerSuite
Trackers, Estimators, Designers = SUITES


class TestImm(Trackers):
    plugin = "imm"


class TestKalman(Trackers):
    plugin = "kalman_tracker:KalmanTracker"


class TestMusic(Estimators):
    plugin = "music"


class TestNewton(Estimators):
    plugin = "newton_estimator:NewtonEstimator"


class TestPaper(Designers):
    plugin = "paper"


class TestSnr(Designers):
    plugin = "snr"


class TestTrace(Designers):
    plugin = "trace"


class TestMonopulse(Designers):
    plugin = "monopulse_designer:MonopulseDesigner"


def tracker(change):
    class Changed(Imm):
        def update(self, estimate):
            return [replace(state, **change(state)) for state in super().update(estimate)]

    return Changed


def estimator(change):
    class Changed(Music):
        def estimate(self, cancelled, predictions):
            made = super().estimate(cancelled, predictions)
            return replace(made, fixes=[replace(fix, **change(fix)) for fix in made.fixes])

    return Changed


def designer(change):
    class Changed:
        def design(self, problem, options, previous):
            return redesign(replace(problem, **change(problem)), None, options)

    return Changed


CALLS = count()
Shy = tracker(lambda state: {"id": -abs(state.id)})
Drifting = tracker(lambda state: {"position_m": state.position_m + 1e-5 * next(CALLS)})
Renaming = tracker(lambda state: {"id": state.id * round(100 * state.time_s)})
Still = tracker(lambda state: {"velocity_m_s": np.zeros(3)})
Biased = tracker(lambda state: {"position_m": state.position_m + 0.05})
Certain = tracker(lambda state: {"covariance": 1e-12 * np.eye(3)})
Dim = tracker(lambda state: {"reflectivity": 1.0})
Stale = tracker(lambda state: {"fixed_s": 0.0})
Fresh = tracker(lambda state: {"fixed_s": state.time_s})
Blind = estimator(lambda fix: {"position_m": fix.position_m + 50})
Jittery = estimator(lambda fix: {"position_m": fix.position_m + 1e-5 * (next(CALLS) % 97)})
Boastful = estimator(lambda fix: {"covariance": fix.covariance / 100})
Receding = estimator(lambda fix: {"doppler_rad_s": -fix.doppler_rad_s, "joint_covariance": wide(fix)})
Loud = estimator(lambda fix: {"reflectivity": 2.3 * fix.reflectivity})
Astray = designer(lambda problem: {"points_m": problem.points_m * [1, 1, -1]})
Wandering = designer(lambda problem: {"max_power_w": problem.max_power_w / (2 + next(CALLS) % 97)})
Faint = designer(lambda problem: {"max_power_w": 1e-9})
FourSlots = designer(lambda problem: {"slots": 4})


def wide(fix):
    """So that the tracker pays the shift no heed, and the track lives to be checked."""
    return fix.joint_covariance + np.diag([0, 0, 0, 1e10])


class Haunted(Imm):
    def update(self, estimate):
        return [TrackState(1, self._time_s, np.ones(3), np.zeros(3), np.eye(3), np.eye(3), 1.0, 0.0)]


class Credulous(Imm):
    def update(self, estimate):
        fixes = [replace(fix, joint_covariance=np.diag([1e-2, 1e-2, 1e-2, 1])) for fix in estimate.fixes]
        return super().update(replace(estimate, fixes=fixes))


class Immortal(Imm):
    def _lost(self, target, state):
        return False


class Clinging(Imm):
    def clear(self):
        pass


class Imagining(Music):
    def estimate(self, cancelled, predictions):
        track, place_m = predictions[0].id if predictions else 0, np.array([0.5, 2.0, 0.7])
        return Estimate((Fix(track, place_m, 1e-5 * np.eye(3), 0.0, cancelled.times_s[-1], 100.0),))


class Stuck:
    def design(self, problem, options, previous):
        return previous or redesign(problem, None, options)


class SlowAndFaint(Stuck):
    def full_design(self, problem, options):
        return Faint().design(problem, options, None)


BROKEN = [
    (Trackers, "the_loop_holds_a_track", "Shy", "never had"),
    (Trackers, "a_run_repeats", "Drifting", "differ"),
    (Trackers, "no_fix_gives_no_track", "Haunted", "no fix"),
    (Trackers, "two_targets_keep_their_ids", "Renaming", "became"),
    (Trackers, "the_state_is_true", "Biased", "position"),
    (Trackers, "the_state_is_true", "Still", "velocity"),
    (Trackers, "the_state_is_true", "Certain", "covariance"),
    (Trackers, "the_state_is_true", "Dim", "reflectivity"),
    (Trackers, "fixes_need_no_doppler", "Credulous", "off by"),
    (Trackers, "fixed_s_is_the_last_fix", "Stale", "Advance"),
    (Trackers, "fixed_s_is_the_last_fix", "Fresh", "without a fix"),
    (Trackers, "a_lost_track_ends", "Immortal", "outlives"),
    (Trackers, "clear_drops_every_track", "Clinging", "after clear"),
    (Estimators, "the_loop_holds_a_track", "Blind", "never had"),
    (Estimators, "a_run_repeats", "Jittery", "differ"),
    (Estimators, "an_empty_room_gives_no_track", "Imagining", "empty room"),
    (Estimators, "the_covariance_matches_the_error", "Boastful", "times their bounds"),
    (Estimators, "doppler_and_reflectivity_are_true", "Receding", "Doppler"),
    (Estimators, "doppler_and_reflectivity_are_true", "Loud", "true one"),
    (Designers, "the_loop_holds_a_track", "Faint", "matched beam"),
    (Designers, "a_run_repeats", "Wandering", "differ"),
    (Designers, "the_beams_serve_the_ue_and_the_target", "Astray", "PEB"),
    (Designers, "the_beams_serve_the_ue_and_the_target", "Faint", "rate"),
    (Designers, "the_beams_follow_the_problem", "Stuck", "PEB"),
    (Designers, "the_points_and_slots_may_vary", "FourSlots", "shape"),
    (Designers, "the_slow_method_serves_too", "SlowAndFaint", "rate"),
]


@pytest.mark.parametrize(("suite", "check", "name", "said"), BROKEN)
def test_a_check_catches_its_fault(suite, check, name, said):
    checks = suite()
    checks.plugin = f"{__name__}:{name}"
    with pytest.raises((pytest.fail.Exception, PluginError), match=said):
        getattr(checks, f"test_{check}")()


def test_every_check_has_a_broken_plug_in():
    checks = {(suite, name[5:]) for suite in SUITES for name in dir(suite) if name.startswith("test_")}
    assert checks == {row[:2] for row in BROKEN}
