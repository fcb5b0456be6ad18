"""The designer over many tones, against plain sums over every one of them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.design.rig import achieved
from twin.control.limits import within_limits
from twin.design import Options, Uncertainty, design, redesign, verify
from twin.design.baselines import snr_design, trace_redesign
from twin.design.formulation.model import Model
from twin.design.formulation.start import closed_form
from twin.design.paper import alternation, lowrank
from twin.design.paper.relaxation import rx_step, tx_step
from twin.design.verification import bounds_m, echo_snrs, leakage_w, to_beams
from twin.physics import link
from twin.physics.band import Band
from twin.physics.coupling import BandCoupling, Coupling

ARCHITECTURES = ["fcps", "pcm", "pcps", "fda"]
# The small panels of these tests squint over 8 GHz as the paper's does over one.
WIDE = Band(32, 250e6)
NR = Band(32, 30.72e6)
C = 299_792_458.0


def legs(radio, starts_m, ends_m, delays_s):
    """(tone, start, end), in free space at each tone's own wavelength, with the feeds' dispersion."""
    offsets_hz = radio.band.offsets_hz[:, None, None]
    wavelength_m = C / (C / radio.wavelength_m + offsets_hz)
    r = np.linalg.norm(starts_m[:, None] - ends_m, axis=-1)
    size = wavelength_m / (4 * np.pi * r) * np.exp(-radio.tx.absorption_per_m * r / 2)
    return size * np.exp(-2j * np.pi * (r / wavelength_m + offsets_hz * delays_s))


def feed_s(panel):
    return np.zeros(panel.elements) if panel.feed_delay_s is None else panel.feed_delay_s


def si_channels(radio):
    tx, rx = radio.tx.panel, radio.rx.panel
    return legs(radio, rx.positions_m, tx.positions_m, feed_s(rx)[:, None] + feed_s(tx))


def on_every_tone(problem, radiated, combiner):
    """The rate, each slot's SI, the first point's PEB and its SNR, and each slot's echo of the UE."""
    radio, tx, rx = problem.radio, problem.radio.tx.panel, problem.radio.rx.panel

    def sent(point_m):
        return legs(radio, point_m[None], tx.positions_m, feed_s(tx))[:, 0] @ radiated.T

    def echo(point_m):
        back = legs(radio, point_m[None], rx.positions_m, feed_s(rx))[:, 0]
        return sent(point_m)[..., None] * np.einsum("te,sec->tsc", back, combiner)

    rate = np.log2(1 + np.abs(sent(problem.ue_m)) ** 2 / radio.ue_noise_w).mean()
    si = np.einsum("tes,sec->tsc", si_channels(radio) @ radiated.T, combiner)
    point_m = problem.points_m[0]
    mean = echo(point_m).ravel()

    def turned(step_m):
        """β takes up any common phase, and without the carrier's the differences keep their digits."""
        moved = echo(point_m + step_m).ravel()
        return moved * np.exp(-1j * np.angle(np.vdot(mean, moved)))

    slopes = [(turned(step_m) - turned(-step_m)) / 2e-6 for step_m in 1e-6 * np.eye(3)]
    rows = np.array([*slopes, mean, 1j * mean])
    scale = problem.reflectivity[0] ** 2 * problem.symbols / problem.slots / radio.chain_noise_w
    peb_m = np.sqrt(np.linalg.inv(2 * scale * (rows.conj() @ rows.T).real)[:3, :3].trace())
    ue_w = link.power(problem.ue_reflectivity * echo(problem.ue_m)).mean(0)
    return rate, link.power(si).mean(0), peb_m, scale * link.power(mean), ue_w


def applied(problem, beams):
    return problem.radio.tx.panel.radiate(beams.tx, beams.precoder), problem.radio.rx.panel.matrix(beams.rx)


def audited(problem, result):
    rate, si_w, peb_m, *_ = on_every_tone(problem, *applied(problem, result.beams))
    assert result.rate_bps_hz == pytest.approx(rate, abs=1e-3)
    assert result.rate_bps_hz <= result.rate_bound_bps_hz
    assert result.si_w == pytest.approx(si_w.max(), rel=1e-5)
    assert si_w.max() <= problem.max_si_w
    assert result.peb_m == pytest.approx(peb_m, rel=1e-3)
    return result


