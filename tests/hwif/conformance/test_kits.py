"""`conform` on kits: a sound one passes with its own beams and within the SI limit."""

import numpy as np
import pytest
from typer.testing import CliRunner

import hwif
from hwif.conformance import conform
from tests.hwif.drivers.rig import failures
from tests.hwif.fake import served
from tests.hwif.kit import Kit, panel
from twin.cli.app import app

NARROW = {"max_subcarriers": 1}
BEAMS = np.arange(64)
FURNITURE = [(place, 0.1) for place in np.random.default_rng(1).uniform([-2, 1, -1], [2, 5, 1], (10, 3))]
ROOM = hwif.Tolerances(chain_variance=2.0, clutter=True)


@pytest.mark.parametrize(
    "options",
    [
        {"max_slots": 1000},
        {"max_slots": 1},
        NARROW | {"max_slots": 2, "tx": panel(8, 8, -0.08, tapered=True)},
        NARROW | {"rx": panel(4, 4, 0.08, azimuths=0)},
        NARROW | {"tx": panel(8, 8, -0.08, azimuths=1, elevations=1)},
        NARROW | {"echoes": [([0.3, 2, 0], 0.7)]},
        {"tx": panel(8, 8, -0.25), "rx": panel(8, 8, 0.25), "echoes": FURNITURE, "tolerances": ROOM},
    ],
    ids=["many slots", "one slot", "tapered", "one side", "one beam", "a person", "furniture"],
)
def test_a_sound_kit_passes_within_the_si_limit(options):
    # The kit refuses whatever is not one of its beams, which would fail a check.
    kit = Kit(**options)
    results = list(conform(kit))
    assert [(r.check, r.subcarriers) for r in results if r.outcome != "passed"] == [("si_estimate", 1)]
    assert 0 < kit.most_si_w <= 1e-6
    assert kit.most_power_w <= 1.001e-3


def test_the_si_limit_holds_where_the_si_is_far_above_its_model():
    kit = Kit(si_error=30.0, **NARROW)
    assert list(failures(kit, power_w=0.1, max_si_w=1e-8)) == ["tolerances"]
    assert 1e-9 < kit.most_si_w <= 1e-8


@pytest.mark.parametrize(
    ("orders", "options", "said"),
    [
        ({"tx": BEAMS[::-1]}, {}, "TX beams are in reverse order"),
        ({"rx": BEAMS[::-1]}, {"max_slots": 1}, "RX beams are in reverse order"),
        ({"tx": BEAMS[::-1]}, {"tolerances": ROOM}, "TX beams are in reverse order"),
        ({"tx": (BEAMS - 1) % 64, "rx": (BEAMS - 1) % 64}, {}, "TX and RX beams are one index lower"),
        ({"tx": BEAMS.reshape(16, 4).T.ravel()}, {}, "4 × 16 transposed"),
        ({"rx": np.random.default_rng(0).permutation(64)}, {}, "order of the elements and of the beams"),
    ],
)
def test_a_wrong_order_of_beams_is_named(orders, options, said):
    assert said in failures(Kit(orders=orders, **NARROW | options), checks=["tolerances"])["tolerances"]


@pytest.mark.parametrize("side", ["tx", "rx"])
def test_a_beam_index_that_never_arrives_is_found(side):
    kit = Kit(orders={side: 0 * BEAMS}, max_slots=1, **NARROW)
    assert f"hardly change with the {side} beam" in failures(kit, checks=["weights"])["weights"]


def test_a_kit_that_takes_any_phases_fails():
    class Lax(Kit):
        def set_beams(self, beams, at_block=0):
            # It checks only the gains' size, as for phase shifters.
            if beams.tx.shape[1] == 64 and np.allclose(abs(beams.tx), 1):
                beams = hwif.Beams(**vars(beams) | {"tx": self.declared.tx.nearest(beams.tx)})
            return super().set_beams(beams, at_block)

    assert "mix two beams" in failures(Lax(**NARROW), checks=["beam_refusals"])["beam_refusals"]


def test_the_command_checks_a_served_kit_under_the_limit_given():
    with served(kit := Kit(**NARROW)) as server:
        result = CliRunner().invoke(app, ["conform", server.endpoint, "--max-si-dbm", "-47"])
    assert (result.exit_code, "10 passed, 0 failed" in result.output) == (0, True), result.output
    assert kit.most_si_w <= 10**-7.7
