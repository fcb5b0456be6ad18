"""What the controller claims when the echoes do not fit its model, and when it finds nothing."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Tolerances
from tests.independent import Independent, straight
from tests.independent_room import Furnished, Point, Walker
from tests.rig import drive, scene
from twin.control import Controller, Settings
from twin.node import NodeSection, Twin
from twin.scenario import play

NARROW = {"rate_hz": 150e3, "noise_w": 10**-11.4}
PATH = straight((0.8, 2.6, 0.9), (-0.2, 0.4, 0.05))
MISFIT = "do not fit point targets"


class Misaligned(Independent):
    """The second chain of each panel has a gain and a phase error, of which nothing is declared."""

    def __init__(self, *targets, error_deg, **keys):
        super().__init__(*targets, **keys)
        self.tx_gains, self.rx_gains = np.exp(
            np.radians(error_deg) * np.array([[0, 0.5 + 1j], [0, -0.5 + 1j]])
        )

    def load(self, beams):
        super().load(replace(beams, precoder=beams.precoder * self.tx_gains))
        self.beams = beams
        self.hearing, self.leak, self.resting = (
            self.hearing * self.rx_gains,
            self.leak * self.rx_gains[:, None, None],
            self.resting * self.rx_gains[:, None, None],
        )


class Run:
    def __init__(self, scenario, duration_s, front_end=None, **overrides):
        batches = []
        overrides |= {"duration_s": duration_s}
        self.report = play(scenario, overrides=overrides, connect=front_end, observer=batches.append)
        notices = [notice for batch in batches for notice in batch.notices]
        self.warnings = " ".join(notice.text for notice in notices if notice.warning)
        self.remarks = [notice.text for notice in notices if not notice.warning]
        self.blocks = [
            [
                (
                    np.linalg.norm(truth.values["targets_m"] - track.position_m, axis=1).min(),
                    np.trace(track.covariance) ** 0.5,
                )
                for track in update.tracks
            ]
            for batch in batches
            for update, truth in zip(batch.updates, batch.truths, strict=True)
        ]
        """Each track's error and deviation."""

    @property
    def confident_and_wrong(self):
        return np.mean([any(error > max(0.1, 4 * sigma) for error, sigma in block) for block in self.blocks])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Furnished(Point(PATH), **NARROW),
        lambda: Furnished(Walker([[0, -0.9, 2.2], [3, 1.5, 5]]), tolerances=Tolerances(), **NARROW),
        lambda: Misaligned(PATH, error_deg=3, **NARROW),
        lambda: Misaligned(PATH, error_deg=10, architecture="pcps", **NARROW),
        lambda: Misaligned(PATH, error_deg=30, **NARROW),
    ],
    ids=["walls", "person in an undeclared room", "3 degrees", "10 degrees", "30 degrees"],
)
def test_echoes_that_do_not_fit_give_a_warning_and_no_confident_error(make):
    run = Run("empty", 1.4, make())
    assert run.confident_and_wrong <= 0.05
    assert MISFIT in run.warnings


def test_a_clean_scene_keeps_its_sharp_track_and_gives_no_warning():
    run = Run("empty", 1.4, Independent(PATH, **NARROW))
    assert run.warnings == ""
    assert max(sigma for block in run.blocks[50:] for _, sigma in block) < 0.01


def test_a_track_stays_where_its_target_stopped():
    path = [[0, -0.5, 2.2, 1.2], [0.8, 0.24, 2.94, 1.2], [3, 0.24, 2.94, 1.2]]
    run = Run("d-band", 1.7, targets=[{"rcs_dbsm": 0, "waypoints": path}])
    assert max(error for block in run.blocks[90:] for error, _ in block) < 0.1
    assert MISFIT not in run.warnings


@pytest.mark.parametrize("name", ["empty", "clutter"])
def test_an_empty_room_gets_one_plain_notice(name):
    run = Run(name, 1.7)
    assert sum("faintest target" in text for text in run.remarks) == 1
    assert "Nothing has been found" not in run.warnings
    assert MISFIT not in run.warnings


def test_a_node_that_is_too_small_says_what_it_could_find_and_does_find_that():
    node = {"carrier_hz": 140e9, "tx_chains": 4, "rx_chains": 4, "elements_per_chain": 16}
    node |= {"element_spacing_wavelengths": 0.5, "panel_gap_m": 0.1, "architecture": "pcps"}
    warnings = Run("empty", 1.6, node=node).warnings
    faintest_dbsm = float(warnings.split("is about ")[1].split()[0])
    assert faintest_dbsm > -20
    target = {"rcs_dbsm": faintest_dbsm, "position_m": [1.0, 3.3, 1.4]}
    assert Run("empty", 1.0, node=node, targets=[target]).report.tracks == 1


def test_the_warning_ends_when_the_power_is_raised():
    with Controller(Twin(NodeSection(), scene()), Settings(), "lockstep") as loop:
        loop.configure(max_power_dbm=-20)
        drive(loop, 160)
        assert "faintest target" in loop.limits[0]
        loop.configure(max_power_dbm=24)
        drive(loop, 160)
        assert loop.limits == ()


def test_too_few_slots_are_named():
    assert "Raise frame.slots" in Run("empty", 1.6, **{"frame.slots": 2}).warnings


def test_an_si_far_from_its_model_is_named():
    class Leaky(Independent):
        def start(self, frame, clock):
            sequence = super().start(frame, clock)
            self.si *= 1 + 0.1 * self.rng.standard_normal(self.si.shape)
            return sequence

    assert "SI is far from its model" in Run("empty", 1.6, Leaky(elements=32, **NARROW)).warnings