def started(problem, **options):
    model = Model(problem, Options(**options))
    return model, model(model.network.pack(closed_form(model, np.random.default_rng(1))))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("hard", [False, True], ids=["ideal", "errors"])
def test_the_model_has_the_physics_values_and_exact_gradients(pose, architecture, hard):
    keys = {"uncertainty": Uncertainty(0.01, 0.02, 0.02, 1e-9), "antenna_noise_dbm": -84, "phase_bits": 16}
    problem = pose(
        [(1, 2, 1), (0, 3, 1)],
        band=WIDE,
        architecture=architecture,
        tx_chains=3,
        elements_per_chain=12,
        ue_reflectivity=1e4,
        min_echo_snr=1e3,
        **keys if hard else {},
    )
    model, point = started(problem, full_problem=hard)
    beams = to_beams(model, point.applied.setting)
    radiated, combiner = applied(problem, beams)
    assert point.rate / np.log(2) == pytest.approx(on_every_tone(problem, radiated, combiner)[0], abs=1e-3)
    assert point.peb_m == pytest.approx(bounds_m(problem, radiated, beams.rx).max(), rel=5e-3)
    assert 1e3 / np.exp(point.excess[-2:]) == pytest.approx(echo_snrs(problem, radiated, beams.rx), rel=5e-3)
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
def test_the_relaxations_have_the_bands_peb_and_si(pose, architecture):
    problem = pose(band=WIDE, architecture=architecture, elements_per_chain=8)
    model, point = started(problem)
    radiated, weights = point.applied.radiated[:1].repeat(4, 0), point.applied.weights
    combiner = np.tile(np.eye(16), (4, 1, 1)) if weights is None else weights.swapaxes(1, 2)
    _, si_w, bound_m, *_ = on_every_tone(problem, radiated, combiner)
    expected = pytest.approx((bound_m, si_w.mean() / problem.max_si_w), rel=1e-3)
    assert achieved(tx_step(model, weights), radiated[:1, :, None] / np.sqrt(problem.max_power_w)) == expected
    if architecture == "fcps":
        assert achieved(rx_step(model, radiated), weights.reshape(8, 16).T[None] / np.sqrt(128)) == expected
    elif weights is not None:
        arms = np.exp(1j * point.applied.setting.rx_phases).reshape(4, 2, 8)
        roots = np.concatenate([arms, np.ones((4, 2, 1))], -1).transpose(1, 2, 0) / 2
        assert achieved(rx_step(model, radiated), roots) == expected


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_the_fast_steps_reach_the_reference_optimum(pose, architecture):
    problem = pose((0.5, 1, 0.4), band=WIDE, si_dbm=-50, architecture=architecture, elements_per_chain=8)
    model, point = started(problem)
    step = tx_step(model, point.applied.weights)
    limit_m = 2 * achieved(step, alternation.solve(step, "fast"))[0]
    roots = [alternation.solve(step, solver, limit_m) for solver in ("fast", "reference")]
    fast, reference = (link.power(step.downlink @ each[0]).sum() for each in roots)
    assert fast == pytest.approx(reference, rel=1e-3)
    step = rx_step(model, point.applied.radiated)
    fast_m, si = achieved(
        step, lowrank.solve(step) if step.unit_diagonal else alternation.solve(step, "fast")
    )
    assert fast_m == pytest.approx(achieved(step, alternation.solve(step, "reference"))[0], rel=3e-3)
    assert si < 1.01


@pytest.mark.parametrize(
    ("architecture", "keys"),
    [("fcps", {"si_dbm": -70}), ("pcm", {"si_dbm": -60}), ("pcps", {"phase_bits": 5}), ("fda", {})],
)
def test_redesigns_keep_the_limits_on_every_tone_and_pass_the_live_check(pose, architecture, keys):
    problem = pose(band=NR, peb=0.002, architecture=architecture, **keys)
    result = None
    for _ in range(3):
        problem = replace(problem, points_m=problem.points_m + 0.01)
        result = redesign(problem, result)
    assert audited(problem, result).peb_met
    assert result.rate_bps_hz > result.rate_bound_bps_hz - (0.3 if architecture != "pcm" else 1.5)
    coupling = BandCoupling(problem.radio, Coupling(problem.si_channel))
    limits = problem.uncertainty, problem.max_power_w, problem.max_si_w
    passed = within_limits(result.beams, problem.radio, coupling, *limits)
    np.testing.assert_allclose(passed.precoder, result.beams.precoder, rtol=1e-6)


