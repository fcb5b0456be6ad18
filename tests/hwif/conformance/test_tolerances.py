"""What `conform` hears is compared with the `Tolerances`, and declaring what it says makes it pass."""

import re
from dataclasses import replace

import numpy as np
import pytest

import hwif
from hwif.conformance import conform
from tests.hwif.drivers.rig import Variant, failures
from tests.hwif.kit import Kit
from tests.independent import Independent, straight
from tests.independent_room import Furnished

NARROW = {"max_subcarriers": 1}
CHECKS = ["si_estimate", "tolerances"]


class Flawed(Independent):
    """`tx` and `rx` are the chains' gains, and `si` changes H_SI."""

    def __init__(self, tx=(1, 1), rx=(1, 1), si=lambda h: h, **options):
        super().__init__(straight([1, 2, 1], [0.3, 0, 0]), elements=16, **NARROW | options)
        self.tx_gains, self.rx_gains, self.change = np.array(tx), np.array(rx, np.complex64), si

    def start(self, frame, clock):
        first = super().start(frame, clock)
        self.si = self.change(self.si)
        return first

    def load(self, beams):
        super().load(replace(beams, precoder=beams.precoder * self.tx_gains))
        self.beams = beams

    def block(self):
        block = super().block()
        return replace(block, samples=(block.samples.T * self.rx_gains).T)


def scattered(variance):
    errors = np.random.default_rng(0).normal(0, (variance / 2) ** 0.5, (32, 32, 2)) @ [1, 1j]
    return lambda h: h * (1 + errors)


def turned(degrees):
    return 1, np.exp(1j * np.radians(degrees))


def twin(architecture="fcps", seed=1, **faults):
    node = {"elements_per_chain": 16, "architecture": architecture}
    return lambda **declared: Variant(node, faults, seed, clocks=("lockstep",), **declared)


def flawed(**faults):
    return lambda **declared: Flawed(**faults, **declared)


def narrow(make):
    return lambda **declared: make(**NARROW | declared)


@pytest.mark.parametrize(
    ("make", "field", "said"),
    [
        (flawed(si=scattered(0.01)), "si_variance", r"free space by a variance of .* \(-(19|20|21) dB\)"),
        (flawed(si=scattered(1e-3)), "si_variance", r"\(-(29|30|31) dB\)"),
        (flawed(si=scattered(1), architecture="pcm"), "si_variance", "order of the elements"),
        (flawed(si=lambda h: h * 2), "si_variance", r"\+6\.0 dB from free space"),
        (narrow(twin(si_error_db=-20)), "si_variance", r"si_estimate\(\) .*\(-(19|20|21) dB\)"),
        (narrow(lambda **d: Kit(si_error=0.01, **d)), "si_variance", r"\(-(19|20|21) dB\)"),
        (flawed(rx=turned(3)), "chain_variance", r"RX chain 1 is \+(2\.[89]|3\.[012])°"),
        (flawed(rx=turned(3), architecture="pcm"), "chain_variance", r"RX chain 1 is \+(2\.[789]|3\.[0-3])°"),
        (flawed(tx=turned(-3)), "chain_variance", r"TX chain 1 is -(2\.[789]|3\.[0-3])°"),
        (flawed(tx=turned(-10), max_slots=1), "chain_variance", r"TX chain 1 is -(9|10)\.\d°"),
        (flawed(rx=(1, 10**0.05)), "chain_variance", r"\+1\.0 dB from chain 0"),
        (flawed(tx=turned(170), rx=turned(-100)), "chain_variance", r"chain_variance = 2\."),
        (
            narrow(twin(image_db=-35, dc_offset_dbm=-70)),
            "nonlinear",
            "offset of -70 dBm .* image of -3[456] dB",
        ),
        (twin(ripple_db=0.3), "ripple_variance", "vary over the tones"),
        (flawed(delay_s=3e-9, max_subcarriers=32), "chain_delay_s", "chain_delay_s = 3e-09"),
    ],
)
def test_an_undeclared_error_is_named_with_the_value_that_makes_it_pass(make, field, said):
    detail = " ".join(failures(make(tolerances=hwif.Tolerances()), checks=CHECKS).values())
    assert re.search(said, detail), detail
    assert detail.endswith("Then run fdtwin calibrate.")
    ((name, value),) = re.findall(r"(?:eclare|state it in) Tolerances\.(\w+) = (True|[\d.e+-]*\d)", detail)
    assert name == field
    declared = hwif.Tolerances(**{name: True if value == "True" else float(value)})
    assert not failures(make(tolerances=declared), checks=CHECKS)


def test_chains_are_compared_where_nothing_is_known_of_the_si():
    front_end = Flawed(rx=turned(3), si=scattered(10), tolerances=hwif.Tolerances(si_variance=10.0))
    assert re.match(r"RX chain 1 is \+(2\.9|3\.[01])°", failures(front_end, checks=CHECKS)["tolerances"])


def test_a_declaration_that_is_far_too_small_fails():
    sheet = hwif.Tolerances(si_variance=1e-3, chain_variance=3e-4)
    detail = failures(Flawed(rx=turned(30), si=scattered(0.1), tolerances=sheet), checks=CHECKS)["tolerances"]
    assert "against 0.001 declared" in detail
    assert "against 0.0003 declared" in detail


def test_compression_is_heard():
    front_end = twin(saturation_dbm=-10)(tolerances=hwif.Tolerances(), **NARROW)
    assert "gain that falls" in failures(front_end, checks=["tolerances"])["tolerances"]


def test_walls_must_be_declared():
    results = list(conform(Furnished(elements=16, tolerances=hwif.Tolerances()), checks=["tolerances"]))
    assert ["Tolerances.clutter = True" in result.detail for result in results] == [True, True]
    assert not failures(Furnished(elements=16), checks=["tolerances"])


def test_a_wide_band_tells_an_error_of_the_si_from_a_declared_room():
    front_end = twin(si_error_db=-20)(tolerances=hwif.Tolerances(clutter=True))
    one, wide = conform(front_end, checks=["tolerances"])
    assert (one.outcome, wide.outcome) == ("passed", "failed")
    assert "si_variance" in wide.detail


@pytest.mark.parametrize("architecture", ["fcps", "pcps", "pcm", "fda"])
def test_a_twin_with_declared_chains_of_any_phase_passes(architecture):
    front_end = twin(architecture, preset="d-band", chain_phase_deg=180, chain_gain_db=1)(**NARROW)
    assert not failures(front_end, checks=CHECKS)
