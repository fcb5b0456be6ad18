"""Every form of the steering vector, against the wave written out for one element at a time."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest

from twin.node import NodeSection
from twin.physics.steering import FresnelTable, WeightedEnvelope

POINTS_M = np.array([[1.2, 2.6, 1.0], [-0.4, 1.0, 0.1], [-2.0, 6.0, 3.0]])


@pytest.fixture(params=[(1.0, 0), (0.93, 0), (1.1, 2)], ids=["carrier", "shorter", "longer, with a pattern"])
def aperture(request):
    (stretch, exponent), base = request.param, NodeSection(elements_per_chain=64).radio().tx
    # Whatever an aperture has cached must not pass to its copy at another wavelength.
    base.relative_steering(POINTS_M)
    return replace(
        base,
        panel=replace(base.panel, pattern_exponent=exponent),
        wavelength_m=stretch * base.wavelength_m,
        absorption_per_m=0.01,
        element_gains=1 + 0.1 * np.random.default_rng(0).standard_normal(256).view(complex),
    )


def reference(aperture, point_m, carrier=True):
    values, q = [], aperture.panel.pattern_exponent
    start_m = 0 if carrier else math.dist(point_m, aperture.panel.positions_m.mean(0))
    for place_m, gain in zip(aperture.panel.positions_m, aperture.element_gains, strict=True):
        r = math.dist(point_m, place_m)
        pattern = 2 * (q + 1) * (point_m[1] / r) ** q if q else 1
        power = (aperture.wavelength_m / (4 * math.pi * r)) ** 2 * math.exp(-0.01 * r) * pattern
        values.append(gain * cmath.rect(math.sqrt(power), -math.tau * (r - start_m) / aperture.wavelength_m))
    return np.array(values)


def error(found, wanted):
    return (np.linalg.norm(found - wanted, axis=-1) / np.linalg.norm(wanted, axis=-1)).max()


def test_steering_and_relative_steering(aperture):
    assert error(aperture.steering(POINTS_M), [reference(aperture, p) for p in POINTS_M]) < 1e-10
    spreading = aperture.wavelength_m / (4 * np.pi * np.linalg.norm(POINTS_M - aperture.centre_m, axis=-1))
    wanted = [reference(aperture, p, carrier=False) for p in POINTS_M]
    assert error(aperture.relative_steering(POINTS_M) * spreading[:, None], wanted) < 1e-4


def test_envelopes_and_their_slopes(aperture):
    def at(point_m):
        return reference(aperture, point_m, carrier=False)

    wanted = np.array(
        [[at(p), *((at(p + d) - at(p - d)) / 2e-5 for d in 1e-5 * np.eye(3))] for p in POINTS_M]
    )
    assert error(aperture.envelope(POINTS_M), wanted) < 1e-5
    weights = np.random.default_rng(1).standard_normal((128, 12)).view(complex)
    assert (
        error(WeightedEnvelope(aperture, weights, np.zeros(1)).envelope(POINTS_M)[0], wanted @ weights) < 1e-4
    )


def test_refocusing_carries_a_matched_beam(aperture):
    old, new = (reference(aperture, p) for p in POINTS_M[:2])
    received = old.conj() * aperture.refocusing(*POINTS_M[:2]) * new
    assert np.abs(np.angle(received / received[0])).max() < 1e-9


def test_the_fresnel_table_keeps_each_phase_within_a_fifth_of_a_radian(aperture):
    found = FresnelTable(aperture, POINTS_M).outputs(np.eye(128, dtype=complex), aperture, np.arange(3))
    wanted = np.array([reference(aperture, p, carrier=False) for p in POINTS_M])
    assert np.abs(np.angle(found / wanted)).max() < 0.2


def test_so_does_its_transform_for_a_long_column():
    aperture = replace(NodeSection(elements_per_chain=256).radio().tx, element_gains=np.ones(512))
    points_m = POINTS_M * [2, 2, -2]
    found = FresnelTable(aperture, points_m).outputs(np.eye(512, dtype=complex), aperture, np.arange(3))
    wanted = np.array([reference(aperture, p, carrier=False) for p in points_m])
    assert np.abs(np.angle(found / wanted)).max() < 0.25
