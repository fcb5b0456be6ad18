import numpy as np
import pytest

from hwif import Frame
from tests.rig import START, UE
from twin.control.limits import within_limits
from twin.control.search_beams import SearchBeams
from twin.design import Uncertainty
from twin.node import NodeSection
from twin.node.modulation import draw_symbols, gaussian
from twin.physics import peb
from twin.physics.coupling import BandCoupling, Coupling
from twin.sensing import SensingSection, music
from twin.sensing.echo_model import Prior, echo_rows, stacked, suppressor, uncertain_rows
from twin.sensing.estimation.detector import Detector
from twin.sensing.estimation.grid import Grid
from twin.sensing.estimation.joint_fit import joint_fit
from twin.sensing.tracking.imm import ImmFilter
from twin.sensing.virtual_array import Snapshots, VirtualArray

FRAME, BETA = Frame(), 142.0
RADIO = NodeSection().radio()
COUPLING = BandCoupling(RADIO, Coupling(RADIO.si_channel()))
TIMES = (np.arange(200) - 99.5) / 150e3


def lit(points, rng, width=0.15):
    search = SearchBeams(RADIO, COUPLING, 4, rng)
    cloud = np.vstack([point + rng.uniform(-width, width, (12, 3)) * [3, 1, 1] for point in points])
    beams = search.beams(cloud, None, Uncertainty())
    return VirtualArray.of(RADIO, within_limits(beams, RADIO, COUPLING, Uncertainty(), 0.25, 1e-6, True))


def hear(array, echoes, rng, blocks=1):
    """Whitened snapshots of (position, Doppler) echoes, made sample by sample."""
    symbols = draw_symbols("qpsk", blocks * 200, rng).reshape(blocks, 200)
    channel = sum(
        BETA
        * RADIO.echo(array.radiated, array.combiner, point)[FRAME.slot_of_symbol].T
        * np.exp(1j * shift * TIMES)
        for point, shift in echoes
    )
    samples = (channel * symbols[:, None] + gaussian(rng, blocks, 2, 200)) * np.sqrt(RADIO.chain_noise_w)
    return Snapshots.match(array, FRAME, 150e3, samples, symbols)


def fixes(array, snapshots, doppler, spread=(0.03, 0.03, 0.03, 300)):
    states = np.tile(np.r_[START + 0.005, doppler], (len(snapshots.values), 1, 1))
    prior = Prior(states, np.diag(spread)[None] ** 2, np.zeros((1, 3)), np.array([1e3]))
    fit = joint_fit(array, snapshots, suppressor(np.zeros((1, 0, 80), complex)), prior)
    return *fit.without_prior(), fit


def test_fixes_reach_the_cramer_rao_bound():
    rng = np.random.default_rng(0)
    array = lit([START], rng)
    states, covariances, fit = fixes(array, hear(array, [(START, 2500)], rng, blocks=600), 2400)
    rmse = np.sqrt(((states[:, 0, :3] - START) ** 2).sum(-1).mean())
    bound = peb(RADIO, array.radiated, array.combiner * np.sqrt(RADIO.chain_noise_w), START, BETA, 200)
    assert rmse == pytest.approx(bound, rel=0.1)
    assert np.sqrt(np.trace(covariances[:, 0, :3, :3].mean(0))) == pytest.approx(bound, rel=0.03)
    assert states[:, 0, 3].mean() == pytest.approx(2500, abs=1)
    assert fit.misfit.mean() == pytest.approx(80 - 3, rel=0.03)


def test_ignoring_doppler_costs_many_times_the_bound():
    rng = np.random.default_rng(1)
    array = lit([START], rng)
    snapshots = hear(array, [(START, 2500)], rng, blocks=50)
    errors = [
        np.linalg.norm(fixes(array, snapshots, *guess)[0][:, 0, :3] - START, axis=-1).mean()
        for guess in ((2400,), (0, (0.03, 0.03, 0.03, 1e-3)))
    ]
    assert errors[1] > 4 * errors[0]


