"""Calibrating chains of unknown gain, phase and delay."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Frame, FrontEndError, Tolerances
from tests.calibrate.test_calibrate import Watched
from tests.rig import line, scene
from tests.unaligned import PLACE, Unaligned
from twin.calibrate import Calibration, calibrate
from twin.errors import InputError
from twin.node import ImpairmentsSection, NodeSection
from twin.node.flaws import Flaws
from twin.physics import Band

WIDE = Frame(200, 4, 1, 50, 16, 60e6)


def miss(found, true):
    """The largest error, apart from a common factor."""
    ratios = found / true
    return abs(ratios / ratios.mean() - 1).max()


@pytest.mark.parametrize("architecture", ["fcps", "pcps", "pcm"])
@pytest.mark.parametrize("relocks", [False, True], ids=["locked", "a relock at every start"])
def test_undeclared_chains_behind_a_strong_unknown_si(architecture, relocks):
    bench = Unaligned(
        architecture=architecture, elements=16, si_db=10, relocks_at_start=relocks, noise_w=1e-12
    )
    shares, gains = [], []
    found = calibrate(
        bench,
        PLACE,
        bench.place,
        frame=WIDE,
        progress=lambda x: (shares.append(x), gains.append(bench.gains)),
    )
    assert miss(found.tx_chain_gains, gains[0][0]) < 0.01
    assert miss(found.rx_chain_gains, gains[0][1]) < 0.01
    assert max(abs(found.tx_gains - 1).mean(), abs(found.rx_gains - 1).mean()) < 0.05
    assert abs(found.chain_responses - 1).max() < 0.05
    assert found.check_residual < 0.002
    assert max(bench.si_w) <= 1e-6
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


@pytest.mark.parametrize("place", [PLACE, None])
@pytest.mark.parametrize("architecture", ["fcps", "pcm", "fda"])
def test_the_twins_gains_and_delays(architecture, place):
    node = NodeSection(architecture=architecture, elements_per_chain=12, chain_noise_dbm=-96)
    faults = ImpairmentsSection(
        chain_phase_deg=180, chain_gain_db=1, chain_skew_s=30e-12, panel_delay_s=3e-10
    )
    twin, flaws = Watched(node, scene(line()), faults), Flaws(node.radio(), faults, (), 0)
    found = calibrate(twin, place, frame=WIDE)
    for measured, true in zip(
        (found.tx_chain_gains, found.rx_chain_gains), flaws.condition(0).chain_gains, strict=True
    ):
        assert miss(measured, true) < 0.02
    turns = (flaws.chain_responses(side, Band.of(WIDE)) for side in (0, 1))
    tx_s, rx_s = (np.angle(each[:, 0] / each[:, 1]) / (2 * np.pi * WIDE.spacing_hz) for each in turns)
    assert found.tx_chain_delays_s == pytest.approx(tx_s - tx_s.mean(), abs=5e-12)
    assert found.rx_chain_delays_s == pytest.approx(rx_s + tx_s.mean(), abs=5e-12)
    assert twin.worst_si_w <= 1e-6


def test_aligned_chains_leave_no_gains():
    assert calibrate(Unaligned(elements=8, aligned=True)).tx_chain_gains is None


def test_what_does_not_predict_fresh_soundings_is_refused():
    class Crossed(Unaligned):
        """One link of every RX element is wired to its neighbour's phase shifter."""

        def load(self, beams):
            super().load(replace(beams, rx=np.stack([beams.rx[..., 0], np.roll(beams.rx[..., 1], 1, 1)], -1)))
            self.beams = beams

    with pytest.raises(FrontEndError, match="does not predict"):
        calibrate(Crossed(elements=8))
    bench = Unaligned(elements=16)
    with pytest.raises(FrontEndError, match="does not predict"):
        calibrate(bench, progress=lambda share: 0.7 < share < 0.8 and bench.relock())
    assert bench.frame is None


def test_a_dead_chain_and_an_si_that_is_no_reference_are_named():
    bench = Unaligned(elements=8)
    bench.gains[1, 1] = 0
    with pytest.raises(FrontEndError, match="RX chain 1 is dead"):
        calibrate(bench)
    bench = Unaligned(architecture="pcps", elements=8, si_db=0, tolerances=Tolerances(chain_variance=2))
    with pytest.raises(FrontEndError, match="with a reflector"):
        calibrate(bench)


def test_a_codebook_is_sounded_with_its_own_beams_or_refused():
    def kit(beams):
        node = NodeSection(architecture="pcps", elements_per_chain=8, tx_chains=1, rx_chains=1)
        twin = Watched(node, scene(line()))
        codebook, declared = np.fft.fft(np.eye(8))[:beams, :, None], twin.capabilities()
        panels = {side: replace(getattr(declared, side), codebook=codebook) for side in ("tx", "rx")}
        twin._capabilities = replace(declared, **panels)
        return twin

    twin = kit(8)
    assert calibrate(twin, PLACE).si_channel == pytest.approx(twin.si_estimate(), rel=0.02)
    with pytest.raises(FrontEndError, match="6 beams cannot tell its 8 elements"):
        calibrate(kit(6))


def test_the_file_keeps_the_chains_and_bad_ones_are_named(tmp_path):
    bench, path = Unaligned(elements=8), tmp_path / "cal.npz"
    made = calibrate(bench, frame=WIDE)
    made.save(path)
    assert all(
        np.array_equal(value, getattr(Calibration.load(path), key)) for key, value in vars(made).items()
    )
    assert np.load(path)["format"] == 2
    for change, reason in (
        ({"tx_chain_gains": None}, "only one panel"),
        ({"tx_chain_gains": [1, 0]}, "magnitudes"),
        ({"rx_chain_gains": [1, np.nan]}, "magnitudes"),
        ({"rx_chain_gains": "text"}, "each chain"),
        ({"rx_chain_gains": [1, 1, 1]}, "other chains"),
        ({"tx_chain_delays_s": [0, 1.0]}, "magnitudes"),
        ({"check_residual": -1}, "check_residual"),
    ):
        with pytest.raises(InputError, match=reason):
            replace(made, **change).check(bench.capabilities())
