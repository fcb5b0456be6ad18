"""A trajectory file is read once, and again only when it has changed."""

import os
import pickle

import numpy as np
import pytest

from twin.errors import InputError
from twin.scenario import load
from twin.scenario.bodies import BodySection, share_trajectories
from twin.scenario.trajectory import cache


@pytest.fixture
def reads(monkeypatch):
    paths, read = [], cache.read_trajectory
    monkeypatch.setattr(cache, "read_trajectory", lambda path, *rest: paths.append(path) or read(path, *rest))
    return paths


@pytest.fixture
def path(tmp_path):
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,0,3,1\n1,1,3,1\n")
    return tmp_path / "path.csv"


def start(body):
    return body.build("body").motion.at(np.zeros(1))[0].tolist()


def test_a_scenario_and_its_copy_for_another_process_read_once(path, reads):
    scenario = load("static", {"targets.0.trajectory": path})
    scenario.warnings()
    copy = pickle.loads(pickle.dumps(scenario))
    assert start(copy.targets[0]) == [0, 3, 1]
    assert reads == [path]


def test_what_was_read_has_no_part_in_equality(path):
    read, unread = BodySection(trajectory=path), BodySection(trajectory=path)
    start(read)
    assert (read, hash(read)) == (unread, hash(unread))


def test_bodies_share_a_reading_only_if_their_keys_agree(path, reads):
    earlier = BodySection(trajectory=path)
    start(earlier)
    moved = BodySection(trajectory=path, offset_m=(1, 0, 0))
    scaled = [BodySection(trajectory=path, length_unit="cm") for _ in range(2)]
    share_trajectories([moved, *scaled], [earlier])
    assert [start(body) for body in (moved, earlier, *scaled)] == [
        [1, 3, 1],
        [0, 3, 1],
        *[[0, 0.03, 0.01]] * 2,
    ]
    assert len(reads) == 2


def test_a_change_is_seen_even_with_the_same_size_and_date(path):
    body, before = BodySection(trajectory=path), path.stat()
    for y in range(4, 8):
        start(body)
        path.write_text(f"t,x,y,z\n0,0,{y},1\n1,1,3,1\n")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert start(body) == [0, y, 1]
    path.unlink()
    with pytest.raises(InputError, match="does not exist"):
        start(body)
