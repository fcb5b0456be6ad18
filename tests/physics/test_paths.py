"""Specular paths against a ray tracer's, and against closed forms."""

import numpy as np
import pytest

from twin.node.room import RoomSection, surfaces
from twin.physics import Band
from twin.physics.delay_grid import DelayGrid
from twin.physics.paths import BODY_RADIUS_M, DEEPEST_SHADOW, Mirrors, shadow
from twin.physics.propagation import free_space
from twin.physics.reflection import fresnel, permittivity

C = 299_792_458
WAVELENGTH_M = C / 120e9


def trace(start, end, **room):
    """The lengths, coefficients and corners of the paths that exist."""
    section = RoomSection(**room)
    start, end = np.array([start], float), np.array([end], float)
    paths = Mirrors(surfaces(section, WAVELENGTH_M), section.order).trace(start, end)
    there = paths.coefficients[0] != 0
    lengths_m = np.linalg.norm(paths.images_m[0] - start, axis=1)
    assert np.linalg.norm(paths.sources_m[0] - end, axis=1) == pytest.approx(lengths_m)
    return lengths_m[there], paths.coefficients[0, there], paths.corners_m[0, there]


def test_all_63_paths_are_those_of_sionna(shared):
    data = np.load(shared / "data/rooms/sionna_room_120ghz.npz")
    tx, rx, size = (data[name].astype(float) for name in ("tx", "rx", "room"))
    lengths_m, coefficients, _ = trace([0, 0, 0], rx - tx, box_m=np.c_[-tx, size - tx].tolist(), order=3)
    assert len(lengths_m) == len(data["tau"]) == 63
    ours, theirs = lengths_m.argsort(), data["tau"].argsort()
    assert lengths_m[ours] == pytest.approx(C * data["tau"][theirs].astype(float), abs=1e-5)
    ratios = (coefficients * abs(free_space(lengths_m, WAVELENGTH_M)))[ours] / data["a"][theirs]
    assert abs(20 * np.log10(abs(ratios))).max() < 0.02
    assert abs(np.angle(ratios, deg=True)).max() < 0.05


@pytest.mark.parametrize(("order", "count"), [(0, 1), (1, 7), (2, 25), (3, 63)])
@pytest.mark.parametrize("end", [[1.1, 2.3, 0.4], [0.5, 0, 0], [0, 0, 1]])
def test_a_box_has_each_image_once_even_where_a_path_meets_an_edge(order, count, end):
    lengths_m, coefficients, corners_m = trace([0, 0, 0], end, order=order, material=-0.5)
    assert len(lengths_m) == count
    assert np.linalg.norm(np.diff(corners_m, axis=1), axis=2).sum(1) == pytest.approx(lengths_m)
    assert np.log2(abs(coefficients)) == pytest.approx(np.log2(abs(coefficients)).round(), abs=1e-6)


def test_a_floor_has_a_brewster_angle_and_a_conductor_keeps_a_vertical_field():
    te, tm = fresnel(np.array(4 + 0j), np.array([1, np.cos(np.arctan(2)), 0]))
    assert te == pytest.approx([-1 / 3, -0.6, -1])
    assert tm == pytest.approx([-1 / 3, 0, 1])
    assert trace([0, 0, 0], [0, 3, 0], material=0, floor=-1)[1] == pytest.approx([1, 1])
    assert trace([0, 0, 0], [0, 3, 0], material=0, left=-1)[1] == pytest.approx([1, -1])


def test_a_reflector_mirrors_within_its_edges_and_hides_what_is_behind_it():
    board = {"material": 0, "reflectors": [{"centre_m": [1, 2, 0], "size_m": [1, 1], "facing_deg": 180}]}
    lengths_m, _, corners_m = trace([0, 0, 0], [0, 4, 0], **board)
    assert lengths_m == pytest.approx([4, 20**0.5])
    assert corners_m[1, 1] == pytest.approx([1, 2, 0])
    assert trace([0, 0, 0], [0, 6, 0], **board)[0] == pytest.approx([6])
    assert len(trace([0, 0, 0], [2, 4, 0], **board)[0]) == 0


def test_a_material_is_refused_outside_its_range():
    assert permittivity("concrete", 120e9) == pytest.approx(5.17 - 0.401j, abs=1e-3)
    with pytest.raises(ValueError, match="from 1 to 100 GHz, and the carrier is 120"):
        permittivity("metal", 120e9)


def test_a_shadow_is_deep_behind_a_body_half_at_its_edge_and_absent_beside_or_above_it():
    def passed(*head_m):
        return shadow(np.array([[0.0, 0, 0], [0, 4, 0]]), np.array([head_m]), WAVELENGTH_M)

    assert passed(0, 2, 0.7) == pytest.approx(DEEPEST_SHADOW)
    assert passed(BODY_RADIUS_M, 2, 0.7) == passed(0, 2, 0) == pytest.approx(0.5, abs=0.03)
    assert passed(0.25, 2, 0.7) == passed(0, 2, -0.1) == passed(0, 4.5, 0.7) == 1


@pytest.mark.parametrize("tones", [1, 2, 15, 128])
def test_the_delay_grid_gives_each_paths_phase_on_each_tone(tones):
    band, delays_s = Band(tones, 7.68e6 * (tones > 1)), np.random.default_rng(0).uniform(0, 3e-7, 50)
    grid, offsets_hz = DelayGrid(band), band.offsets_hz - band.offsets_hz[tones // 2]
    got = grid.spectrum(grid.spreading(delays_s) @ np.eye(50, dtype=np.complex64), np.ones(tones))
    assert got == pytest.approx(np.exp(-2j * np.pi * np.outer(delays_s, offsets_hz)), abs=5e-3)
