"""A tracker: one constant-velocity Kalman filter for each target."""

from dataclasses import replace
from itertools import count

import numpy as np

from twin.sensing import TrackState


class KalmanTracker:
    def __init__(self, setup):
        self.radio, self.settings = setup.radio, setup.settings
        self.noise = self.settings.parameters.get("process_noise", 0.1)  # In m²/s³.
        self.ids, self.tracks, self.time_s = count(1), [], 0.0

    def predict(self, time_s):
        dt, self.time_s = time_s - self.time_s, time_s
        move = np.kron([[1, dt], [0, 1]], np.eye(3))
        noise = self.noise * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(3))
        for track in self.tracks:
            track["x"], track["P"] = move @ track["x"], move @ track["P"] @ move.T + noise
        return [self.state(track) for track in self.tracks]

    def update(self, estimate):
        for fix in estimate.fixes:
            if fix.track == 0 and len(self.tracks) < self.settings.max_targets:
                x, P = np.r_[fix.position_m, 0, 0, 0], np.diag([0.1, 0.1, 0.1, 1, 1, 1]) ** 2
                self.tracks.append({"id": -next(self.ids), "x": x, "P": P, "tables": set()})
                fix = replace(fix, track=self.tracks[-1]["id"])
            for track in (track for track in self.tracks if track["id"] == fix.track):
                self.correct(track, fix)
                track["tables"].add(estimate.table)
        for track in self.tracks:
            if len(track["tables"]) >= 3:  # A sidelobe does not outlive its beam table.
                track["id"], track["tables"] = abs(track["id"]), set()
        life_s = {True: self.settings.coast_s, False: 0.1}
        self.tracks = [t for t in self.tracks if self.time_s - t["fix"].time_s < life_s[t["id"] > 0]]
        return [self.state(track) for track in self.tracks]

    def clear(self):
        self.tracks = []

    def correct(self, track, fix):
        H, R = np.zeros((4, 6)), np.diag([1e-6, 1e-6, 1e-6, 1e4])  # Floors of 1 mm and 100 rad/s.
        H[:3] = np.kron([1, fix.time_s - self.time_s], np.eye(3))
        H[3, 3:] = self.radio.doppler_gradient(fix.position_m) * (fix.joint_covariance is not None)
        R[:3, :3] += fix.covariance
        gain = np.linalg.solve(H @ track["P"] @ H.T + R, H @ track["P"]).T
        kept = np.eye(6) - gain @ H
        track["x"] = kept @ track["x"] + gain @ np.r_[fix.position_m, fix.doppler_rad_s]
        track["P"], track["fix"] = kept @ track["P"] @ kept.T + gain @ R @ gain.T, fix

    def state(self, track):
        x, P, fix = track["x"], track["P"], track["fix"]
        motion = x[:3], x[3:], P[:3, :3], P[3:, 3:]
        return TrackState(track["id"], self.time_s, *motion, fix.reflectivity, fix.time_s)
