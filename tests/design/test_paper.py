"""Where the paper cannot be followed as printed. docs/model.md names these tests."""

import numpy as np
import pytest

from tests.design.rig import achieved
from twin.design import Options, design, redesign
from twin.design.formulation.model import Model
from twin.design.formulation.start import closed_form
from twin.design.paper import alternation
from twin.design.paper.relaxation import rx_step, tx_step
from twin.design.verification import leakage_w, to_beams
from twin.errors import InputError
from twin.physics import fisher, link, peb, reflectivity
from twin.physics.geometry import to_cartesian, to_spherical


@pytest.fixture
def small(pose):
    """A model of 16 elements a panel, and its starting beams."""

    def build(**keys):
        model = Model(pose((0.5, 1, 0.4), peb=0.02, elements_per_chain=8, **keys), Options())
        return model, model(model.network.pack(closed_form(model, np.random.default_rng(0)))).applied

    return build


def test_one_slot_of_two_chains_is_refused(pose):
    with pytest.raises(InputError, match=r"4 real numbers for 5 unknowns.*at least 2"):
        design(pose(slots=1))
    assert design(pose(slots=1, rx_chains=4, elements_per_chain=32, peb=0.5)).peb_met


def test_a_peb_over_range_and_angles_hides_the_error_across_the_beam(small):
    model, beams = small()
    problem = model.problem
    arguments = (
        beams.radiated,
        beams.weights.swapaxes(1, 2),
        problem.points_m[0],
        problem.reflectivity[0],
        200,
    )
    bound = np.linalg.inv(fisher.position_information(problem.radio, *arguments))
    place = np.array(to_spherical(problem.points_m[0]))
    slopes = np.array(
        [(to_cartesian(*place + d) - to_cartesian(*place - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    )
    variances = np.diag(np.linalg.inv(slopes.T) @ bound @ np.linalg.inv(slopes))
    # An angle becomes a length only when multiplied by its radius.
    radii = np.array([1, place[0], place[0] * np.sin(place[1])])
    assert variances @ radii**2 == pytest.approx(peb(problem.radio, *arguments) ** 2, rel=1e-6)
    assert variances[1:].sum() != pytest.approx((variances * radii**2)[1:].sum(), rel=0.05)


def test_the_trace_is_limited_to_the_square_of_the_peb_limit(small):
    model, beams = small()
    step = tx_step(model, beams.weights)
    assert achieved(step, alternation.solve(step, "fast", 0.02))[0] == pytest.approx(0.02, rel=1e-4)


def test_only_a_trace_limit_bounds_the_fcps_combiner(small):
    model, beams = small()
    step = rx_step(model, beams.radiated)
    roots = alternation.solve(step, "fast")
    assert link.power(roots).sum() == pytest.approx(1, rel=1e-4)
    nulled = roots - np.linalg.pinv(step.leakage) @ step.leakage @ roots
    (bound_m, _), (louder_m, si) = achieved(step, nulled), achieved(step, 1000 * nulled)
    assert louder_m == pytest.approx(bound_m / 1000)
    assert si < 1e-6


def test_the_relaxation_is_not_tight_and_the_slots_realise_its_rank(small):
    model, beams = small()
    step = tx_step(model, beams.weights)
    roots = alternation.solve(step, "fast", 0.02)[0]
    assert achieved(step, roots[None, :, :1])[0] > 0.03
    slots = alternation.spread_over_slots(roots, 4)
    np.testing.assert_allclose(slots.T @ slots.conj() / 4, roots @ roots.conj().T, atol=1e-5)
    gains = np.abs(slots @ step.downlink[0]) ** 2
    assert gains.min() > 0.5 * gains.mean()


def test_projection_alone_breaks_the_limits_and_refinement_mends_them(pose, audit):
    problem = pose((1.46, 3.58, 0.33), peb=0.027, si_dbm=-45, architecture="pcm")
    options = Options(max_alternations=2, starts=1)
    model = Model(problem, options)
    *_, projected = alternation.alternate(model, "fast", np.random.default_rng(0))
    assert leakage_w(problem, options, to_beams(model, projected))[0].max() > 2 * problem.max_si_w
    plain, refined = design(problem, options, refine=False), design(problem, options)
    audit(problem, plain)
    assert not plain.peb_met
    assert refined.peb_met
    assert refined.rate_bps_hz > plain.rate_bps_hz + 0.5


def test_half_a_circle_of_phases_is_kept_to_and_costs_rate(pose):
    whole, half = (redesign(pose(architecture="pcps", phase_range_deg=span), None) for span in (360, 180))
    assert np.abs(np.angle(whole.beams.tx)).max() > 3
    assert max(np.abs(np.angle(gains)).max() for gains in (half.beams.tx, half.beams.rx)) <= np.pi / 2 + 1e-12
    assert half.rate_bps_hz < whole.rate_bps_hz - 0.3


def test_the_lifted_lorentzian_form_needs_the_channel_in_its_border(small):
    model, beams = small(architecture="pcm")
    problem, radiated = model.problem, beams.radiated[:1].repeat(4, 0)
    b = (problem.radio.rx.panel.feed * (problem.si_channel @ radiated[0]))[:8] / np.sqrt(problem.max_si_w)
    a, ones = np.outer(b.conj(), b), np.ones((8, 1))
    corrected = np.block([[a, 1j * a @ ones], [(1j * a @ ones).conj().T, ones.T @ a @ ones]]) / 4
    printed = np.block([[a, 1j * ones], [-1j * ones.T, np.ones((1, 1))]])
    rows = rx_step(model, radiated).leakage[0]
    np.testing.assert_allclose(rows.conj().T @ rows, corrected, atol=1e-9)
    x = np.append(np.exp(1j * np.arange(8) ** 2), 1)
    si = abs(b @ (1j + x[:8]) / 2) ** 2
    assert x.conj() @ corrected @ x == pytest.approx(si)
    assert x.conj() @ printed @ x != pytest.approx(si, rel=0.5)


def test_the_three_misprints(small):
    model, beams = small(architecture="pcm")
    problem, feed = model.problem, np.diag(model.problem.radio.tx.panel.feed)
    rows, f = beams.weights[0] @ problem.si_channel, beams.radiated[0]
    si, whole = link.power(rows @ f), np.outer(f, f.conj())
    before_feed = np.linalg.inv(feed) @ whole @ np.linalg.inv(feed).conj()

    def trace(first, covariance):
        return np.trace(first @ rows.conj().T @ rows @ feed @ covariance) / si

    assert trace(feed.conj().T, before_feed) == pytest.approx(1)
    assert trace(feed, before_feed) != pytest.approx(1, rel=0.1)
    assert trace(feed.conj().T, whole) != pytest.approx(1, rel=0.1)
    w, v = beams.tx_weights[0].T, beams.setting.precoder[0][:, None]
    np.testing.assert_allclose(np.kron(v.T, np.eye(16)) @ w.ravel("F"), (w @ v)[:, 0])
    assert np.kron(v, np.eye(16)).shape[1] != w.size


def test_a_unit_reflectivity_is_too_faint_to_locate(pose):
    place = to_cartesian(5, np.radians(30), np.radians(60))
    problem = pose(place, place, beta=1, architecture="fda")
    assert reflectivity(-63, problem.radio.wavelength_m) == pytest.approx(1, abs=0.01)
    matched, best = (design(problem, Options(objective=end, starts=1)).peb_m for end in ("rate", "peb"))
    assert matched == pytest.approx(128, rel=0.05)
    assert best == pytest.approx(7.5, rel=0.05)
