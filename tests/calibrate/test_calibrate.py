import subprocess
import sys

import numpy as np
import pytest

from hwif import FrontEndError
from tests.rig import line, scene
from twin.calibrate import Calibration, calibrate, read_coupling
from twin.errors import InputError
from twin.node import ImpairmentsSection, NodeSection, Twin
from twin.node.flaws import Flaws
from twin.scenario import load, play

FAULTS = ImpairmentsSection(preset="d-band", dead_share=0.05)
PLACE = (0.0, 1.5, 0.75)


class Watched(Twin):
    clipped, worst_si_w = False, 0.0

    def read(self, max_blocks, timeout_s):
        blocks = super().read(max_blocks, timeout_s)
        self.clipped |= any(block.clipped for block in blocks)
        self.worst_si_w = max(
            self.worst_si_w, *(truth.values["si_analog_w"].max() for truth in self.read_truth())
        )
        return blocks


def small(seed=0, **node):
    return Watched(NodeSection(**{"elements_per_chain": 24} | node), scene(line()), FAULTS, seed)


def fdtwin(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "twin", *map(str, arguments)], capture_output=True, text=True
    )


@pytest.mark.parametrize(
    "node",
    [{}, {"architecture": "pcm"}, {"architecture": "fda"}, {"architecture": "pcps", "phase_range_deg": 180}],
    ids=str,
)
def test_it_finds_the_true_channel_and_gains_without_clipping(node):
    twin = small(**node)
    found = calibrate(twin, PLACE)
    true = Flaws(NodeSection(elements_per_chain=24, **node).radio(), FAULTS, (), 0).condition(0)
    channel = true.si_channels[0] + true.si_channels[1]
    assert (
        np.mean(abs(found.si_channel - channel) ** 2)
        < 2 * found.si_variance
        < 0.002 * np.mean(abs(channel) ** 2)
    )
    for gains, aperture in ((found.tx_gains, true.radio.tx), (found.rx_gains, true.radio.rx)):
        scale = np.vdot(gains, aperture.element_gains) / np.vdot(gains, gains)
        assert (
            np.mean(abs(scale * gains - aperture.element_gains) ** 2)
            < max(4 * found.gain_variance, 1e-4)
            < 0.01
        )
    assert not twin.clipped
    assert twin.worst_si_w <= 1e-6


def test_a_reflector_elsewhere_is_noticed():
    twin = small()
    with pytest.raises(FrontEndError, match="No clear echo"):
        calibrate(
            twin,
            PLACE,
            lambda there: twin.control("reflector", {"position_m": [0, 1, 1.6] if there else None}),
        )


def test_the_file_keeps_everything_and_is_checked_against_the_front_end(tmp_path):
    made, path = calibrate(small(), PLACE), tmp_path / "cal.npz"
    path.write_bytes(made.to_bytes())
    loaded = Calibration.load(path)
    assert all(np.array_equal(value, getattr(loaded, name)) for name, value in vars(made).items())
    loaded.check(small().capabilities())
    for other, reason in (
        (small(1), "specimen"),
        (small(carrier_hz=130e9), "Hz"),
        (small(rx_chains=3), "elements"),
    ):
        with pytest.raises(InputError, match=reason):
            loaded.check(other.capabilities())


def test_bad_files_say_what_is_wrong(tmp_path):
    path, good = tmp_path / "cal.npz", Calibration.of(small().capabilities(), si_channel=np.zeros((48, 48)))
    path.write_bytes(good.to_bytes())
    arrays = dict(np.load(path))
    for change, reason in (
        ({"format": 2}, "upgrade"),
        ({"si_channel": np.zeros((2, 2))}, "shape"),
        ({"serial": [{}]}, "usable"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=reason):
            Calibration.load(path)
    path.write_bytes(good.to_bytes()[:500])
    with pytest.raises(InputError, match="fdtwin calibrate"):
        Calibration.load(path)


def test_the_command_saves_what_a_run_then_uses(tmp_path):
    sets = ["node.elements_per_chain=48", "duration_s=1", "design.max_peb_m=0.3"]
    arguments = ["calibrate", "d-band", "--out", tmp_path / "cal.npz", *(f"--set={pair}" for pair in sets)]
    assert "2 dead" in fdtwin(*arguments).stdout
    again = fdtwin(*arguments)
    assert (again.returncode, "--overwrite" in again.stderr) == (2, True)
    sets.append(f"calibration={tmp_path / 'cal.npz'}")
    report = play("d-band", overrides=sets)
    assert report.track_held > 0.9
    assert report.si_analog_max_dbm <= -30
    with pytest.raises(InputError, match="specimen"):
        play("d-band", overrides=[*sets, "seed=5"])


@pytest.mark.parametrize(
    ("pattern", "hertz", "tx", "rx", "decibels"),
    [
        ("LWA1_9XA_10YA*", 50.045e6, 1, 2, -37.33),
        ("LWA1_9XB_10YB*", 50.045e6, 1, 2, -34.86),
        ("190ghz*", 140e9, 1, 2, -11.84),
        ("190ghz*", 140e9, 2, 1, -54.23),
        ("Agilent*", 500e6, 1, 3, -92.78),
        ("Agilent*", 500e6, 3, 1, -86.87),
    ],
)
def test_measured_touchstone(shared, pattern, hertz, tx, rx, decibels):
    coupling = read_coupling(next((shared / "data/touchstone").glob(pattern)), hertz, [tx], [rx])
    assert 20 * np.log10(abs(coupling[0, 0])) == pytest.approx(decibels, abs=0.02)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_touchstone_is_interpolated_and_imported(tmp_path, encoding):
    path, out = tmp_path / "bench.S2P", tmp_path / "cal.npz"
    path.write_text(
        "! 23 °C\r\n# GHz S MA R 50\r\n119 0 0 0.1 170 0.5 0 0 0\r\n121 0 0 0.3 -170 0.5 0 0 0\r\n", encoding
    )
    assert read_coupling(path, 120e9, [1], [2]) == pytest.approx(np.array([[-0.2]]))
    for arguments, reason in (((130e9, [1], [2]), "carrier"), ((120e9, [1], [3]), "ports 1 to 2")):
        with pytest.raises(InputError, match=reason):
            read_coupling(path, *arguments)
    if encoding == "cp1252":
        one = [f"--set=node.{key}=1" for key in ("tx_chains", "rx_chains", "elements_per_chain")]
        assert fdtwin("calibrate", "--touchstone", path, "--out", out, *one).returncode == 0
        assert Calibration.load(out).si_channel == pytest.approx(np.array([[-0.2]]))


def test_what_a_calibration_buys_back(tmp_path):
    with load("d-band").twin() as twin:
        (tmp_path / "cal.npz").write_bytes(calibrate(twin, PLACE).to_bytes())
    plain, calibrated = (
        play("d-band", overrides={"duration_s": 3, "calibration": path})
        for path in (None, tmp_path / "cal.npz")
    )
    assert calibrated.unmet == ()
    assert calibrated.track_rmse_m <= min(0.02, plain.track_rmse_m / 2)
    assert calibrated.rate_bps_hz >= max(13, plain.rate_bps_hz + 0.5)