def test_two_chains_leave_music_no_noise_subspace_but_the_slots_do():
    rng = np.random.default_rng(2)
    array = lit([START, UE], rng)
    values = hear(array, [(START, 2500), (UE, 0)], rng).values[0]
    one_slot, virtual = values[:, 0], values.reshape(10, 8)
    assert (
        music.count_sources(np.linalg.svd(one_slot, compute_uv=False), one_slot.shape)
        == 2
        == one_slot.shape[1]
    )
    assert (
        music.count_sources(np.linalg.svd(virtual, compute_uv=False), virtual.shape) == 2 < virtual.shape[1]
    )


@pytest.mark.parametrize("doppler", [0, 400, -9000])
def test_a_target_is_located_beside_the_coherent_ue(doppler):
    detector, found = Detector(RADIO, SensingSection()), 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        array = lit([START, UE], rng)
        snapshots = hear(array, [(START, doppler), (UE, 0)], rng)
        rows = echo_rows(
            array.envelope(UE[None, None] + 0.003), snapshots, np.zeros((1, 1)), np.zeros((1, 3))
        )
        known = uncertain_rows(rows, np.diag([0.005, 0.005, 0.005, 30])[None] ** 2, np.array([3 * BETA]))
        hits = detector.locate(array, snapshots, stacked(known), 10.0).fixes
        found += any(np.linalg.norm(hit.position_m - START) < 0.25 for hit in hits)
    assert found >= 5


def test_two_targets_at_one_elevation_part_by_doppler():
    rng, other = np.random.default_rng(3), START * [-1, 1, 1]
    array = lit([START, other], rng)
    snapshots = hear(array, [(START, 1500), (other, -500)], rng)
    hits = Detector(RADIO, SensingSection()).locate(array, snapshots, np.zeros((1, 0, 80), complex)).fixes
    places = sorted((hit.position_m for hit in hits), key=lambda place: place[0])
    assert np.array(places) == pytest.approx(np.array([other, START]), abs=0.15)


def test_noise_raises_the_alarm_no_more_often_than_stated():
    rng, detector = np.random.default_rng(4), Detector(RADIO, SensingSection(false_alarm=0.02))
    noise = (Snapshots(gaussian(rng, 1, 10, 4, 2), None, None) for _ in range(8000))
    assert 0.008 < np.mean([detector.alarm(block, np.zeros((1, 0, 80), complex)) for block in noise]) <= 0.024


def test_the_grid_agrees_with_exact_steering():
    array, grid = lit([START], np.random.default_rng(5)), Grid(RADIO, SensingSection())
    chosen, coarse = grid.responses(array)
    near = np.argsort(np.linalg.norm(grid.points_m[chosen] - START, axis=-1))[:30]
    exact = RADIO.echo(array.radiated, array.combiner, grid.points_m[chosen[near]]).reshape(30, 8)
    cosines = (
        abs((exact.conj() * coarse[near]).sum(-1))
        / np.linalg.norm(exact, axis=1)
        / np.linalg.norm(coarse[near], axis=1)
    )
    assert np.median(cosines) > 0.98


def test_the_filter_averages_a_steady_body_and_follows_a_circle():
    rng = np.random.default_rng(6)
    # The fixes' own RMS error is 17 mm.
    for speed, allowed in ((0.0, 0.017 / 2), (2.0, 0.012)):
        times = np.arange(300) / 100
        path = 0.7 * np.c_[np.cos(speed / 0.7 * times), np.sin(speed / 0.7 * times), 0 * times]
        motion, errors = ImmFilter(0, path[0], 1e-4 * np.eye(3)), []
        for time, point in zip(times[1:], path[1:], strict=True):
            motion.predict(time)
            motion.update(np.eye(3, 6), point + rng.normal(scale=0.01, size=3), 1e-4 * np.eye(3))
            errors.append(np.linalg.norm(motion.state().position_m - point))
        assert np.sqrt(np.mean(np.square(errors[50:]))) < allowed
