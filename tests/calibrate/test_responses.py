"""The chains' delay and ripple, from a wide sounding."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Frame, FrontEndError, RefusedError
from tests.calibrate.test_calibrate import FAULTS, PLACE, fdtwin, small
from tests.independent import Independent
from twin.calibrate import Calibration, calibrate
from twin.control.settings import Settings
from twin.errors import InputError
from twin.node import NodeSection
from twin.node.flaws import Flaws
from twin.physics import Band
from twin.scenario import play
from twin.session.header import describe, recall

FRAME = Frame(200, 4, 1, 50, 33, 30e6)
BAND = Band.of(FRAME)


@pytest.mark.parametrize("place", [PLACE, None])
@pytest.mark.parametrize("architecture", ["fcps", "pcm", "fda"])
def test_it_finds_each_chains_response_within_the_limits(architecture, place):
    node = {"architecture": architecture, "elements_per_chain": 16}
    twin = small(**node)
    found = calibrate(twin, place, frame=FRAME)
    flaws = Flaws(NodeSection(**node).radio(), FAULTS, (), 0)
    true = flaws.chain_responses(1, BAND) * flaws.chain_responses(0, BAND).mean(0)
    alive = abs(flaws.condition(0).radio.rx.element_gains) > 0 if architecture == "fda" else slice(None)
    assert np.array_equal(found.offsets_hz, BAND.offsets_hz)
    assert np.sqrt(np.mean(abs(found.chain_responses - true)[alive] ** 2)) < 0.01
    assert abs(found.chain_responses - true).max() < 0.25 < abs(true - 1).max()
    assert not twin.clipped
    assert twin.worst_si_w <= 1e-6


def test_it_finds_the_delay_of_an_independent_front_end():
    found = calibrate(Independent(elements=8, delay_s=2e-9), frame=FRAME)
    assert abs(found.chain_responses - np.exp(-2j * np.pi * 2e-9 * BAND.offsets_hz)).max() < 0.02


def test_ripple_too_fine_for_a_polynomial_is_kept():
    frame = replace(FRAME, subcarriers=128, spacing_hz=7.68e6)
    ripple = np.exp(0.1 * np.cos(2.5 * np.arange(128)))

    class Rippled(Independent):
        def block(self):
            block = super().block()
            return replace(block, samples=block.samples * ripple) if self.frame.tone_axis else block

    assert abs(calibrate(Rippled(elements=8), frame=frame).chain_responses - ripple).max() < 0.02


def test_tones_that_are_not_offered_or_are_noise_are_refused():
    with pytest.raises(RefusedError, match="single carrier"):
        calibrate(Independent(elements=2, max_subcarriers=1), frame=FRAME)

    class Deaf(Independent):
        def block(self):
            block = super().block()
            return replace(block, samples=block.samples[:, ::-1]) if self.frame.tone_axis else block

    with pytest.raises(FrontEndError, match="wide sounding"):
        calibrate(Deaf(elements=2), frame=FRAME)


def test_files_and_headers_keep_the_responses_and_bad_ones_are_named(tmp_path):
    capabilities, responses = small().capabilities(), BAND.delayed(np.array([1e-10, 2e-10]))
    good = Calibration.of(capabilities, offsets_hz=BAND.offsets_hz.tolist(), chain_responses=responses)
    good.save(tmp_path / "cal.npz")
    header = describe(capabilities, FRAME, Settings(calibration=good), None)
    for kept in (Calibration.load(tmp_path / "cal.npz"), recall(header, "header")[1].calibration):
        assert kept.responses_at(BAND.offsets_hz) == pytest.approx(responses)
    for change, reason in (
        ({"offsets_hz": None}, "only one"),
        ({"offsets_hz": BAND.offsets_hz[::-1]}, "rising"),
        ({"offsets_hz": BAND.offsets_hz * np.nan}, "rising"),
        ({"offsets_hz": "text"}, "rising"),
        ({"chain_responses": responses[0]}, "shape"),
        ({"chain_responses": responses * 0}, "magnitudes"),
        ({"chain_responses": responses * np.nan}, "magnitudes"),
        ({"chain_responses": responses[:1]}, "1 RX chains"),
    ):
        with pytest.raises(InputError, match=reason):
            replace(good, **change).check(capabilities)
    with pytest.raises(InputError, match="not saved"):
        replace(good, offsets_hz=None).save(tmp_path / "bad.npz")


def test_a_wide_run_takes_the_commands_file_or_a_narrow_one(tmp_path):
    sets = [
        "impairments.preset=d-band",
        "node.elements_per_chain=32",
        "duration_s=0.6",
        "targets.0.rcs_dbsm=-10",
    ]
    said = fdtwin(
        "calibrate", "wideband", "--out", tmp_path / "wide.npz", *(f"--set={pair}" for pair in sets)
    )
    assert "ns of delay" in said.stdout
    wide = Calibration.load(tmp_path / "wide.npz")
    replace(wide, offsets_hz=None, chain_responses=None).save(tmp_path / "narrow.npz")
    for name in ("wide.npz", "narrow.npz"):
        report = play("wideband", overrides=[*sets, f"calibration={tmp_path / name}"])
        assert report.track_held > 0.9
        assert report.track_rmse_m < 0.03
        assert report.si_analog_max_dbm <= -30
