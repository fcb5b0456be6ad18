"""Tracks: started by a detection, confirmed under other beams, coasted and deleted."""

from dataclasses import dataclass, field

import numpy as np

from hwif.arrays import Real
from twin.physics import Radio
from twin.sensing.estimation.detector import Detection
from twin.sensing.settings import SensingSection
from twin.sensing.tracking.imm import Kinematics

# χ² with four degrees of freedom, far out, because linearised bounds have heavy tails.
_GATE = 40.0
# A block samples the velocity for only a moment, and a real body trembles.
_DOPPLER_FLOOR_M_S = 0.01
_LEANING_MEMORY, _LEANING_GATE = 0.93, 14.0
_CONFIRM_TABLES = 3
_CONFIRM_SPREAD_M = 0.08
_TENTATIVE_GAP_S = 0.1
_TENTATIVE_LIFE_S = 1.0
COASTING_AFTER_S = 0.15
_POSITION = np.eye(3, 9)


@dataclass(eq=False)
class Target:
    motion: Kinematics
    reflectivity: float
    born_s: float
    fixed_s: float
    """When it last had a fix."""
    id: int = 0
    """0 until confirmed."""
    tables: set[int] = field(default_factory=set)
    """The beam tables that showed it since its birth or its last coasting, until it is proven."""
    coasted: tuple[Real, float] | None = None
    """The position and spread at which it was least sure, since it was last proven."""
    looks: float = 1.0
    refused: bool = False
    """Whether its last fix lay outside the gate."""
    leaning: Real = field(default_factory=lambda: np.zeros((3, 4)))
    """The recent fixes' information, and in the last column their information-weighted surprise."""
    misses: int = 0
    """Looks at a tentative track that should have shown its echo and did not."""

    @property
    def proven(self) -> bool:
        """A false peak does not outlive its table."""
        return len(self.tables) >= _CONFIRM_TABLES

    @property
    def sharp(self) -> bool:
        range_m = float(np.linalg.norm(self.motion.mean[:3]))
        return self.motion.spread_m < _CONFIRM_SPREAD_M * max(1.0, range_m / 3) ** 2

    def seen_under(self, table: int) -> None:
        # A coasted track is wide enough to find some blunt peak under any table.
        if not self.proven and (self.sharp or not self.id):
            self.tables.add(table)
        if self.proven:
            self.coasted = None

    def coast(self) -> None:
        """Its next fixes may be of a sidelobe of an echo that has come back elsewhere."""
        self.tables.clear()
        if self.coasted is None or self.motion.spread_m > self.coasted[1]:
            self.coasted = self.motion.mean[:3].copy(), self.motion.spread_m

    def reaches(self, position_m: Real) -> bool:
        now = self.motion.mean[:3], self.motion.spread_m
        return any(
            np.linalg.norm(position_m - centre_m) < 0.3 + 3 * spread_m
            for centre_m, spread_m in (now, self.coasted or now)
        )

    def holding(self, now_s: float) -> bool:
        return now_s - self.fixed_s < 0.025

    def weigh(self, strength: float) -> None:
        """Take in a measured |β|."""
        self.looks = min(self.looks + 1, 50)
        self.reflectivity += (strength - self.reflectivity) / self.looks

    def coasting(self, now_s: float) -> bool:
        return now_s - self.fixed_s > COASTING_AFTER_S


def _check_leaning(target: Target, surprise_m: Real, noise: Real) -> None:
    """Fixes that each pass the gate but all lean one way show a filter too sure of a wrong place."""
    weight = np.linalg.inv(noise + target.motion.covariance[:3, :3])
    # No single fix counts for more than two deviations, so it takes a run of them.
    pull = weight @ surprise_m
    pull *= 2 / max(2.0, abs(float(pull @ surprise_m)) ** 0.5)
    target.leaning = _LEANING_MEMORY * target.leaning + np.c_[weight, pull]
    offset_m = np.linalg.solve(target.leaning[:, :3], target.leaning[:, 3])
    if offset_m @ target.leaning[:, 3] > _LEANING_GATE:
        target.motion.doubt(np.outer(offset_m, offset_m) / 4)
        target.leaning = np.zeros((3, 4))


