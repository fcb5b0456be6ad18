"""The test for a person who stands still, on two measured captures at 60 GHz."""

import numpy as np
import pytest

from twin.physics.link import power
from twin.sensing import delay_doppler, micromotion


def stirring_m(path):
    """For each frame, the range that passes the test most strongly, or NaN."""
    with np.load(path) as data:
        profiles, ranges_m = data["profiles"][..., None], data["range_m"]
    lag = round(20 * micromotion.LAG_S)
    changes, flicker = micromotion.change(profiles[lag:], profiles[:-lag])
    energies = power(changes)
    noise = np.median(energies) / np.log(2)
    passed = energies > noise * delay_doppler.threshold(1e-6, 1, len(ranges_m)) + flicker
    return np.where(passed.any(1), ranges_m[(energies * passed).argmax(1)], np.nan)


def confirmed(found_m):
    window = round(20 * micromotion.STEADY_S) + 1
    return np.convolve(np.isfinite(found_m), np.ones(window) / window, "valid") >= micromotion.STEADY_SHARE


def test_a_seated_person_is_found(shared):
    found_m = stirring_m(shared / "data" / "radar" / "seated_person_60ghz.npz")
    assert confirmed(found_m)[:20].any()
    assert np.nanmedian(found_m) == pytest.approx(0.66, abs=0.1)


def test_a_still_reflector_is_not(shared):
    assert not confirmed(stirring_m(shared / "data" / "radar" / "still_reflector_60ghz.npz")).any()
