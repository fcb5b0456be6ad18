"""Each step of the designer against something independent of it."""

import numpy as np
import pymanopt
import pytest

from tests.design.rig import achieved
from twin.design import Options, Uncertainty
from twin.design.formulation.factorisation import best_drives, riemannian_fit, split
from twin.design.formulation.model import Model
from twin.design.formulation.network import Side
from twin.design.formulation.start import closed_form
from twin.design.paper import alternation, lowrank
from twin.design.paper.relaxation import rx_step, tx_step
from twin.design.verification import bounds_m, leakage_w, to_beams
from twin.physics import link, peb

ARCHITECTURES = ["fcps", "pcm", "pcps", "fda"]


def started(problem, **options):
    model = Model(problem, Options(**options))
    return model, model(model.network.pack(closed_form(model, np.random.default_rng(1))))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("hard", [False, True], ids=["ideal", "errors"])
def test_the_model_has_the_physics_values_and_exact_gradients(pose, architecture, hard):
    keys = {"uncertainty": Uncertainty(0.01, 0.02, 0.02, 1e-9), "antenna_noise_dbm": -84, "phase_bits": 16}
    problem = pose(
        [(1, 2, 1), (0, 3, 1)],
        architecture=architecture,
        tx_chains=3,
        elements_per_chain=12,
        ue_reflectivity=1e4,
        pareto_ends=((12, 3.0), (8, 0.1)),
        **keys if hard else {},
    )
    model, point = started(problem, full_problem=hard, objective="pareto" if hard else "isac")
    beams = to_beams(model, point.applied.setting)
    radiated = problem.radio.tx.panel.radiate(beams.tx, beams.precoder)
    assert point.peb_m == pytest.approx(bounds_m(problem, radiated, beams.rx).max(), rel=2e-3)
    ceiling = np.sqrt(leakage_w(problem, model.options, beams)[0] / problem.max_si_w)
    ratio = np.exp(point.excess[1:5]) / ceiling
    assert ((ratio > 0.999) & (ratio < (1.1 if hard else 1.001))).all()

    rng = np.random.default_rng(0)
    multipliers = rng.random(len(point.excess))
    gradient = point.applied.pullback(*point.gradient(1.0, multipliers))
    for part in model.network.parts:
        step = np.zeros(len(gradient))
        step[part] = 1e-6 * rng.standard_normal(len(step[part]))
        ahead, behind = (
            multipliers @ p.excess - p.rate for p in map(model, point.vector + np.outer([1, -1], step))
        )
        assert (ahead - behind) / 2 == pytest.approx(gradient @ step, rel=2e-3, abs=1e-12)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_relaxations_have_the_physics_peb_and_si(pose, architecture):
    problem = pose(architecture=architecture, elements_per_chain=8)
    model, point = started(problem)
    radiated = point.applied.radiated[:1].repeat(4, 0)
    weights = point.applied.weights
    combiner = np.tile(np.eye(16), (4, 1, 1)) if weights is None else weights.swapaxes(1, 2)
    bound_m = peb(problem.radio, radiated, combiner, problem.points_m, problem.reflectivity, 200)[0]
    si = link.power(link.self_interference(problem.si_channel, radiated, combiner)).mean() / problem.max_si_w
    roots = radiated[:1, :, None] / np.sqrt(problem.max_power_w)
    assert achieved(tx_step(model, weights), roots) == pytest.approx((bound_m, si), rel=1e-4)
    if architecture == "fcps":
        roots = weights.reshape(8, 16).T[None] / np.sqrt(4 * 2 * 16)
    elif weights is not None:
        arms = np.exp(1j * point.applied.setting.rx_phases).reshape(4, 2, 8)
        roots = np.concatenate([arms, np.ones((4, 2, 1))], -1).transpose(1, 2, 0) / 2
    if weights is not None:
        assert achieved(rx_step(model, radiated), roots) == pytest.approx((bound_m, si), rel=1e-4)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("si_dbm", [-30, -55])
