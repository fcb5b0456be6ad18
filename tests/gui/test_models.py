"""The view models, against closed forms."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from gui.models import scene
from gui.models.maps import PHI, RANGE, THETA, Cut, Map, Mapper
from gui.models.store import KEEP_S, Store
from hwif import Beams
from twin.physics import Aperture
from twin.physics.propagation import free_space
from twin.station import ElementGains, Estimate, Event, Status, Target, Telemetry

WAVENUMBER = 2 * np.pi * 120e9 / 299_792_458


def point(range_m, theta_deg, phi_deg):
    theta, phi = np.radians([theta_deg, phi_deg])
    return range_m * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def focused(setup, *points_m):
    """A slot for each point, with both panels matched to it."""
    tx, rx = (
        np.exp(1j * WAVENUMBER * np.linalg.norm(np.array(points_m)[:, None] - panel.positions_m, axis=-1))
        for panel in (setup.capabilities.tx, setup.capabilities.rx)
    )
    return Beams(np.stack([tx, tx], -1), np.full((len(points_m), 2), 0.01 + 0j), np.stack([rx, rx], -1))


def value_at(found, across, up):
    return found.values[np.abs(found.up - up).argmin(), np.abs(found.across - across).argmin()]


@pytest.mark.parametrize(("side", "elements"), [("tx", 256), ("rx", 256), ("both", 256**2)])
def test_a_matched_beam_peaks_at_its_point_with_the_array_gain(setup_of, side, elements):
    setup = setup_of()
    found = Mapper(setup).gain(focused(setup, point(3, 70, 61)), Cut(PHI, THETA, 3.0), side)
    assert found.values.max() == pytest.approx(10 * np.log10(elements), abs=0.3)
    assert found.levels[1] == round(10 * np.log10(elements))
    assert value_at(found, 61, 70) > found.values.max() - 0.5
    assert value_at(found, 61, 75) < found.values.max() - 13


def test_slots_are_shown_alone_or_as_their_mean(setup_of):
    setup = setup_of()
    mapper, beams = Mapper(setup), focused(setup, point(3, 60, 90), point(3, 80, 90))
    first, second, mean = (mapper.gain(beams, Cut(RANGE, THETA, 90.0), "tx", slot) for slot in (0, 1, None))
    assert value_at(first, 3, 60) > 23 > 5 > value_at(second, 3, 60)
    assert value_at(mean, 3, 60) == pytest.approx(value_at(first, 3, 60) - 3, abs=0.1)


def test_a_digital_receiver_has_its_whole_gain_everywhere(setup_of):
    ones = np.ones((4, 256, 1), complex)
    found = Mapper(setup_of("fda")).gain(Beams(ones, ones[..., 0], ones), Cut(PHI, RANGE, 70.0), "rx")
    np.testing.assert_allclose(found.values, 10 * np.log10(256), atol=0.05)


def test_a_map_counts_the_elements_own_gains(setup_of):
    setup = setup_of()
    errors = np.exp(2j * np.pi * np.random.default_rng(0).random(256))
    plain = focused(setup, point(3, 70, 90))
    corrected = Beams(plain.tx / errors[:, None], plain.precoder, plain.rx * errors[:, None])
    mapper, cut = Mapper(setup), Cut(RANGE, THETA, 90.0)
    known = mapper.gain(corrected, cut, "both", None, ElementGains(errors, 1 / errors))
    assert value_at(known, 3, 70) == pytest.approx(20 * np.log10(256), abs=1)
    assert value_at(mapper.gain(corrected, cut, "both"), 3, 70) < 20


@pytest.mark.parametrize(("exponent", "absorption_per_m"), [(0, 0), (1.5, 0.02)])
def test_the_maps_quick_steering_is_the_controllers(setup_of, exponent, absorption_per_m):
    panel, wavelength_m = (
        replace(setup_of().capabilities.rx, pattern_exponent=exponent),
        2 * np.pi / WAVENUMBER,
    )
    aperture = Aperture(panel, wavelength_m, absorption_per_m, np.exp(1j * np.arange(panel.elements)))
    points_m = np.array([point(0.3, 40, 20), point(3, 70, 100), point(200, 95, 150)])
    centre = free_space(np.linalg.norm(points_m - aperture.centre_m, axis=-1, keepdims=True), wavelength_m)
    np.testing.assert_allclose(
        aperture.relative_steering(points_m), aperture.steering(points_m) / centre, 1e-3
    )


def test_a_mapper_does_not_grow_as_its_cut_follows_a_target(setup_of):
    setup = setup_of()
    mapper, beams, held = Mapper(setup), focused(setup, point(3, 70, 90)), []
    tracemalloc.start()
    try:
        for theta_deg in range(60, 70):
            mapper.gain(beams, Cut(PHI, RANGE, theta_deg), "both")
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < 1.1 * held[0]


def test_a_share_is_of_square_metres_and_not_of_pixels():
    across, up = np.linspace(30, 150, 40), np.linspace(1, 5, 400)
    found = Map(Cut(PHI, RANGE, 70.0), across, up, np.tile(up[:, None], 40), (0, 1))
    assert found.share_below(3) == pytest.approx((3**2 - 1) / (5**2 - 1), abs=0.005)


def test_a_track_keeps_its_own_colour_while_others_come_and_go():
    store = Store()

    def hues(*ids):
        tracks = tuple(Target(key, np.ones(3), np.zeros(3), np.eye(3), 1, False) for key in ids)
        store.absorb(Telemetry("run", estimate=Estimate(0, np.ones(3), tracks, np.zeros((0, 3)))), 0)
        return dict(store.hues)

    before, after = hues(1, 2, 3, 4), hues(2, 4, 5, 9)
    assert len(set(before.values())) == len(set(after.values())) == 4
    assert (after[2], after[4]) == (before[2], before[4])


def test_a_cut_follows_a_point_but_not_its_jitter(setup_of):
    mapper = Mapper(setup_of())
    cut = mapper.through(Cut(PHI, THETA), point(3.24, 70, 60))
    assert mapper.through(cut, point(3.27, 70, 60)) == cut == Cut(PHI, THETA, 3.0)
    assert mapper.through(cut, point(4.1, 70, 60)).held_at == 4
    assert np.isfinite(mapper.through(Cut(PHI, THETA), np.full(3, np.nan)).held_at)


def test_the_ellipse_holds_the_share_that_it_claims():
    root = np.array([[1, 0, 0], [2, 3, 0], [-1, 2, 0.5]])
    errors = (np.random.default_rng(0).normal(size=(20_000, 3)) @ root.T)[:, 1:]
    outline = scene.ellipse(np.zeros(3), root @ root.T, (1, 2))[:, 1:]
    edges, offsets = np.diff(outline, axis=0), errors[:, None] - outline[:-1]
    sides = edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]
    assert np.mean((sides > 0).all(1) | (sides < 0).all(1)) == pytest.approx(0.95, abs=0.01)


def test_the_store_does_not_grow_over_an_hour():
    store = Store()
    for second in np.arange(3600.0):
        telemetry = Telemetry(
            "run",
            Status(elapsed_s=second, blocks=int(second)),
            estimate=Estimate(second, np.zeros(3), (), np.zeros((0, 3))),
            traces={"elapsed_s": np.array([second])},
            events=(Event(second, ""),),
        )
        store.absorb(telemetry, second)
    assert len(store.traces["elapsed_s"]) == KEEP_S + 1
    assert len(store.estimates) < 10
    assert len(store.events) < 1000


def test_staleness_says_who_is_silent():
    store = Store()
    assert store.staleness(0) == "Waiting for the controller"
    store.absorb(Telemetry("run", Status(blocks=1)), 10)
    assert store.staleness(10.5) == ""
    store.absorb(Telemetry("run", Status(blocks=1)), 14)
    assert store.staleness(14) == "No new data for 4 s"
    store.absorb(Telemetry("run", Status(blocks=1, paused=True)), 15)
    assert store.staleness(15) == ""
    assert store.staleness(20) == "No word from the controller for 5 s"
    store.absorb(Telemetry("run", Status(blocks=2, link_error="gone")), 21)
    assert store.staleness(21) == "The link to the front end is down"


def test_the_console_imports_no_solver_and_no_simulation_and_its_models_no_qt():
    code = """
import sys, gui.models.maps, gui.models.charts, gui.models.scene, gui.models.controls
assert "PySide6" not in sys.modules
import gui.window
assert not {"cvxpy", "twin.node", "twin.control", "twin.design", "twin.scenario"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