class Tracker:
    def __init__(self, radio: Radio, settings: SensingSection, table_s: float) -> None:
        """`table_s` is the least time between two beam tables."""
        self._radio, self._settings, self._table_s = radio, settings, table_s
        self._next_id = 1
        self.targets: list[Target] = []

    @property
    def confirmed(self) -> list[Target]:
        return sorted((target for target in self.targets if target.id), key=lambda target: target.id)

    def absorb(self, target: Target, times_s: Real, states: Real, covariances: Real) -> bool:
        """Update a track, predicted to about `times_s`, with those blocks' fixes fused into one."""
        motion = target.motion
        positions_m, velocities_m_s = motion.at(times_s)
        gradient = self._radio.doppler_gradient(motion.mean[:3])
        surprises = states - np.c_[positions_m, velocities_m_s @ gradient]
        weights = np.linalg.inv(covariances)
        noise = np.linalg.inv(weights.sum(0))
        surprise = noise @ np.einsum("bij,bj->i", weights, surprises)
        # An error in the position turns the line of sight, and so the Doppler that a velocity gives.
        turned = np.linalg.norm(motion.mean[3:6]) * motion.spread_m / np.linalg.norm(motion.mean[:3])
        noise[3, 3] += (gradient @ gradient) * (_DOPPLER_FLOOR_M_S**2 + turned**2 / 3)
        rows = np.zeros((4, 9))
        rows[:3], rows[3, 3:6] = _POSITION, gradient
        measured = rows @ motion.mean + surprise
        taken = motion.update(rows, measured, noise, _GATE)
        if not taken and target.refused:
            # One stray fix is an outlier. Two in a row mean that the body has turned.
            motion.jolt(motion.time_s - target.fixed_s)
            taken = motion.update(rows, measured, noise, _GATE)
        target.refused = not taken and not target.refused
        if not taken:
            return False
        target.fixed_s = float(times_s[-1])
        _check_leaning(target, surprise[:3], noise[:3, :3])
        return True

    def offer(self, hit: Detection, time_s: float, table: int) -> bool:
        """Start a tentative track at a detection, unless it is a live track's own echo."""
        position_m = hit.state[:3]
        live = [target for target in self.targets if not target.coasting(time_s)]
        if len(live) >= self._settings.max_targets + 2:
            return False
        if any(target.motion.covers(position_m, hit.covariance[:3, :3]) for target in live):
            return False
        motion = Kinematics(time_s, position_m, hit.covariance[:3, :3] + 0.01**2 * np.eye(3))
        rows = np.r_[np.zeros(3), self._radio.doppler_gradient(position_m), np.zeros(3)][None]
        motion.update(rows, hit.state[3:], hit.covariance[3:, 3:] + (rows @ rows.T) * 0.15**2)
        for other in live:
            # Until now this echo was unmodelled, and pulled on their fixes.
            other.motion.doubt(3 * other.motion.covariance[:3, :3])
        self.targets.append(Target(motion, hit.reflectivity, time_s, time_s, tables={table}))
        return True

    def review(self, now_s: float, ue: Kinematics | None) -> None:
        """Confirm and delete."""
        for target in list(self.targets):
            motion, idle_s = target.motion, now_s - target.fixed_s
            if target.id:
                lost = idle_s > self._settings.coast_s or motion.mean[1] < 0.05
                if target.coasting(now_s):
                    target.coast()
            else:
                lost = (
                    target.misses >= 2
                    or idle_s > _TENTATIVE_GAP_S + 2 * self._table_s
                    or now_s - target.born_s > _TENTATIVE_LIFE_S + 4 * self._table_s
                    or not self._settings.contains(motion.mean[:3], slack=0.1 + motion.spread_m)
                    or (ue is not None and ue.covers(motion.mean[:3], motion.covariance[:3, :3]))
                )
            if lost:
                self.targets.remove(target)
            elif not target.id and target.proven and target.sharp:
                self._confirm(target, now_s)

    def _confirm(self, target: Target, now_s: float) -> None:
        """A newcomer within reach of a coasting track is that track, found again."""

        def distance(other: Target) -> float:
            return float(np.linalg.norm(other.motion.mean[:3] - target.motion.mean[:3]))

        confirmed = self.confirmed
        lost = [other for other in confirmed if other.fixed_s <= target.born_s or not other.proven]
        near = [other for other in lost if other.reaches(target.motion.mean[:3])]
        if near:
            former = min(near, key=distance)
            target.id = former.id
            self.targets.remove(former)
        elif len(confirmed) >= self._settings.max_targets or any(
            other.motion.covers(target.motion.mean[:3], target.motion.covariance[:3, :3])
            for other in confirmed
        ):
            self.targets.remove(target)
        else:
            target.id, self._next_id = self._next_id, self._next_id + 1
