"""The study `bandwidth` against closed forms, on a tiny run."""

import math

import numpy as np
import pytest

from tests.studies.rig import CHEAP, draws, here
from twin.errors import InputError
from twin.studies import STUDIES
from twin.studies.runner import find
from twin.studies.tables import column, where

C = 299_792_458
WIDTHS_HZ = [150e3, 600e3, 5e6, 20e6, 500e6, 2e9]
TINY = CHEAP | {
    "variants": "fair",
    "study.architectures": "fcps",
    "study.target": [2, 30, 60],
    "study.ue": [2.5, 30, 120],
    "search.range_factor": 1.3,
}


@pytest.fixture(scope="module")
def run():
    return here("bandwidth", TINY | {"study.bandwidths_hz": WIDTHS_HZ, "study.draws": 20})


def test_the_single_carrier_is_the_narrow_study_and_a_few_tones_agree_with_it(run):
    narrow, few, *_ = run[1][""]
    keys = {"variants": "fair", "study.architectures": "fcps", "study.elements_per_chain": 128}
    sensing, _ = here("distance", CHEAP | keys | {"study.ranges_m": 2})[1][""]
    assert (narrow["subcarriers"], few["subcarriers"]) == (1, 4)
    assert narrow["peb_m"] == pytest.approx(sensing["peb_m"], rel=0.01)
    assert few["peb_m"] == pytest.approx(narrow["peb_m"], rel=0.02)
    assert few["rate_bps_hz"] == pytest.approx(narrow["rate_bps_hz"], abs=1e-3)


def test_the_echo_has_the_same_energy_at_every_bandwidth(run):
    # Matched beams on 256 elements a side, at 24 dBm over -84 dBm, for 200 symbols. Slopes take some of that.
    wavelength_m = C / 120e9
    legs = math.dist([0.5, 0.866, 1.732], [-0.25, 0, 0.03]) * math.dist([0.5, 0.866, 1.732], [0.25, 0, 0.03])
    gain = 256**2 * 0.01 * wavelength_m**2 / ((4 * math.pi) ** 3 * legs**2)
    below_db = 108 + 10 * math.log10(200 * gain) - column(run[1][""], "echo_snr_db")
    assert ((below_db > 0) & (below_db < 6)).all()


def test_range_follows_the_delay_bound_beyond_the_crossover_and_the_peb_levels_off(run):
    rows = run[1][""]
    ranging, snr = column(rows, "range_bound_m"), 10 ** (column(rows, "echo_snr_db") / 10)
    flat = C * math.sqrt(1.5) / (2 * math.pi * np.array(WIDTHS_HZ) * np.sqrt(snr))
    assert column(rows, "delay_bound_m")[2:] == pytest.approx(flat[2:], rel=0.003)
    assert ranging[-2:] == pytest.approx(flat[-2:], rel=0.03)
    assert ranging[1] < flat[1] / 10
    assert rows[-1]["peb_m"] == pytest.approx(rows[-2]["peb_m"], rel=0.1)
    assert rows[-1]["peb_m"] == pytest.approx(rows[-1]["cross_range_bound_m"], rel=0.02)
    (crossover,) = run[1]["-crossover"]
    assert crossover["formula_hz"] == pytest.approx(flat[0] * WIDTHS_HZ[0] / ranging[0])
    # The formula holds the narrow beams. New ones can only add the 6 dB or less that those gave to slopes.
    assert 0.5 < crossover["measured_hz"] / crossover["formula_hz"] < 1.02


def test_the_rmse_is_near_the_peb_at_every_bandwidth(run):
    rows = run[1][""]
    assert not any(row["missed"] or row["outliers"] or row["failed"] for row in rows)
    assert column(rows, "bound_m") == pytest.approx(column(rows, "peb_m"), rel=0.03)
    # The RMS of 120 errors, each mostly along one axis, has a deviation of 6%.
    assert math.sqrt(np.mean(column(rows, "rmse_over_bound") ** 2)) == pytest.approx(1, abs=0.2)
    assert draws("bandwidth", *run)


@pytest.mark.parametrize(("architecture", "index"), [("fda", 0), ("pcm", 1.41)])
def test_squint_costs_what_a_columns_length_in_delay_says(architecture, index):
    keys = {"study.architectures": architecture, "study.bandwidths_hz": [150e3, 2e9], "study.draws": 12}
    narrow, wide = here("bandwidth", TINY | keys)[1][""]
    # The strip delays each higher element, which is nearer to the UE.
    length_s = 25.6 / 120e9 * (index - math.cos(math.radians(30)))
    loss = -np.log2(np.sinc(np.linspace(-1e9, 1e9, 1001) * length_s) ** 2).mean()
    assert wide["squint_loss_bps_hz"] == pytest.approx(loss, rel=0.15)
    assert wide["squint_formula_bps_hz"] == pytest.approx(loss, rel=0.15)
    assert narrow["rate_bps_hz"] - wide["rate_bps_hz"] == pytest.approx(loss, abs=0.02)
    snr = 2 ** wide["rate_bps_hz"] * 150e3 / 2e9
    assert wide["full_band_rate_bps_hz"] == pytest.approx(math.log2(1 + snr), abs=0.01)
    assert 0.5 < wide["rmse_m"] / wide["peb_m"] < 1.6


@pytest.mark.parametrize("range_m", [0.5, 4, 40])
def test_the_tones_never_overlap_and_no_echo_in_the_window_wraps(range_m):
    study = find("bandwidth")
    jobs = study.plan(study.parameters("bandwidth", {"study.target": [range_m, 30, 60]}, False))
    wide = [label for job in jobs for label in job.labels if label["bandwidth_hz"] > 150e3]
    spacings_hz = column(wide, "spacing_hz")
    assert spacings_hz * column(wide, "subcarriers") == pytest.approx(column(wide, "bandwidth_hz"))
    assert spacings_hz.min() >= 150e3
    assert C / (2 * spacings_hz.max()) > max(2 * range_m, 5)
    assert not where(wide, subcarriers=1)


def test_a_noise_figure_is_over_one_tone_at_every_bandwidth():
    study, keys = find("bandwidth"), {"node.noise_figure_db": 10, "node.symbol_rate_hz": 30e3}
    parameters = study.parameters("bandwidth", keys | {"node.elements_per_chain": 2}, False)
    noises_w = [job.task.arguments[0].problem().radio.ue_noise_w for job in study.plan(parameters)]
    assert np.array(noises_w) / (1.380649e-23 * 290 * 30e3) == pytest.approx(10)


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "sweep"])
def test_no_study_ignores_a_wide_frame(name):
    with pytest.raises(InputError, match=r"frame\.subcarriers.*bandwidth"):
        find(name).parameters(name, {"frame.subcarriers": 16, "frame.spacing_hz": 1e6}, True)


def test_a_sweep_gives_a_wide_frame_to_its_scenario():
    keys = {"study.scenario": "wideband", "frame.subcarriers": 16, "frame.spacing_hz": 1e6}
    jobs = find("sweep").plan(find("sweep").parameters("sweep", keys, True))
    assert {job.task.arguments[0].frame.subcarriers for job in jobs} == {16}