def test_a_null_at_the_carrier_alone_is_turned_down_and_a_wide_one_is_not(pose):
    problem = pose(band=NR, si_dbm=-90, peb=1.0)
    carrier = redesign(replace(problem, radio=problem.radio.with_band(Band())), None)
    assert on_every_tone(problem, *applied(problem, carrier.beams))[1].max() > 10 * problem.max_si_w
    checked, wide = (
        audited(problem, verify(problem, carrier.beams)),
        audited(problem, redesign(problem, None)),
    )
    assert wide.rate_bps_hz > checked.rate_bps_hz + 2


@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_the_whole_algorithm_and_the_baselines(pose, architecture):
    problem = pose((0.5, 1, 0.4), band=WIDE, peb=0.001, architecture=architecture, elements_per_chain=8)
    options = Options(max_alternations=1, starts=2, cold_evaluations=200)
    best = audited(problem, design(problem, options))
    assert best.peb_met
    for baseline in (snr_design(problem, options), trace_redesign(problem, None, options)):
        assert not audited(problem, baseline).better_than(best)


@pytest.mark.parametrize("architecture", ["fcps", "pcm", "fda"])
def test_a_floor_on_the_snr_brightens_an_echo_that_the_peb_limit_leaves_faint(pose, architecture):
    loose = pose((0.5, 1, 0.4), band=WIDE, architecture=architecture, elements_per_chain=32, peb=1.0, beta=1)
    faint = redesign(loose, None)
    floor = 10 * on_every_tone(loose, *applied(loose, faint.beams))[3]
    problem = replace(loose, min_echo_snr=floor)
    checked, bright = verify(problem, faint.beams), redesign(problem, redesign(problem, faint))
    assert checked.peb_met
    assert "snr" in checked.binding
    assert audited(problem, bright).better_than(checked)
    assert on_every_tone(problem, *applied(problem, bright.beams))[3] >= floor
    assert bright.rate_bps_hz > faint.rate_bps_hz - 0.5


def test_the_full_problem_counts_the_ues_echo_on_every_tone(pose):
    problem = pose(band=WIDE, architecture="pcm", elements_per_chain=16, ue_reflectivity=1e5, peb=0.1)
    result = redesign(problem, None, Options(full_problem=True, max_residual_dbm=-70))
    _, si_w, *_, ue_w = on_every_tone(problem, *applied(problem, result.beams))
    assert result.residual_w == pytest.approx(ue_w.max(), rel=1e-3)
    assert result.si_w == pytest.approx(((np.sqrt(si_w) + np.sqrt(ue_w)) ** 2).max(), rel=1e-3)
    assert "residual" in result.binding


def test_the_bands_couplings_are_kept_until_the_channel_or_the_band_changes(pose, monkeypatch):
    problem, made, build = pose(band=WIDE, elements_per_chain=16, peb=0.1), [], BandCoupling.__init__
    first = redesign(problem, None)
    monkeypatch.setattr(BandCoupling, "__init__", lambda *given: made.append(build(*given)))
    redesign(replace(problem, si_channel=problem.si_channel.copy()), first)
    assert not made
    narrower = replace(problem, radio=problem.radio.with_band(NR))
    audited(narrower, redesign(narrower, first))
    problem.si_channel[1:] *= 3
    assert redesign(problem, first).si_w <= problem.max_si_w
    assert len(made) >= 2


def test_a_saved_design_has_the_canceller_of_every_tone(pose, tmp_path):
    problem = pose(band=WIDE, architecture="pcm", elements_per_chain=16, peb=0.1)
    redesign(problem, None).save(tmp_path / "beams.npz", problem)
    with np.load(tmp_path / "beams.npz") as saved:
        combiner, w_tx = saved["w_rx"].conj().swapaxes(1, 2), saved["w_tx"]
        np.testing.assert_allclose(saved["d"], -combiner @ problem.si_channel @ w_tx)
        np.testing.assert_array_equal(saved["offsets_hz"], WIDE.offsets_hz)
        d = np.einsum("tn,snrc->tsrc", saved["d_to_tones"], saved["d_nodes"])
    np.testing.assert_allclose(d, -combiner @ si_channels(problem.radio)[:, None] @ w_tx, atol=1e-7)
