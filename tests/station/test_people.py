"""The headline's bound, and each track's Doppler spectrum."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from hwif import Frame
from twin.cli.display import status_line
from twin.control import State
from twin.physics import Band, Radio
from twin.scenario import load
from twin.sensing import Cancellation, Track
from twin.station import Estimate, Status, Target, Telemetry
from twin.station.micro_doppler import micro_doppler
from twin.station.summary import figures

FRAME, RATE_HZ = Frame(200, 4, 1, 50.0, 128, 7.68e6), 30e3
PEB, SIGMA = "Error bound (PEB)", "Error bound (track's σ)"


def bound(peb_mm, sigma_mm, error_mm, people=False):
    track = Target(1, np.ones(3), np.zeros(3), np.eye(3), 1.0, False)
    telemetry = Telemetry(
        status=Status(state="tracking", design={"max_peb_m": 0.01}),
        setup=SimpleNamespace(people=people),
        estimate=Estimate(0.0, np.zeros(3), (track,), np.zeros((0, 3))),
    )
    columns = {"elapsed_s": 0, "peb_m": peb_mm, "sigma_m": sigma_mm, "error_m": error_mm}
    traces = {name: np.array([1e-3 * value]) for name, value in columns.items()}
    return figures(telemetry, traces, traces)[2]


@pytest.mark.parametrize(
    ("millimetres", "shown"),
    [
        ((2.8, 1, 2), (PEB, "2.8 mm", "good")),
        ((2.8, 6, math.nan), (SIGMA, "6.0 mm", "good")),
        ((2.8, 20, 18), (SIGMA, "20.0 mm", "warn")),
        ((2.8, 1, 18), (PEB, "2.8 mm", "warn")),
        ((2.8, 1, 7), (PEB, "2.8 mm", "plain")),
        ((8, 1, 12), (PEB, "8.0 mm", "plain")),
        ((math.inf, 1, 1), (PEB, "—", "plain")),
        ((math.nan, 80, 100, True), (SIGMA, "80.0 mm", "plain")),
        ((math.nan, 80, 400, True), (SIGMA, "80.0 mm", "warn")),
    ],
)
def test_the_bound_is_green_only_when_nothing_speaks_against_it(millimetres, shown):
    figure = bound(*millimetres)
    assert (figure.name, figure.value, figure.tone) == shown


@pytest.mark.parametrize(
    ("peb_m", "extent_m", "words"),
    [(0.2, 0, "PEB 200.0 mm"), (0.01, 0, "σ 130.0 mm"), (0.2, 0.1, "σ 50.0 mm")],
)
def test_the_status_line_gives_the_bound_that_applies(peb_m, extent_m, words):
    track = Track(1, np.ones(3), np.zeros(3), np.diag([9e-4, 16e-4, 144e-4]), 1.0, peb_m, False, extent_m)
    update = SimpleNamespace(
        block=SimpleNamespace(time_s=0), state=State.TRACKING, tracks=[track], rate_bps_hz=1
    )
    assert words in status_line(SimpleNamespace(updates=[update]), 0)


def test_each_track_s_spectrum_has_its_own_range_rate_over_a_floor_of_0_db():
    with load("wideband").twin() as twin:
        radio = Radio.of(twin.capabilities()).with_band(Band.of(FRAME))
    rng, movers = np.random.default_rng(0), {3: (2.5, 1.2), 7: (4.5, -2.0)}
    sent = rng.choice([-3, -1, 1, 3], (200, 128, 2)) @ [1, 1j] / np.sqrt(10)
    samples = rng.normal(scale=0.5**0.5, size=(2, 200, 128, 2)) @ [1, 1j]
    tones_hz = 120e9 + 7.68e6 * (np.arange(128) - 63.5)
    for range_m, rate_m_s in movers.values():
        ways_m = 2 * (range_m + rate_m_s * np.arange(200) / RATE_HZ)
        samples += sent * np.exp(-2j * np.pi * np.outer(ways_m, tones_hz) / 299_792_458)
    update = SimpleNamespace(
        cancellation=Cancellation(samples, 0 * samples, sent, np.arange(200) % 4, np.ones(200, bool), None),
        tracks=[SimpleNamespace(id=key, position_m=np.array([0, y, 0])) for key, (y, _) in movers.items()],
        noise_w=2.0,
    )
    found = micro_doppler(update, radio, FRAME, RATE_HZ, 0.0)
    rates_m_s = found.step_m_s * (np.arange(128) - 64)
    assert found.tracks == (3, 7)
    for power_db, (_, rate_m_s) in zip(found.power_db, movers.values(), strict=True):
        assert rates_m_s[power_db.argmax()] == pytest.approx(rate_m_s, abs=found.step_m_s)
        elsewhere_db = power_db[np.abs(rates_m_s - rate_m_s) > 1]
        assert np.median(elsewhere_db) == pytest.approx(0, abs=0.5)
        assert elsewhere_db.max() < 3 < 20 < power_db.max()
    update.cancellation = None
    assert micro_doppler(update, radio, FRAME, RATE_HZ, 0.0) is None
