import numpy as np
import pytest

from hwif import Capabilities, Frame, check_beams
from twin.design import Problem
from twin.node import NodeSection
from twin.physics import fisher, from_dbm, link, reflectivity
from twin.physics.band import Band


def _pose(points=(1.2, 2.6, 1.0), ue=(-1.5, 5, 1), peb=0.0085, si_dbm=-30, power_dbm=24, beta=None, **keys):
    """A problem from keys of `[node]` and of `Problem`."""
    node = NodeSection(**{key: keys.pop(key) for key in list(keys) if key in NodeSection.model_fields})
    radio = node.radio().with_band(keys.pop("band", Band()))
    points, ue = np.atleast_2d(np.array(points, float)), np.array(ue, float)
    usual = reflectivity(-20, radio.wavelength_m)
    return Problem(
        radio,
        radio.si_channel(),
        radio.tx.steering(ue),
        points,
        np.full(len(points), beta or usual),
        from_dbm(power_dbm),
        from_dbm(si_dbm),
        peb,
        **{"ue_m": ue, "ue_reflectivity": usual} | keys,
    )


def _audit(problem, result):
    """Hold a design's beams against the hardware, the limits and its own claims, on the full matrices."""
    radio, beams, errors = problem.radio, result.beams, problem.uncertainty
    tx, rx = radio.tx.panel, radio.rx.panel
    hardware = Capabilities("audit", 120e9, 150e3, tx, rx, problem.max_power_w, radio.chain_noise_w)
    check_beams(hardware, Frame(slots=problem.slots), beams)
    assert np.abs(beams.tx - tx.nearest(beams.tx)).max() < 1e-12
    assert np.abs(beams.rx - rx.nearest(beams.rx)).max() < 1e-12
    radiated, combiner = (tx.matrix(beams.tx) @ beams.precoder[..., None])[..., 0], rx.matrix(beams.rx)
    assert link.power(radiated).max() <= problem.max_power_w
    variances = errors.si_element_variance, errors.si_element_variance, errors.si_entry_variance
    ceiling = link.si_ceiling(
        link.self_interference(problem.si_channel, radiated, combiner),
        link.si_spread(problem.si_channel, radiated, combiner, *variances),
    )
    assert ceiling.max() <= result.si_w * (1 + 1e-7) <= problem.max_si_w
    rate = link.downlink_rate(problem.downlink, radiated, radio.ue_noise_w)
    assert result.rate_bps_hz == pytest.approx(rate)
    assert rate <= result.rate_bound_bps_hz + 1e-9
    information = fisher.position_information(
        radio,
        radiated,
        combiner,
        problem.points_m,
        problem.reflectivity,
        problem.symbols,
        errors.tx_variance,
        errors.rx_variance,
    )
    bound_m = fisher.error_bound(information).max()
    assert min(result.peb_m, 1e12) == pytest.approx(min(bound_m, 1e12), rel=1e-3)
    assert not result.peb_met or bound_m <= problem.max_peb_m * (1 + 1e-9)
    assert result.history[-1] == (result.rate_bps_hz, result.peb_m)
    return radiated, combiner


@pytest.fixture(scope="session")
def pose():
    return _pose


@pytest.fixture(scope="session")
def audit():
    return _audit
