"""Small set-ups that the sensing and control tests share."""

import numpy as np

from twin.node import Body, Scene, Waypoints
from twin.node.motion import at_rest

UE = np.array([-1.5, 5.0, 1.0])
START = np.array([1.2, 2.6, 1.0])


def line(start=START, velocity=(0, 0, 0), rcs_dbsm=-20):
    start = np.array(start, float)
    return Body(Waypoints(np.array([0, 10.0]), np.array([start, start + 10 * np.array(velocity)])), rcs_dbsm)


def scene(*targets, ue=UE):
    return Scene(ue if isinstance(ue, Body) else Body(at_rest(ue)), targets)


def drive(controller, blocks):
    updates = []
    while len(updates) < blocks:
        updates += controller.step()
    return updates


def error_m(update, body):
    """How far the nearest track is from a body."""
    truth = body.motion.at(np.array([update.block.time_s]))[0]
    return min((np.linalg.norm(track.position_m - truth) for track in update.tracks), default=np.inf)
