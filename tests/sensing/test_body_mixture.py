"""Sharing detections among people, on clouds that are drawn by hand."""

import numpy as np
import pytest

from twin.sensing.estimation.body_mixture import Bodies, share_out

ROOM = np.array([[[-3.0, 3.0], [-0.5, 7.0]]])


def shares(detections, people):
    """Both are rows of range, azimuth and range rate."""
    people = np.array(people, float)
    bodies = Bodies(people, np.full(people.shape, 1e-4), np.zeros((len(people), 2)), np.ones(len(people)))
    return share_out(np.array(detections, float), np.ones(len(detections)), bodies, ROOM)


def test_two_who_cross_at_one_place_are_told_apart_by_their_range_rates():
    people = [[3, 0, 1.2], [3, 0.02, -1.2]]
    assert shares(people, people).shares == pytest.approx(np.eye(2), abs=0.03)


def test_an_echo_that_trails_a_body_is_neither_its_own_nor_a_newcomer():
    sharing = shares([[3, 0, 0], [3.7, 0, 0]], [[3, 0, 0]])
    assert sharing.shares[0, 0] > 0.9
    assert sharing.shares[1, 0] < 0.05
    assert sharing.unexplained[1] < 0.05


def test_an_echo_by_the_far_wall_is_explained_and_one_beside_the_body_is_not():
    # Out by the direct way, 3 m, and back from the image, 11 m.
    sharing = shares([[3, 0, 0], [7, 0, 0], [3, 0.4, 0]], [[3, 0, 0]])
    assert sharing.unexplained[1] < 0.15
    assert sharing.unexplained[2] > 0.95


def test_a_cell_between_two_people_at_one_range_pulls_on_neither():
    people = [[3, -0.3, 0], [3, 0.3, 0]]
    sharing = shares([*people, [3, 0, 0]], people)
    assert sharing.shares[2].sum() < 0.05
    assert sharing.unexplained[2] < 0.05
