"""`conform` on wide frames: sound front ends pass, and each way to misplace the tones is caught."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import hwif
from hwif.conformance import CHECKS, conform
from hwif.conformance.suite import Suite
from tests.hwif.drivers.rig import Variant
from tests.hwif.fake import served
from tests.independent import C, Independent
from twin.cli.app import app

SI_DELAY_S = 0.5012 / C
UNKNOWN_DELAY = {"tolerances": hwif.Tolerances(chain_delay_s=2e-9)}


def independent(kind=Independent, **options):
    return kind(elements=16, **options)


def twin(kind=Variant, architecture="fcps", preset="ideal", seed=0):
    node = {"elements_per_chain": 16, "architecture": architecture}
    return kind(node, {"preset": preset}, seed, clocks=("lockstep",))


def altered(base, change, names=("samples", "symbols")):
    """A front end whose wide blocks pass through `change`."""

    class Broken(base):
        def read(self, max_blocks, timeout_s):
            return [
                replace(block, **{name: change(getattr(block, name)) for name in names})
                if block.symbols.ndim == 2
                else block
                for block in super().read(max_blocks, timeout_s)
            ]

    return Broken


def reversed_tones(array):
    return array[..., ::-1]


def fft_order(array):
    return np.fft.ifftshift(array, -1)


def two_swapped(array):
    return array[..., np.r_[0:3, 9, 4:9, 3, 10 : array.shape[-1]]]


class Advancing(Independent):
    """Right at the carrier, but every way turns the tones by exp(+j2πfτ)."""

    def leg(self, distance):
        return super().leg(distance)[::-1]


def wide_si(front_end, **options):
    (result,) = (r for r in conform(front_end, checks=["si_estimate"], **options) if r.subcarriers > 1)
    return result


class TestIndependent(Suite):
    @pytest.fixture
    def front_end(self):
        return independent(Independent)


@pytest.mark.parametrize(
    "options",
    [{}, {"architecture": "pcm"}, {"preset": "d-band"}, {"preset": "d-band", "architecture": "pcm"}],
)
def test_the_twin_passes_every_check_with_tones(options):
    results = [result for result in conform(twin(**options)) if result.subcarriers > 1]
    assert {result.outcome for result in results} == {"passed"}, results
    assert set(CHECKS) - {result.check for result in results} == {
        "capabilities",
        "life_cycle",
        "beam_refusals",
    }


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"architecture": "pcm"},
        {"max_bandwidth_hz": 1e8},
        # The whole band turns the SI by whole circles, so the FFT's order makes no jump.
        {"delay_s": 2e-9 - SI_DELAY_S, "tolerances": hwif.Tolerances(chain_delay_s=0.2e-9)},
        # The SI seems to come early, and then to take no time at all.
        {"delay_s": -2 * SI_DELAY_S, **UNKNOWN_DELAY},
        {"delay_s": -SI_DELAY_S, **UNKNOWN_DELAY},
    ],
)
def test_only_the_right_order_passes_whatever_the_delay(options):
    assert wide_si(independent(**options)).outcome == "passed"
    for change, said in ((reversed_tones, "reversed"), (fft_order, "FFT")):
        result = wide_si(independent(altered(Independent, change), **options))
        assert result.outcome == "failed"
        assert said in result.detail


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [reversed_tones, fft_order])
def test_a_wrong_order_is_caught_through_the_faults_of_d_band(change, seed):
    assert wide_si(twin(altered(Variant, change), preset="d-band", seed=seed)).outcome == "failed"


@pytest.mark.parametrize(
    ("kind", "options", "said"),
    [
        (Advancing, {}, "wrong sign"),
        (Advancing, UNKNOWN_DELAY, "wrong sign"),
        (altered(Independent, two_swapped), {}, "out of order"),
        (altered(Independent, reversed_tones, ["symbols"]), {}, "tones in one order"),
        (altered(Independent, fft_order, ["samples"]), {}, "tones in one order"),
        (altered(Independent, two_swapped, ["symbols"]), {}, "do not follow its symbols"),
        (Independent, {"delay_s": 3e-9}, "chain_delay_s"),
    ],
)
def test_a_fault_is_named(kind, options, said):
    result = wide_si(independent(kind, **options))
    assert result.outcome == "failed"
    assert said in result.detail


@pytest.mark.parametrize("kind", [Independent, Advancing])
def test_a_band_too_narrow_to_judge_is_said_to_be(kind):
    result = wide_si(independent(kind, max_bandwidth_hz=1e6))
    assert result.outcome == "skipped"
    assert "cannot tell" in result.detail


def test_a_driver_that_takes_any_band_or_drops_the_tones_fails():
    class Lax(Independent):
        def start(self, frame, clock):
            return super().start(replace(frame, spacing_hz=min(frame.spacing_hz, 1e6)), clock)

    class Narrow(Independent):
        def start(self, frame, clock):
            return super().start(replace(frame, subcarriers=1), clock)

    for kind, check, said in (
        (Lax, "frame_refusals", "max_bandwidth_hz"),
        (Narrow, "blocks", "(2, 200, 32)"),
    ):
        narrow, wide = conform(independent(kind), checks=[check])
        assert (narrow.outcome, wide.outcome) == ("passed", "failed")
        assert said in wide.detail


def test_the_command_takes_the_tones_to_try():
    with served(independent(altered(Independent, reversed_tones))) as server:
        result = CliRunner().invoke(app, ["conform", server.endpoint, "--tones", "16", "3e7"])
        assert result.exit_code == 1
        assert "16 tones: The SI has a delay of -1.67 ns" in result.output
        assert " 1 failed" in result.output
        result = CliRunner().invoke(app, ["conform", server.endpoint, "--tones", "512", "1e6"])
        assert result.exit_code == 2
        assert "--tones: 512 subcarriers" in result.output
