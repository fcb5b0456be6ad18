"""Whose id a newcomer gets."""

import numpy as np
import pytest

from twin.sensing.settings import SensingSection
from twin.sensing.tracking.imm import Kinematics
from twin.sensing.tracking.tracker import Target, Tracker


def at(position_m, spread_m):
    return Kinematics(0.0, np.array(position_m), spread_m**2 / 3 * np.eye(3))


@pytest.mark.parametrize(
    ("tables", "spread_m", "ids"), [(0, 0.1, [1]), (2, 0.01, [1]), (5, 0.1, [1]), (3, 0.01, [1, 2])]
)
def test_a_coasted_track_yields_its_id_until_it_is_proven_elsewhere(tables, spread_m, ids):
    tracker = Tracker(None, SensingSection(), 0.01)
    old = Target(at([1.2, 2.6, 1.5], 0.01), 1.0, 0.0, 0.0, tables={0, 1, 2})
    tracker.targets.append(old)
    tracker.review(0.0, None)
    old.motion = at([1.2, 2.6, 1.5], 0.12)
    tracker.review(0.5, None)

    old.motion, old.fixed_s = at([1.7, 2.1, 1.5], spread_m), 0.6
    for table in range(tables):
        old.seen_under(10 + table)
    tracker.targets.append(Target(at([1.2, 2.6, 1.0], 0.01), 1.0, 0.55, 0.6, tables={20, 21, 22}))
    tracker.review(0.6, None)
    assert [target.id for target in tracker.confirmed] == ids
    assert tracker.confirmed[-1].motion.mean[2] == 1.0