def test_the_fast_tx_step_reaches_the_reference_optimum(pose, architecture, si_dbm):
    model, point = started(
        pose((0.5, 1, 0.4), si_dbm=si_dbm, architecture=architecture, elements_per_chain=8)
    )
    step = tx_step(model, point.applied.weights)
    assert step.reduced()[1].shape[1] < 12
    least_m = [achieved(step, alternation.solve(step, solver))[0] for solver in ("fast", "reference")]
    assert least_m[0] == pytest.approx(least_m[1], rel=1e-3)
    roots = [alternation.solve(step, solver, 2 * least_m[1]) for solver in ("fast", "reference")]
    fast, reference = (link.power(step.downlink @ each[0]).sum() for each in roots)
    assert fast == pytest.approx(reference, rel=1e-4)


@pytest.mark.parametrize("architecture", ARCHITECTURES[:3])
@pytest.mark.parametrize(("si_dbm", "points"), [(-30, 1), (-55, 1), (-50, 2)])
def test_the_fast_rx_step_reaches_the_reference_optimum(pose, architecture, si_dbm, points):
    places = [(0.5, 1, 0.4), (-0.3, 1, 0.6)][:points]
    model, point = started(pose(places, si_dbm=si_dbm, architecture=architecture, elements_per_chain=8))
    step = rx_step(model, point.applied.radiated)
    fast_m, si = achieved(
        step, lowrank.solve(step) if step.unit_diagonal else alternation.solve(step, "fast")
    )
    assert fast_m == pytest.approx(achieved(step, alternation.solve(step, "reference"))[0], rel=3e-3)
    assert si < 1.01


def test_the_riemannian_step_agrees_with_pymanopt():
    rng = np.random.default_rng(0)
    # Some elements want more than the two chains can give, so the optimum is not zero.
    wanted, precoder = rng.standard_normal(48).view(complex), np.array([0.6 + 0.2j, -0.3 + 0.4j])
    start, matrix = np.exp(2j * np.pi * rng.random(48)), np.kron(precoder, np.eye(24))
    manifold = pymanopt.manifolds.ComplexCircle(48)

    @pymanopt.function.numpy(manifold)
    def cost(w):
        return np.linalg.norm(wanted - matrix @ w) ** 2

    @pymanopt.function.numpy(manifold)
    def gradient(w):
        return 2 * matrix.conj().T @ (matrix @ w - wanted)

    optimiser = pymanopt.optimizers.ConjugateGradient(beta_rule="PolakRibiere", verbosity=0)
    theirs = optimiser.run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=start)
    ours = riemannian_fit(start.reshape(1, 2, 24), precoder[:, None], wanted[None], 500).ravel()
    np.testing.assert_allclose(np.abs(ours), 1)
    assert cost(ours) == pytest.approx(theirs.cost, rel=1e-6)
    np.testing.assert_allclose(matrix @ ours, matrix @ theirs.point, atol=1e-3)


@pytest.mark.parametrize("chains", [2, 3])
def test_ideal_shifters_on_two_or_more_chains_radiate_anything(pose, chains):
    panel = pose(tx_chains=chains, elements_per_chain=8).radio.tx.panel
    wanted = np.random.default_rng(0).standard_normal((4, 2 * panel.elements)).view(complex)
    phases, precoder = split(Side(panel, chains), wanted)
    np.testing.assert_allclose(panel.radiate(panel.gains(phases.swapaxes(1, 2)), precoder), wanted)


@pytest.mark.parametrize(("architecture", "span"), [("pcm", 360), ("pcm", 180), ("pcps", 180)])
def test_the_rate_bound_is_that_of_an_exhaustive_search(pose, architecture, span):
    problem = pose(architecture=architecture, phase_range_deg=span, tx_chains=1, elements_per_chain=3)
    panel, axis = problem.radio.tx.panel, np.radians(np.linspace(-span / 2, span / 2, 60))
    gains = panel.gains(np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3, 1))[..., 0]
    best = (np.abs(gains @ problem.downlink) ** 2 / (link.power(gains) + 1e-30)).max()
    found = best_drives(Side(panel, 1), problem.downlink.conj(), zooms=4)[1].sum()
    assert 0.998 < found / best < 1.01
